"""Proofs that a problem has no solution. Each is checked directly, however it was found."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor

from ...constraints.system import System
from .. import driver
from ..core.tangent import LineSearchError, secant
from ..oracle import Oracle, Point
from ..state import State
from ..state.iterate import Iterate
from ..subproblem.problem import Problem

# f must still be falling this many times farther out than x has ever been, and at this distance:
# an x that is still tiny says nothing about the problem's scale.
_FAR, _LEAST_DISTANCE = 1e10, 1e20
_STAGE = 10  # Each point on the way is this many times as far out as the last.


def _horizon(x: Tensor) -> float:
    """Return how many times beyond the problem's own scale a certificate must hold."""
    return 1e7 if x.dtype == torch.float64 else 1e4


def least_violation(p: Problem, x: Tensor, steps: int, enough: float = 0.0) -> Tensor:
    """Move x within Q towards the least violation, by running the method on its square."""
    system, W = p.system.widest, p.unit_rows.to(p.system.widest.lb)
    x = x.to(system.lb)
    eps = torch.finfo(x.dtype).eps

    def h(x: Tensor) -> Point:
        violation = system.violation(system.apply(x))
        y = W * violation
        return Point(x, float(y.dot(violation)) / 2, system.adjoint(y, x))

    T = None if p.geometry.T is None else p.geometry.T.to(x)
    options = replace(p.options, adaptive=True, mu=0.0, gamma0=None, delta=None, stochastic=False)
    free = Problem(p.euclidean.geometry.sets(), System.empty(x), options, eps, T, exact=True)
    # The rows and T are scaled already, so this run needs no probes.
    s = State.at(x, x[:0], M=1.0)
    s.metric.adopt(T)
    s.metric.probed(0.0, steps)
    s.schedule.choose_v_step(exact=True)
    with contextlib.suppress(LineSearchError, FloatingPointError):  # x is still the best so far.
        while s.k < steps and s.sizes.residual > 4 * eps * s.sizes.R:
            driver.step(free, h, s)
            if 2 * s.iterate.value < enough * enough:
                break
    return s.x


def conflict(p: Problem, s: State, earlier: Iterate, x: Tensor, tol: float) -> Tensor | None:
    """Return each row's part in a Farkas certificate, if one is at hand. x violates the least."""
    system = p.system.widest
    violation = system.violation(system.apply(x))
    candidates: Iterable[Tensor] = p.unit_rows * violation, (s.iterate.lam - earlier.lam).to(x)
    if s.k >= p.steps_before_exact:
        candidates = itertools.chain(candidates, p.contradictions(x))
    for y in map(system.hard.admissible, candidates):
        parts = y.abs() / p.unit_rows.sqrt()
        if (size := float(parts.norm())) > 0 and _separates(p, x, y / size, tol):
            return parts
    return None


def _separates(p: Problem, x: Tensor, y: Tensor, tol: float) -> bool:
    """Whether ⟨y, A x⟩ exceeds what the bounds allow, for every x in Q within the horizon."""
    geometry, system = p.euclidean.geometry, p.system.widest.hard
    bounds = system.pressed_bound(y, torch.zeros_like(y))
    force, allowed = system.adjoint(y, x), float(y @ bounds)
    bound_size, margin = float(y.abs() @ bounds.abs()), float(force @ x) - allowed
    if geometry.is_bregman or not margin > 0:
        return False
    # The projection z of a distant point nearly minimises ⟨force, ·⟩ over Q: on all of Q,
    # ⟨force, x − z⟩ ≥ −tilt·‖x − z‖.
    scale = max(geometry.norm(x), bound_size)
    horizon = _horizon(x) * scale
    t = min(10 * horizon * scale / margin, torch.finfo(x.dtype).max / 2)
    z = geometry.project(geometry.descend(x, force, t))
    margin, tilt = float(force @ z) - allowed, geometry.norm(z - x) / t
    noise = 8 * system.eps * float(y.abs() @ system.row_terms(x))
    return margin > max(tol * bound_size + noise, tilt * horizon)


def ray(p: Problem, s: State, earlier: Iterate, steps: int) -> Tensor | None:
    """Return a far point along x's recent path that is feasible, and where f might be lower.

    This needs no call to the closure. Mending the rows may take so many steps.
    """
    geometry, move = p.euclidean.geometry, s.x - earlier.x
    length = geometry.norm(move)
    if geometry.is_bregman or not length > 0.01 * s.sizes.R:
        return None
    # What the entries that are converging still move would be magnified along the ray.
    move = move.masked_fill(move * geometry.lowered(move) < p.eps**0.75 * length * length, 0.0)
    distance = max(_FAR * s.sizes.R_max, _LEAST_DISTANCE)

    def is_promising(end: Tensor) -> bool:
        return distance / 2 < geometry.distance(end, s.x) < torch.inf and _rate(p, s, end) > 0

    end = geometry.project(s.x + move / length * distance)
    if is_promising(end) and not _keeps_to_rows(p, s, end):
        if not _may_be_linear(p, s, earlier):
            return None
        end = least_violation(p, end, steps).to(s.x)
    return end if is_promising(end) and _keeps_to_rows(p, s, end) else None


def falls_steadily(p: Problem, h: Oracle, s: State, end: Tensor) -> bool:
    """Follow the ray outwards by stages, for as long as f falls at the rate that it has at x.

    A convex f can only bend upwards, so its slope at a point bounds the slope before it.
    """
    geometry, start = p.geometry, s.iterate.point
    share = (s.sizes.R or 1.0) / geometry.distance(end, s.x)
    while True:
        x = end if share >= 1 else s.x.lerp(end, share)
        move, penalty = x - s.x, p.penalty(x) - p.penalty(s.x)
        if not (point := h(x)).finite:
            return False
        promised = -float(start.gradient @ move) - penalty
        noise = 8 * p.eps * abs(start.value)
        least = min(-float(point.gradient @ move), start.value - point.value + noise) - penalty
        if not least >= 0.99 * promised > 0:
            return False
        if share >= 1:
            return True
        share *= _STAGE


def _may_be_linear(p: Problem, s: State, earlier: Iterate) -> bool:
    """Whether h's slope along the recent path has held up, as it would on a ray."""
    if earlier.gradient is None:
        return True
    line = secant(earlier.point, s.iterate.point)
    return line.bend <= 0.5 * abs(line.start_slope)


def _rate(p: Problem, s: State, end: Tensor) -> float:
    """Return how fast f would fall towards this point if h were linear: 0 if that is rounding."""
    geometry, move = p.geometry, end - s.x
    fall = p.penalty(s.x) - p.penalty(end) - float(s.iterate.point.gradient @ move)
    rate = fall / geometry.norm(move)
    return rate if rate > 8 * p.eps * s.sizes.G else 0.0


def _keeps_to_rows(p: Problem, s: State, end: Tensor) -> bool:
    """Whether the ray leaves the rows so slowly that no multiplier within the horizon stops it."""
    system, move = p.system.hard, end - s.x
    image = system.apply(move / p.geometry.norm(move))
    leak = image.clamp(min=0) * system.ub.isfinite() + image.clamp(max=0) * system.lb.isfinite()
    return float((leak * p.unit_rows.sqrt()).norm()) * s.sizes.G * _horizon(end) <= _rate(p, s, end)
