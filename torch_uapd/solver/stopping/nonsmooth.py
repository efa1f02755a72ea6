"""Measures the `Residuals` of a point x at a kink of the loss h, where no one gradient is small.

A weighted mean of h's tangents from nearby points takes the gradient's place. For a convex h it
lies below h, so `stationarity.subgradient` turns it into a residual r of the Lagrangian and a
slack, which is the mean tangent's distance below h plus the complementarity gap. With the
tangents' slopes gᵢ and weights wᵢ, and the objective f, which is h plus the prox terms:

    jumpⱼ = Σᵢ wᵢ|gᵢⱼ − mean slopeⱼ|       how sharp the kink is in entry j
    gap   = Σⱼ |rⱼ||xⱼ| + slack            how far f may fall if each entry moves by its own size
    scale = Σⱼ jumpⱼ|xⱼ| + smaller terms   how much h changes over such a move

    stationarity = gap / min(scale, 10|f|)

The sums go entry by entry, so no unit matters. The scale grows with a kink's steepness, and the
limit of 10|f| keeps a steep exact penalty from loosening the test. It is dropped if the minimum is
zero, which `zero_minimum` decides. x passes if it is feasible, the stationarity is at most `tol`,
and each rⱼ is small too. `is_convex_nearby` then tests the assumption that h is convex.
"""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from ...common import roundoff
from ...common.oracle import Oracle, Point
from ...projection import feasible_points
from ...projection.problem import Problem
from ..line_search.secant import rounding
from ..state import State
from ..state.tangents import Tangents
from . import zero_minimum
from .decision import Doubt, Residuals
from .feasibility import infeasibility
from .stationarity import Subgradient, cancelling_fraction, ratio, subgradient
from .zero_minimum import Gap

# The scale counts as at most this multiple of |f|, so the gap is also small beside the objective.
_MAX_SCALE_OVER_OBJECTIVE = 10
# Each rⱼ must be below this many tolerances of the slopes that it averages. The gap alone misses a
# small entry that has far to go, such as an intercept in large units.
_MAX_ENTRY_TOLERANCES = 10
# If the gap's rounding exceeds this fraction of |f|, steep kinks may hide the rest of the loss.
_MAX_ROUNDING_OVER_OBJECTIVE = 0.01
# A probe moves x towards the origin by this fraction: far, but not across the origin.
_INWARD_FRACTION = 0.4


class _MeanTangent(NamedTuple):
    slope: Tensor
    jump: Tensor
    error: float  # how far it lies below h at x


def measure(
    p: Problem, h: Oracle, s: State, tangents: Tangents, tol: float, first_objective: float
) -> tuple[Residuals, Tensor] | None:
    """Return the iterate's residuals, and r with zeros in the entries that are stationary.

    Return None if r cannot be found, or if the infeasibility or the stationarity exceeds `tol`.
    `first_objective` is f after the first step of `solve`.
    """
    point = s.iterate.point
    mean = _mean_tangent(tangents, point)
    on_tangent = point._replace(gradient=mean.slope)
    # A prox term that couples entries may be a curved set, where a longer step leaves a smaller r.
    is_long = not p.geometry.is_entrywise
    found = subgradient(p, on_tangent, s.iterate.lam_mean, L=0.0, is_long=is_long, error=mean.error)
    if found is None:
        return None
    violation = infeasibility(p, point.x, found.lam)
    if not violation <= tol:
        return None

    # |r|, less the rounding of the mean slope
    r = (found.r.abs() - roundoff.typical(p.eps) * mean.jump).clamp_(min=0)
    gap = _gap(p, h, s, mean, found, r, tol)
    f = p.objective(point)
    is_zero = zero_minimum.is_reached(p, h, point, tangents, gap, f, first_objective, tol)
    scale = gap.scale if is_zero else min(gap.scale, _MAX_SCALE_OVER_OBJECTIVE * abs(f))
    stationarity = ratio(gap.total, scale)
    if not stationarity <= tol:
        return None

    unbalanced = found.r * (r > _entry_limits(p, tangents, mean, found, tol))
    hidden = max(gap.rounding, found.rounding(point.x, p.eps))
    is_resolved = is_zero or hidden <= _MAX_ROUNDING_OVER_OBJECTIVE * abs(f)
    residuals = Residuals(
        point,
        found.lam,
        violation,
        stationarity,
        is_each_entry_stationary=not unbalanced.any(),
        gap=gap.total,
        R=found.R,
        doubt=None if is_resolved else Doubt.STEEP_KINKS,
    )
    return residuals, unbalanced


def is_convex_nearby(p: Problem, h: Oracle, s: State, tangents: Tangents, tol: float) -> bool:
    """Whether the tangents from distant points lie below h beside x too.

    On a non-convex h one of them may cross h at x, which would look like a kink. So for each, h is
    called at a distance of √tol·‖x‖ from x, towards the point where that tangent touches h.
    """
    near = tol**0.5 * p.geometry.norm(s.x)
    for origin in tangents.origins[tangents.weights > 0].to(s.x):
        distance = p.geometry.distance(origin, s.x)
        if distance > near:
            fraction = near / distance or tol**0.5  # `near` is zero at x = 0.
            point = h(s.x.lerp(origin, fraction))
            if not point.finite or tangents.disprove_convexity(point, p.eps, rounding(p, s)):
                return False
    return True


def _mean_tangent(tangents: Tangents, point: Point) -> _MeanTangent:
    weights = tangents.weights
    mean = weights @ tangents.slopes
    # A single tangent is a mean whose parts were not kept. The gradient at x stands in for them.
    slopes = tangents.slopes if len(weights) > 1 else point.gradient[None]
    jump = weights @ (slopes - mean).abs()
    error = float(weights @ tangents.errors(point).abs())
    return _MeanTangent(mean.to(point.x), jump.to(point.x), error)


def _gap(
    p: Problem, h: Oracle, s: State, mean: _MeanTangent, found: Subgradient, r: Tensor, tol: float
) -> Gap:
    """Return the gap and its scale. If that scale is too small to pass, this calls h once."""
    point = s.iterate.point
    size = point.x.abs()
    of_residual = float(r @ size)
    total = of_residual + found.slack
    # The second term is a share of the slopes that cancel in r. It serves where h has no kink.
    scale = float(mean.jump @ size) + cancelling_fraction(p, s) * found.cancelling * found.R
    scale_rounding = roundoff.typical(p.eps) * scale
    if total > tol * scale:  # A kink at xⱼ = 0 has added nothing to the scale, so probe for more.
        scale += _rise_towards_origin(p, h, point, mean.slope)
    return Gap(total, of_residual, scale, scale_rounding)


def _rise_towards_origin(p: Problem, h: Oracle, point: Point, slope: Tensor) -> float:
    """Return a lower bound on how far h rises above the mean tangent, over a move as large as x."""
    target = feasible_points.admissible(p, point.x * (1 - _INWARD_FRACTION))
    if target is None:
        return 0.0
    there = h(target)
    if not there.finite:
        return 0.0
    rise = there.value - point.value - float(slope @ (target - point.x))
    return max(0.0, rise) / _INWARD_FRACTION


def _entry_limits(
    p: Problem, tangents: Tangents, mean: _MeanTangent, found: Subgradient, tol: float
) -> Tensor:
    """Return the largest |rⱼ| at which each entry counts as stationary."""
    slope_rounding = roundoff.typical(p.eps) * tangents.slopes.abs().amax(0).to(found.r)
    return _MAX_ENTRY_TOLERANCES * tol * (mean.jump + found.terms) + slope_rounding
