"""A diagonal metric, so that the units of the parameters do not matter.

Probing again in the metric found so far equilibrates the Hessian. Entries where h is linear take
their scale from A.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ...common import roundoff
from ...common.oracle import Oracle, Point
from ...projection import feasible_points
from ...projection.geometry import root_of_dot
from ...projection.problem import Problem
from ..line_search.secant import audit, secant
from ..state import State
from .probes import Response, probe, typical

_MAX_ROUNDS = 8  # Each round halves the logarithm of the imbalance that is left.
# Differences of this size, in logarithms, are the probes' own noise: on average, and at most.
_TYPICAL_NOISE = 0.7
_LARGEST_NOISE = 3.5
SIGNAL = 3  # A slope this many times what the probes change it by is not the gradient's noise.
# The standard deviation of log |xᵢ| above which x is badly scaled. For normal draws it is 1.1.
_SCATTER = 1.7
# If the gradient at x is this multiple of that near the origin, jump there: each step would only
# halve it.
_STEEP = 1e8
_MILD = 1e6
_QUARTILES = 5  # The quartiles of log T are this far apart if the units are mixed.
_FADED = 0.1  # An entry is saturated if its response falls this far, relative to a typical entry's.
# With exact steps, an entry where h is linear gets ε to this power times the others' curvature:
# 1e-6 in float64. With less, its long steps would swamp the other entries in rounding.
_LINEAR = 0.375


class _FarPoint(NamedTuple):
    """What a point far from x shows."""

    linear: Tensor  # the entries whose gradient is the same there
    unmoved: Tensor  # the entries that are themselves the same there
    is_all_linear: bool
    lower_point: Point | None = None


# It calls the closure, so it is evaluated only if it is needed.
LazyFarPoint = Callable[[], _FarPoint]


class CurvatureEstimate(NamedTuple):
    """What probes have found out about h's curvature around one point."""

    T: Tensor | None  # a metric that suits h and A: the one it began with, unless clearly worse
    L: float  # h's curvature in it
    response: Tensor  # how far the probes moved each entry of the gradient
    lower_point: Point | None = None  # a far lower point, if h is exponentially steep at x
    fits: bool = True  # False if the rounds ran out while T was still changing


def estimate_curvature(p: Problem, h: Oracle, s: State, near_solution: bool) -> CurvatureEstimate:
    """Probe h around x, and fit a metric to it. If h is not finite there, the response is zero.

    `near_solution` says that x has nearly converged, so the current metric is likely to fit.
    """
    found = CurvatureEstimate(p.geometry.T, 0.0, torch.zeros_like(s.x))
    if p.geometry.is_bregman:  # It has a metric of its own.
        first = next(probe(p, h, s, s.x == 0), None)
        return found if first is None else CurvatureEstimate(found.T, first.L, first.change)
    far_point = functools.cache(lambda: _probe_towards_origin(p, h, s))
    if not near_solution and far_point().lower_point:
        return found._replace(lower_point=far_point().lower_point)
    if not (near_solution and s.metric.L) and far_point().is_all_linear:
        T = _metric(p, s, found.response, 1.0, far_point)
        return found if T is None or _is_alike(T, found.T) else found._replace(T=T)
    fitted = p
    has_no_scale = s.x == 0
    saturated = torch.zeros_like(has_no_scale)
    for _ in range(_MAX_ROUNDS):
        response = None
        earlier = found.response
        for response in probe(fitted, h, s, has_no_scale):
            saturated |= has_no_scale & _has_faded(response.change, earlier)
            response = response._replace(unnoticed=response.unnoticed | saturated)
            found = CurvatureEstimate(fitted.geometry.T, response.L, response.change)
            untried = response.unnoticed & ~has_no_scale
            T = _suggested(fitted, s, response, untried, far_point, near_solution)
            fits = T is None or (_is_alike(T, found.T) and _level(p, found.L) == 1)
            silent = untried & (response.change == 0)
            if fits and not (silent.any() and (silent & ~far_point().linear).any()):
                return found
        if response is None:
            break
        has_no_scale = has_no_scale | untried
        fitted = fitted if T is None or fits else p.in_metric(T)
    return found._replace(fits=False)


def milder(T: Tensor | None) -> Tensor | None:
    """Return a metric with half the range in logarithms, or None if the range is small already."""
    if T is None or T.max() <= _MILD * T.min():
        return None
    return T.sqrt() * typical(T) ** 0.5


