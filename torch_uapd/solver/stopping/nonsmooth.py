"""Measures the `Residuals` of a point at a kink, from a mean of h's tangents."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ...common import roundoff
from ...common.oracle import Oracle, Point
from ...projection import feasible_points
from ...projection.problem import Problem
from ..line_search.secant import rounding
from ..state import State
from ..state.tangents import Tangents
from .decision import Doubt, Residuals
from .feasibility import infeasibility
from .stationarity import cancelling_fraction, ratio, subgradient

_ENTRY = 10  # Each entry of r must be below this many tolerances of the slopes that it averages.
_INWARDS = 0.4  # the fraction of x by which it is moved towards the origin
_OBJECTIVES = 10  # The gap's scale is at most this multiple of the objective.
_ZERO = 1e-12  # of the gap's scale. The bundle's subproblem is no more accurate.
_MOST_ROUNDING = 0.01  # of the objective, in a gap that still proves something
_SEVERAL = 3  # Fewer kinks than this are more likely penalties than the residuals of a fit.


class _Sizes(NamedTuple):
    f: float  # the objective's
    first_order: float  # Σ|rⱼ||xⱼ|, which is part of the gap
    gap: float
    scale: float  # how much h would change over a move as large as x
    noise: float  # the rounding of that

    def has_fallen_to_zero(self, fall: float, tol: float) -> bool:
        """A smooth term vanishes far faster than its slope, unlike one that is merely small."""
        return self.f < min(tol * fall, _ZERO * self.scale, tol**0.5 * self.first_order)


def measure(
    p: Problem, h: Oracle, s: State, tangents: Tangents, tol: float, first_objective: float
) -> tuple[Residuals, Tensor] | None:
    """Return the iterate's residuals, and r in the entries that are not stationary.

    The gap is summed entry by entry, so that no unit matters. None means that the point fails.
    """
    point = s.iterate.point
    weights = tangents.weights
    mean = weights @ tangents.slopes
    # A single tangent is already a mean. The gradient at x is one of the slopes around it.
    slopes = tangents.slopes if len(weights) > 1 else point.gradient[None]
    slope = mean.to(point.x)
    jump = (weights @ (slopes - mean).abs()).to(point.x)
    error = float(weights @ (errors := tangents.errors(point).abs()))
    lam = s.iterate.lam_mean
    is_long = not p.geometry.is_entrywise
    found = subgradient(p, point._replace(gradient=slope), lam, 0.0, is_long, error)
    if found is None or not (violation := infeasibility(p, point.x, found.lam)) <= tol:
        return None
    size = point.x.abs()
    r = (found.r.abs() - roundoff.typical(p.eps) * jump).clamp_(min=0)
    first_order = float(r @ size)
    gap = first_order + found.slack
    scale = float(jump @ size) + cancelling_fraction(p, s) * found.cancelling * found.R
    f = p.objective(point)
    noise = roundoff.typical(p.eps) * scale
    if gap > tol * scale:  # This scale vanishes where xᵢ = 0, so add an estimate from a probe.
        scale += _rise_towards_origin(p, h, point, slope)
    # That scale grows with a kink's steepness, but a steeper exact penalty must not loosen the
    # test. So limit it by the objective, unless that is zero.
    sizes = _Sizes(abs(f), first_order, gap, scale, noise)
    has_passed_zero = f < -abs(first_objective)  # Far down a valley, f is within its rounding too.
    is_zero = (
        gap <= tol * scale
        and not has_passed_zero
        and (
            sizes.has_fallen_to_zero(first_objective - f, tol)
            or _is_exact_fit(p, h, point.x, tangents.slopes, errors, sizes)
        )
    )
    scale = scale if is_zero else min(scale, _OBJECTIVES * abs(f))
    stationarity = ratio(gap, scale)
    if not stationarity <= tol:
        return None
    # The gap misses a small entry that has far to go, such as an intercept in large units.
    rounded = roundoff.typical(p.eps) * tangents.slopes.abs().amax(0).to(r)
    unbalanced = found.r * (r > _ENTRY * tol * (jump + found.terms) + rounded)
    passes = not unbalanced.any()
    hidden = max(noise, found.rounding(point.x, p.eps))
    doubt = None if is_zero or hidden <= _MOST_ROUNDING * abs(f) else Doubt.STEEP_KINKS
    residuals = Residuals(point, found.lam, violation, stationarity, passes, gap, found.R, doubt)
    return residuals, unbalanced


def is_convex_nearby(p: Problem, h: Oracle, s: State, tangents: Tangents, tol: float) -> bool:
    """Whether the tangents from distant points lie below h beside x too.

    On a non-convex h one of them may cross h at x, which would look like a kink.
    """
    near = tol**0.5 * p.geometry.norm(s.x)
    for origin in tangents.origins[tangents.weights > 0].to(s.x):
        distance = p.geometry.distance(origin, s.x)
        if distance > near:
            point = h(s.x.lerp(origin, near / distance or tol**0.5))
            if not point.finite or tangents.disprove_convexity(point, p.eps, rounding(p, s)):
                return False
    return True


def _is_exact_fit(
    p: Problem, h: Oracle, x: Tensor, slopes: Tensor, errors: Tensor, sizes: _Sizes
) -> bool:
    """Whether f is only the rounding of the kinks at x, which the tangents with no error show.

    If those leave x free in some direction, they may be steep penalties that hide the rest of h.
    No rest may then show in the gradient or far away, and float32 needs several kinks.
    """
    level = max(4 * sizes.noise, 100 * _ZERO * sizes.scale)
    if sizes.f > min(level, sizes.gap + 4 * sizes.noise):
        return False
    slopes = slopes[errors <= 4 * level].cpu().double()
    rows = p.system.hard
    rank = torch.linalg.matrix_rank(
        slopes / (slopes.norm(dim=0) + p.tiny), rtol=roundoff.significant(p.eps)
    )
    if rank >= len(x) - int((rows.lb == rows.ub).sum()):
        return True
    if sizes.first_order > sizes.noise / 4 or (rank < _SEVERAL and p.eps > _ZERO):
        return False
    near, far = (feasible_points.admissible(p, x / p.eps**power) for power in (1, 2))
    if near is None or far is None:
        return False
    return h(far).value * p.eps <= 2 * h(near).value < torch.inf  # It grows only linearly.


def _rise_towards_origin(p: Problem, h: Oracle, point: Point, slope: Tensor) -> float:
    """Return a lower bound on how far h rises above the mean tangent, over a move as large as x."""
    target = feasible_points.admissible(p, point.x * (1 - _INWARDS))
    if target is None or not (other := h(target)).finite:
        return 0.0
    return max(0.0, other.value - point.value - float(slope @ (target - point.x))) / _INWARDS
