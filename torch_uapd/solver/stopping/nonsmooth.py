"""Measures the `Residuals` of a point at a kink, from a mean of h's tangents."""

from __future__ import annotations

import torch
from torch import Tensor

from ...common.oracle import Oracle, Point
from ...projection import feasible_points
from ...projection.problem import Problem
from ..line_search.secant import rounding
from ..state import State
from ..state.tangents import Tangents
from .decision import Residuals
from .feasibility import infeasibility
from .stationarity import ROUNDINGS, cancelling_fraction, ratio, subgradient

# An entry of r above this fraction of the slopes that it averages is not an error of the mean.
_UNOPPOSED = 0.01
_INWARDS = 0.4  # the fraction of x by which it is moved towards the origin
_OBJECTIVES = 10  # The gap's scale is at most this multiple of the objective.
_ZERO = 1e-12  # of the gap's scale. The bundle's subproblem is no more accurate.
_MOST_ROUNDING = 0.01  # of the objective, in a gap that still proves something


def measure(
    p: Problem, h: Oracle, s: State, tangents: Tangents, tol: float, first_objective: float
) -> tuple[Residuals, Tensor] | None:
    """Return the iterate's residuals, and r in the entries that are not stationary.

    The gap is summed entry by entry, so that no unit matters. None means that it is too large.
    """
    point, weights = s.iterate.point, tangents.weights
    mean = weights @ tangents.slopes
    # A single tangent is already a mean. The gradient at x is one of the slopes around it.
    slopes = tangents.slopes if len(weights) > 1 else point.gradient[None]
    slope, jump = mean.to(point.x), (weights @ (slopes - mean).abs()).to(point.x)
    error = float(weights @ (errors := tangents.errors(point).abs()))
    # Where a coupled term is curved, a long step turns r into slack, which is of second order.
    reach = 1.0 if p.geometry.is_entrywise else p.eps**-0.2
    found = subgradient(p, point._replace(gradient=slope), s.iterate.lam_mean, 0.0, error, reach)
    if found is None:
        return None
    size, r = point.x.abs(), (found.r.abs() - ROUNDINGS * p.eps * jump).clamp_(min=0)
    gap = float(r @ size) + found.slack
    # The gap is compared with how much h would change, over a move of the size of x.
    scale = float(jump @ size) + cancelling_fraction(p, s) * found.cancelling * found.R
    f, noise = p.objective(point), ROUNDINGS * p.eps * scale
    if gap > tol * scale:  # This scale vanishes where xᵢ = 0, so add an estimate from a probe.
        scale += _rise_towards_origin(p, h, point, slope)
    # That scale grows with a kink's steepness, but a steeper exact penalty must not loosen the
    # test. So limit it by the objective, unless that has fallen to zero.
    is_zero = abs(f) <= min(max(4 * noise, _ZERO * scale), tol * (first_objective - f))
    if is_zero and abs(f) > _ZERO * scale:  # The rounding of a penalty may hide the rest of h.
        is_flat = float(r @ size) <= _MOST_ROUNDING * abs(f)
        is_zero = is_flat and _has_many_kinks(p, tangents.slopes[errors <= 16 * noise])
    scale = scale if is_zero else min(scale, _OBJECTIVES * abs(f))
    if not (stationarity := ratio(gap, scale)) <= tol:
        return None
    unbalanced = found.r * (r > _UNOPPOSED * (jump + found.terms))
    # Crossing a kink at x changes the gradient too, so compare with the slope on its far side.
    least, most = tangents.slopes[weights > 0].to(point.x).aminmax(dim=0)
    unbalanced *= _persists(p, h, point, least.where(unbalanced > 0, most), unbalanced, tol * scale)
    violation, passes = infeasibility(p, point.x), not unbalanced.any()
    residuals = Residuals(point, found.lam, violation, stationarity, passes, gap, found.R)
    return residuals._replace(is_resolved=is_zero or noise <= _MOST_ROUNDING * abs(f)), unbalanced


def is_convex_nearby(p: Problem, h: Oracle, s: State, tangents: Tangents, tol: float) -> bool:
    """Whether the tangents from distant points lie below h beside x too.

    On a non-convex h one of them may cross h at x, which would look like a kink.
    """
    near = tol**0.5 * p.geometry.norm(s.x)
    for origin in tangents.origins[tangents.weights > 0].to(s.x):
        if (distance := p.geometry.distance(origin, s.x)) > near:
            point = h(s.x.lerp(origin, near / distance or tol**0.5))
            if not point.finite or tangents.disprove_convexity(point, p.eps, rounding(p, s)):
                return False
    return True


def _has_many_kinks(p: Problem, slopes: Tensor) -> bool:
    """Whether the slopes span more directions than one or two penalties would, or all free ones."""
    slopes, rows = slopes.cpu().double(), p.system.hard
    rank = torch.linalg.matrix_rank(slopes / (slopes.norm(dim=0) + p.tiny), rtol=p.eps**0.5)
    return int(rank) >= min(3, slopes.shape[1] - int((rows.lb == rows.ub).sum()))


def _persists(
    p: Problem, h: Oracle, point: Point, slope: Tensor, r: Tensor, allowed: float
) -> Tensor:
    """Return the entries where r keeps its sign after a move that lowers f by at most `allowed`."""
    if not (nonzero := r != 0).any():
        return nonzero
    length = (allowed / int(nonzero.sum()) / r.abs()).minimum(2 * point.x.abs())
    target = feasible_points.admissible(p, point.x - length.where(nonzero, 0.0) * r.sign())
    if target is None or not (other := h(target)).finite:
        return nonzero
    keeps_sign = (r + other.gradient - slope) * r.sign() > 0
    if keeps_sign.equal(nonzero):
        return nonzero
    # The other entries' moves may have caused that, so move these alone.
    return _persists(p, h, point, slope, r * keeps_sign, allowed)


def _rise_towards_origin(p: Problem, h: Oracle, point: Point, slope: Tensor) -> float:
    """Return a lower bound on how far h rises above the mean tangent, over a move as large as x."""
    target = feasible_points.admissible(p, point.x * (1 - _INWARDS))
    if target is None or not (other := h(target)).finite:
        return 0.0
    return max(0.0, other.value - point.value - float(slope @ (target - point.x))) / _INWARDS