def of_columns(p: Problem, x: Tensor) -> Tensor:
    """Return the metric that equilibrates A's columns."""
    return p.geometry.even_out(p.system.entry_scales(x)).reciprocal_()


def of_sizes(p: Problem, x: Tensor) -> Tensor:
    """Return a metric in which a projection moves each entry in proportion to its size."""
    sizes = x.abs() / typical(x.abs())
    return p.geometry.even_out(sizes.where(sizes > 0, 1.0).clamp_(1 / _MILD, _MILD))


def of_slopes(p: Problem, slopes: Tensor) -> Tensor | None:
    """Return a metric in which these gradients have entries of one size, if it is a new one."""
    squares = p.geometry.even_out(slopes.square().mean(0).to(p.system.lb))
    usual = typical(squares)
    if not usual:
        return None
    T = (usual / squares.masked_fill(squares == 0, usual)).clamp_(p.eps**2, p.eps**-2)
    return None if _is_alike(T, p.geometry.T) else T


def of_few_slopes(p: Problem, slopes: Tensor) -> Tensor | None:
    """Do what `of_slopes` does, but only if the units differ by far more than chance explains."""
    T = None if p.geometry.is_bregman else of_slopes(p, normalize(slopes, eps=p.tiny))
    return T if T is not None and units_differ(p, T) else None


