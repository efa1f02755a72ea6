"""Whether a non-smooth objective f has reached a minimum of zero at x.

The test in `nonsmooth` asks for a gap that is small beside |f|, which is impossible if f is zero.
That demand is dropped in three cases. They are narrow, because a steep penalty whose rounding hides
the rest of the loss h looks much the same.

    Kinks and smooth terms vanish together   f is negligible beside the gap's scale, beside its own
                                             fall since the first step, and beside Σ|rⱼ||xⱼ|.
    An exact fit                             f is only the rounding of the kinks at x, and their
                                             slopes span every direction that is free.
    An exact fit with many solutions         As before, but the slopes span fewer directions, and no
                                             rest of h shows in the residual r or far from x.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ...common import roundoff
from ...common.oracle import Oracle, Point
from ...projection import feasible_points
from ...projection.problem import Problem
from ..state.tangents import Tangents

# This fraction of the gap's scale counts as zero: the bundle's subproblem is no more accurate.
_SUBPROBLEM_ACCURACY = 1e-12
# The same for the f of an exact fit, which adds up the errors of many kinks.
_FIT_ACCURACY = 100 * _SUBPROBLEM_ACCURACY
# Roundings are only estimated, so a comparison with one allows or demands this factor.
_ROUNDING_MARGIN = 4
# Kinks in fewer directions than this are more likely penalties than the residuals of a fit.
_MIN_RANK_OF_FIT = 3
# Far from x, a linear h grows as the distance does. It may grow this many times as fast.
_MAX_GROWTH_OVER_LINEAR = 2


class Gap(NamedTuple):
    """How far f may fall if each entry of x moves by its own size, and what to compare it with."""

    total: float
    of_residual: float  # Σ|rⱼ||xⱼ|, which is part of the total
    scale: float  # how much h changes over such a move
    rounding: float  # the rounding error of the kinks at x, in units of f


def is_reached(
    p: Problem,
    h: Oracle,
    point: Point,
    tangents: Tangents,
    gap: Gap,
    f: float,
    first_objective: float,
    tol: float,
) -> bool:
    """Whether the gap is within `tol` of its scale, and one of the three cases holds."""
    has_passed_zero = f < -abs(first_objective)  # Far down a valley, f is within its rounding too.
    if has_passed_zero or not gap.total <= tol * gap.scale:
        return False
    if _has_vanished(gap, f, first_objective - f, tol):
        return True
    return _is_exact_fit(p, h, point, tangents, gap, f)


def _has_vanished(gap: Gap, f: float, fall: float, tol: float) -> bool:
    """A smooth term vanishes far faster than its slope, unlike one that is merely small."""
    return abs(f) < min(tol * fall, _SUBPROBLEM_ACCURACY * gap.scale, tol**0.5 * gap.of_residual)


def _is_exact_fit(
    p: Problem, h: Oracle, point: Point, tangents: Tangents, gap: Gap, f: float
) -> bool:
    rounding = _ROUNDING_MARGIN * gap.rounding
    negligible = max(rounding, _FIT_ACCURACY * gap.scale)
    if abs(f) > min(negligible, gap.total + rounding):
        return False
    is_touching = tangents.errors(point).abs() <= _ROUNDING_MARGIN * negligible
    rank = _rank(p, tangents.slopes[is_touching])
    hard = p.system.hard
    free_directions = len(point.x) - int((hard.lb == hard.ub).sum())
    if rank >= free_directions:
        return True

    # The kinks leave x free in some direction, so they may be penalties that hide the rest of h.
    shows_in_residual = gap.of_residual > gap.rounding / _ROUNDING_MARGIN
    is_low_precision = p.eps > _SUBPROBLEM_ACCURACY  # as float32 is, where a rest is easily lost
    if shows_in_residual or (is_low_precision and rank < _MIN_RANK_OF_FIT):
        return False
    return _grows_only_linearly(p, h, point.x)


def _rank(p: Problem, slopes: Tensor) -> int:
    """Return how many directions the slopes span, whatever the units of the entries."""
    slopes = slopes.cpu().double()
    scaled = slopes / (slopes.norm(dim=0) + p.tiny)
    return int(torch.linalg.matrix_rank(scaled, rtol=roundoff.significant(p.eps)))


def _grows_only_linearly(p: Problem, h: Oracle, x: Tensor) -> bool:
    """Compare h at x/ε and x/ε², where a hidden term such as a variance would have overtaken."""
    near = feasible_points.admissible(p, x / p.eps)
    far = feasible_points.admissible(p, x / p.eps**2)
    if near is None or far is None:
        return False
    return h(far).value * p.eps <= _MAX_GROWTH_OVER_LINEAR * h(near).value < torch.inf
