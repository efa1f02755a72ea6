"""Checks certificates of infeasibility and of unboundedness, however they were found.

A certificate must hold entry by entry, to the rounding of the terms that cancel there. It is then
exact for a matrix whose entries differ from A's only by rounding. A bound on a norm would not do:
small errors compound along a chain of rows, such as x[t+1] ≤ 1.3·x[t].
"""

from __future__ import annotations

import torch
from torch import Tensor

from ...common import roundoff
from ...common.options import TERMS_FRACTION
from ...common.oracle import Oracle
from ...constraints.system import System
from ...projection.problem import Problem
from ..state import State

# Each point on a ray is this many times as far out as the last, so that h sees no sudden huge x.
_RAY_GROWTH = 10
_LEAST_ROUNDING = 1e-9  # The searches that supply certificates are no more accurate than this.


def cancellation_limit(system: System) -> float:
    """Return the fraction of its terms below which a sum counts as zero."""
    eps = min(system.eps, torch.finfo(torch.float32).eps)  # 16 bits would excuse several percent.
    return max(roundoff.worst(eps), _LEAST_ROUNDING)


def is_farkas_certificate(p: Problem, x: Tensor, y: Tensor, tol: float) -> bool:
    """Whether ⟨y, A x⟩ exceeds what the bounds allow, for every x in Q."""
    geometry = p.euclidean.geometry
    system = p.system.widest.hard
    bounds = system.active_bound(y, torch.zeros_like(y))
    normal = system.adjoint(y, x)
    allowed = float(y @ bounds)
    terms = torch.zeros_like(x)
    terms[system.columns] = system.column_terms(y)
    normal = normal.masked_fill(normal.abs() <= cancellation_limit(system) * terms, 0.0)
    if geometry.is_bregman or not (margin := float(normal @ x) - allowed) > 0:
        return False
    # The projection of a very distant point minimises ⟨normal, ·⟩ over Q, or is itself distant.
    bound_size = float(y.abs() @ bounds.abs())
    scale = max(geometry.norm(x), bound_size)
    t = torch.finfo(x.dtype).max ** 0.25 * scale * scale / margin
    z = geometry.project(geometry.descend(x, normal, min(t, torch.finfo(x.dtype).max / 2)))
    fraction = TERMS_FRACTION * tol + roundoff.worst(system.eps)
    tolerated = tol * bound_size + fraction * float(y.abs() @ system.row_terms(x))
    return float(normal @ z) - allowed > tolerated


def falls_steadily(p: Problem, h: Oracle, s: State, end: Tensor) -> bool:
    """Follow the ray outwards by stages, for as long as f falls at the rate that it has at x.

    The slope of a convex f can only rise, so its value at a point bounds it before that point.
    """
    geometry = p.geometry
    start = s.iterate.point
    fraction = (s.norms.R or 1.0) / geometry.distance(end, s.x)
    while True:
        x = end if fraction >= 1 else s.x.lerp(end, fraction)
        move = x - s.x
        penalty = p.penalty(x) - p.penalty(s.x)
        point = h(x)
        if not point.finite:
            return False
        predicted = -float(start.gradient @ move) - penalty
        noise = roundoff.worst(p.eps) * abs(start.value)
        least = min(-float(point.gradient @ move), start.value - point.value + noise) - penalty
        if not least >= 0.99 * predicted > 0:
            return False
        if fraction >= 1:
            return True
        fraction *= _RAY_GROWTH


def keeps_to_rows(p: Problem, s: State, end: Tensor) -> bool:
    """Whether no row moves towards a finite bound along the ray from x to `end`."""
    system = p.system.hard
    move = (end - s.x) / p.geometry.distance(end, s.x)
    image = system.apply(move)
    outwards = image.clamp(min=0) * system.ub.isfinite() - image.clamp(max=0) * system.lb.isfinite()
    return bool((outwards <= cancellation_limit(system) * system.row_terms(move)).all())
