"""Checks certificates of infeasibility and of unboundedness, however they were found."""

from __future__ import annotations

import torch
from torch import Tensor

from ...common.oracle import Oracle
from ...projection.problem import Problem
from ..state import State

_STAGE = 10  # Each point on the way is this many times as far out as the last.


def _horizon(x: Tensor) -> float:
    """Return how many times beyond the problem's own scale a certificate must hold."""
    return 1e7 if x.dtype == torch.float64 else 1e4


def is_farkas_certificate(p: Problem, x: Tensor, y: Tensor, tol: float) -> bool:
    """Whether ⟨y, A x⟩ exceeds what the bounds allow, for every x in Q within the horizon."""
    geometry, system = p.euclidean.geometry, p.system.widest.hard
    bounds = system.active_bound(y, torch.zeros_like(y))
    normal, allowed = system.adjoint(y, x), float(y @ bounds)
    bound_size, margin = float(y.abs() @ bounds.abs()), float(normal @ x) - allowed
    if geometry.is_bregman or not margin > 0:
        return False
    # The projection z of a distant point nearly minimises ⟨normal, ·⟩ over Q: on all of Q,
    # ⟨normal, x − z⟩ ≥ −tilt·‖x − z‖.
    scale = max(geometry.norm(x), bound_size)
    horizon = _horizon(x) * scale
    t = min(10 * horizon * scale / margin, torch.finfo(x.dtype).max / 2)
    z = geometry.project(geometry.descend(x, normal, t))
    margin, tilt = float(normal @ z) - allowed, geometry.norm(z - x) / t
    noise = 8 * system.eps * float(y.abs() @ system.row_terms(x))
    return margin > max(tol * bound_size + noise, tilt * horizon)


def falls_steadily(p: Problem, h: Oracle, s: State, end: Tensor) -> bool:
    """Follow the ray outwards by stages, for as long as f falls at the rate that it has at x.

    The slope of a convex f can only rise, so its value at a point bounds it before that point.
    """
    geometry, start = p.geometry, s.iterate.point
    fraction = (s.norms.R or 1.0) / geometry.distance(end, s.x)
    while True:
        x = end if fraction >= 1 else s.x.lerp(end, fraction)
        move, penalty = x - s.x, p.penalty(x) - p.penalty(s.x)
        if not (point := h(x)).finite:
            return False
        predicted = -float(start.gradient @ move) - penalty
        noise = 8 * p.eps * abs(start.value)
        least = min(-float(point.gradient @ move), start.value - point.value + noise) - penalty
        if not least >= 0.99 * predicted > 0:
            return False
        if fraction >= 1:
            return True
        fraction *= _STAGE


def rate_of_fall(p: Problem, s: State, end: Tensor) -> float:
    """Return how fast f would fall towards this point if h were linear: 0 if that is rounding."""
    geometry, move = p.geometry, end - s.x
    fall = p.penalty(s.x) - p.penalty(end) - float(s.iterate.point.gradient @ move)
    rate = fall / geometry.norm(move)
    return rate if rate > 8 * p.eps * s.norms.G else 0.0


def keeps_to_rows(p: Problem, s: State, end: Tensor) -> bool:
    """Whether the ray leaves the rows so slowly that no multiplier within the horizon stops it."""
    system, move = p.system.hard, end - s.x
    image = system.apply(move / p.geometry.norm(move))
    leak = image.clamp(min=0) * system.ub.isfinite() + image.clamp(max=0) * system.lb.isfinite()
    return float((leak * p.row_scaling.unit_weights.sqrt()).norm()) * s.norms.G * _horizon(
        end
    ) <= rate_of_fall(p, s, end)
