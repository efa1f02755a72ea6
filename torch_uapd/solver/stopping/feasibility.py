"""Whether a point meets the rows, whatever their units."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ...common import roundoff
from ...common.options import TERMS_FRACTION, default_tolerance
from ...constraints.operators import Matrix
from ...projection import feasible_points
from ...projection.dual_newton import ACCEPTED_ERROR
from ...projection.problem import Problem
from .stationarity import ratio

_MAX_CHECK_COST = 1e8  # of a factorisation that is made only for a check, so it must be cheap
# A projection in float64 may move x by this many tolerances, which leaves room for its rounding.
_MAX_PROJECTION_TOLERANCES = 10


def infeasibility(p: Problem, x: Tensor, lam: Tensor | None = None) -> float:
    """Return the largest violation of a row, relative to its bound and its terms.

    A projection is accurate relative to all of x, so no more is asked of a row with tiny terms.
    Such a row can still decide the objective, as the first of a chain x[t+1] ≤ 2·x[t] does. So
    given multipliers, the violations' mean by those weights counts too, without that allowance.
    """
    system = p.system.hard
    if not system.rows:
        return 0.0
    Ax = system.apply(x)
    terms = system.row_terms(x)
    bound = Ax.clamp(system.lb, system.ub)
    # A row whose bound and terms are zero takes its scale from x's other entries.
    others = p.row_scaling.unit_weights.rsqrt() * (p.geometry.norm(x) / len(x) ** 0.5)
    others = others.minimum(p.system.mean_terms(x))  # The metric may not have found the units.
    vanishes = bound.abs() <= roundoff.significant(p.eps) * others
    size = bound.abs() + TERMS_FRACTION * torch.where(vanishes, terms.maximum(0.1 * others), terms)
    excess = ((Ax - bound).abs() - roundoff.typical(p.eps) * terms).clamp_(min=0)
    projection_error = ACCEPTED_ERROR * len(x) ** 0.5 if p.exact else 0.0
    least_size = others * (projection_error / default_tolerance(p.eps))
    largest = float(torch.where(excess == 0, 0.0, excess / size.maximum(least_size)).max())
    if lam is None:
        return largest
    return max(largest, ratio(float(lam.abs() @ excess), float(lam.abs() @ size)))


def is_feasible(p: Problem, x: Tensor, tol: float) -> bool:
    return infeasibility(p, x) <= tol


def hides_violation(p: Problem, x: Tensor, tol: float) -> bool:
    """Whether violations within rounding add up, as they can along second differences.

    A projection in float64 then moves x far. It also would if the rounding of A's entries has made
    dependent equalities independent, so those are not checked.
    """
    system = p.system.widest
    eps = torch.finfo(torch.float64).eps
    if system is p.system or not p.has_exact_rows or p.system.normal.cost > _MAX_CHECK_COST:
        return False
    assert isinstance(system.A, Matrix)
    if system.A.is_disjoint or (p.system.dependencies.exist and not system.A.exact_rows.all()):
        return False
    terms = p.euclidean.geometry.terms
    T = p.geometry.T
    wide = Problem(terms, replace(system.hard, eps=eps), p.options, eps, T, exact=True)
    nearest = feasible_points.admissible(wide, x.double())
    if nearest is None:
        return False
    distance = p.euclidean.geometry.distance(nearest.to(x), x)
    return distance > _MAX_PROJECTION_TOLERANCES * tol * p.geometry.norm(x)


def infeasibility_gain(p: Problem, x: Tensor, lam: Tensor) -> float:
    """Return an upper estimate of how much lower f is at x because x violates the rows."""
    return 2 * float(lam.abs() @ p.system.violation(p.system.apply(x)).abs())