def units_differ(p: Problem, T: Tensor) -> bool:
    """Whether T is far from p's metric. Quartiles ignore the few entries that stand out."""
    logs = p.geometry.lowered(T).log().sort().values
    return bool(logs[3 * len(T) // 4] - logs[len(T) // 4] > _QUARTILES)


def with_longer_steps(p: Problem, s: State, residual: Tensor) -> Tensor:
    """Return a metric in which the residual's non-zero entries count as much as typical ones."""
    T = p.geometry.raised(torch.ones_like(residual))
    growth = (s.norms.G / (residual * T.sqrt())).square_().div_(len(T)).clamp_(1.0, _MILD)
    T = T * p.geometry.even_out(growth.where(residual != 0, 1.0))
    # Only the ratios matter. A level that grew with each call would overflow.
    return (T / T.min()).clamp_(max=p.eps**-3)


def looks_badly_scaled(x: Tensor) -> bool:
    """Whether the entries differ so much in size that even the first steps need a metric."""
    sizes = x[x != 0].abs().log()
    return len(sizes) > 1 and float(sizes.std()) > _SCATTER


def _has_faded(change: Tensor, earlier: Tensor) -> Tensor:
    """Return the entries that respond far less than in the last round, while the others do not.

    A longer move has taken them onto a plateau. Their low curvature would call for a longer one
    still, without end.
    """
    kept = (change / earlier).nan_to_num_(0.0, 0.0)
    return (kept < _FADED * typical(kept)) & (earlier > 0)


def _suggested(
    p: Problem,
    s: State,
    response: Response,
    untried: Tensor,
    far_point: LazyFarPoint,
    near_solution: bool,
) -> Tensor | None:
    """Return the metric that a response in p's metric suggests."""
    curvature = p.geometry.even_out(response.curvature)
    old = p.geometry.T
    if not s.metric.convex:
        has_gradient = s.iterate.point.gradient.abs() > SIGNAL * response.change
        curvature = _cautious(p, s.x, curvature, has_gradient & near_solution)
    T = _metric(p, s, curvature, response.L or 1.0, far_point)
    if T is None:
        return None
    if response.L:
        unproven = response.change > 0
        # The rows can fix an entry, which then looks linear.
        if p.has_exact_rows and not unproven.all():
            unproven |= far_point().unmoved
        T = _within_evidence(p, T, old, response.unnoticed & unproven, untried)
    return T * (_level(p, response.L) * (1.0 if old is None else typical(old)) / typical(T))


def _within_evidence(
    p: Problem, T: Tensor, old: Tensor | None, unnoticed: Tensor, untried: Tensor
) -> Tensor:
    """Limit the growth of T for entries that moved too little to show their curvature."""
    before = torch.ones_like(T) if old is None else old / typical(old)
    limit = before * typical(T) * torch.ones_like(T).masked_fill_(untried, math.exp(_LARGEST_NOISE))
    is_limited = p.geometry.even_out(unnoticed.to(T)) == 1
    return torch.where(is_limited, T.minimum(p.geometry.even_out(limit)), T)


def _level(p: Problem, L: float) -> float:
    """Return a factor for T that brings the steps 1/L well within the range of the dtype."""
    return L**-0.5 if L and not p.tiny**0.5 < L < p.tiny**-0.5 else 1.0


def _cautious(p: Problem, x: Tensor, curvature: Tensor, left_behind: Tensor) -> Tensor:
    """Raise low curvatures to the typical one, because a non-convex h may be steep nearby.

    Large entries are exempt, and so are those that still have a gradient when the rest has
    converged.
    """
    size = p.geometry.even_out(x.abs())
    fractions = (typical(size) / size).square_().nan_to_num_(1.0).clamp_(max=1.0)
    fractions = p.geometry.even_out(fractions.masked_fill_(left_behind, 0.0))
    return curvature.maximum(fractions * typical(curvature))


def _probe_towards_origin(p: Problem, h: Oracle, s: State) -> _FarPoint:
    """Compare the gradient at x with that near x/20, and audit the gradient there.

    The origin itself is a saddle of any model that multiplies its parameters, such as a network.
    """
    gradient = s.iterate.point.gradient
    target = feasible_points.towards(p, s.x, s.x * 0.05)
    if target is None or not (far := h(target)).finite:
        none = torch.zeros_like(gradient, dtype=torch.bool)
        return _FarPoint(none, ~none, False)
    linear = (far.gradient - gradient).abs() <= roundoff.worst(p.eps) * gradient.abs()
    if not linear.all() and (near := h(target.lerp(s.x, 0.05))).finite:
        audit(p, h, s, secant(near, far))
    is_far = p.geometry.distance(target, s.x) > 0.05 * p.geometry.norm(s.x)
    steepness = p.geometry.dual_norm(gradient) / (p.geometry.dual_norm(far.gradient) or math.inf)
    is_far_lower = steepness > _STEEP and far.value < s.iterate.value
    moves = p.geometry.lowered(target - s.x).mul_(target - s.x)
    unmoved = moves <= p.eps * moves.mean()
    return _FarPoint(linear, unmoved, is_far and bool(linear.all()), far if is_far_lower else None)


def _metric(
    p: Problem, s: State, curvature: Tensor, L: float, far_point: LazyFarPoint
) -> Tensor | None:
    """Return T, with a median of 1, for curvatures in units of L."""
    usual = typical(curvature)
    diagonal = curvature
    # If h is flat here but curved elsewhere, a longer step is not safe.
    if not curvature.min() > 0:
        is_curved = p.geometry.even_out((~far_point().linear).to(curvature)) > 0
        if not usual and is_curved.any():
            return None  # between kinks, where nothing can be measured
        diagonal = curvature.masked_fill(is_curved & (curvature == 0), usual)
    if p.has_dual_steps or not diagonal.min() > 0:
        diagonal = _with_constraints(p, s, diagonal, L)
    limit = torch.finfo(diagonal.dtype).eps ** 2
    T = (typical(diagonal) / diagonal).clamp_(limit, 1 / limit)
    return T if T.sum().isfinite() else None


def _with_constraints(p: Problem, s: State, curvature: Tensor, L: float) -> Tensor:
    """Add the scales of A's columns, converted to a curvature: a gradient over a length."""
    columns = p.geometry.even_out(p.system.entry_scales(s.x))
    curved = curvature > 0
    if not curved.any():
        return columns
    size = root_of_dot(s.x, s.x * columns)
    gradient = p.system.adjoint(s.iterate.lam, s.x).abs().maximum(s.iterate.point.gradient.abs())
    usual = typical(curvature / columns)
    level = (size and root_of_dot(gradient, gradient / columns) / size / L) or usual
    if p.has_dual_steps:
        return curvature + level * columns
    return torch.where(
        curved,
        curvature,
        max(p.eps**_LINEAR * min(level, usual), roundoff.significant(p.eps) * usual) * columns,
    )


def _is_alike(T: Tensor, old: Tensor | None) -> bool:
    change = (T if old is None else T / old).log()
    change -= change.mean()
    mean = math.sqrt(change.dot(change) / len(T))
    # The largest noise grows with the dimension, so widen the threshold.
    largest = max(_LARGEST_NOISE, math.log(len(T)) / 2)
    return mean <= _TYPICAL_NOISE and float(change.abs_().max()) <= largest
