"""On a fixed loss: how far the rows are from holding, and how their penalties are chosen."""

from __future__ import annotations

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from ..common import roundoff
from .state import Rows, RowScales

# At first a violation of a row's whole reach pulls with this multiple of the loss's slope, over the
# root of the number of entries. A higher one needs fewer updates, but slows the solver.
_FIRST_WEIGHT = 60
# It also pulls with at least this multiple of |λ|, or a λ that is far too large drives x away.
_LEAST_PULL = 10
# A lagging row's ρ is raised by this factor, as is usual in the method of multipliers.
_RAISE_FACTOR = 10
# ρ magnifies the rounding of the values, which must stay below this share of the loss's gradient.
_MOST_NOISE = 0.03
# While more work still helps, rows are met to this fraction of `tol`, since that costs little.
ACCURACY = 0.01
# A row's size grows with its distance from the origin. So in its tolerance it counts as at most
# this multiple of its bound, and of the violation that would be worth the whole objective.
_MOST_SIZE = 100
# That limit may be zero, so it leaves at least this fraction of the size.
_LEAST_SIZE = 1e-4

ByName = Mapping[str, Rows]


def with_sizes(rows: Rows, sizes: Tensor, changes: Tensor, is_origin: bool) -> Rows:
    """Take sizes that were measured at the rows' values. At x = 0 their unit is only a guess."""
    assert rows.values is not None
    # A row whose gradient vanishes has no size, but is still at some distance from its bounds.
    distance = (rows.values - rows.bounds.lb).abs().minimum((rows.values - rows.bounds.ub).abs())
    reach = changes + distance.nan_to_num_(posinf=0.0)
    if rows.scales is None:
        is_unknown = (reach == 0) | (distance == 0) & is_origin
        raised = torch.ones_like(reach)
        first = reach.masked_fill(is_unknown, torch.inf)
    else:
        *_, raised, first = rows.scales
    return rows._replace(scales=RowScales(sizes, reach.where(reach > 0, 1.0), raised, first))


def raised(rows: Rows, where: Tensor | bool) -> Rows:
    scales = _scales(rows)
    factor = scales.raised * (1 + (_RAISE_FACTOR - 1) * where)
    return rows._replace(scales=scales._replace(raised=factor))


def with_rho(rows: Rows, loss_scale: float, entries: int, eps: float) -> Rows:
    sizes, reach, factor, _ = _scales(rows)
    most = _MOST_NOISE * math.sqrt(entries) / (_FIRST_WEIGHT * roundoff.worst(eps))
    most_factor = most * (reach / sizes) ** 2
    factor = factor.minimum(most_factor.clamp_(min=1.0))
    slope = (factor * _FIRST_WEIGHT * loss_scale / reach).maximum(_LEAST_PULL * rows.lam.abs())
    # The scales are norms over the entries, but the penalty competes with the curvature of one.
    return rows._replace(rho=slope / (reach * math.sqrt(entries)))


def gaps(rows: Rows) -> Tensor:
    """Return each row's violation, or its slack if it has a multiplier that it should not have."""
    assert rows.rho is not None
    return (rows.dual - rows.lam).abs_() / rows.rho


def relative_gaps(rows: Rows) -> Tensor:
    return gaps(rows) / _scales(rows).reach


def largest_gap(rows: ByName) -> float:
    return max((float(relative_gaps(r).max()) for r in rows.values() if len(r.lam)), default=0.0)


def gain(rows: ByName) -> float:
    """Return how much an update of the multipliers would raise the augmented Lagrangian."""
    return sum(float((part.dual - part.lam).abs() @ gaps(part)) for part in rows.values())


def unmet(rows: Rows, tol: float, eps: float, f: float) -> Tensor:
    """Return which hard rows are violated by more than this fraction of their size."""
    assert rows.values is not None
    return rows.bounds.violation(rows.values).abs() > _allowed(rows, tol, eps, f)


def is_beyond(rows: Rows, tol: float, eps: float, f: float) -> Tensor:
    """Return which rows have a gap of more than this fraction of their size."""
    return gaps(rows) > _allowed(rows, tol, eps, f)


def hold(rows: ByName, tol: float, eps: float, f: float, accuracy: float) -> bool:
    """Whether the rows are met, and only those at a bound have a multiplier."""
    return not any(
        (unmet(part, accuracy * tol, eps, f) | is_beyond(part, tol, eps, f)).any()
        for part in rows.values()
    )


def _allowed(rows: Rows, tol: float, eps: float, f: float) -> Tensor:
    """Return each row's tolerance, where the objective is f."""
    assert rows.values is not None
    scales = _scales(rows)
    lb = rows.bounds.lb
    ub = rows.bounds.ub
    bound = torch.where(rows.values - lb < ub - rows.values, lb, ub).abs_()
    own = (abs(f) / rows.dual.abs()).fmin(bound.masked_fill_(bound == 0, torch.inf))
    sizes = (_MOST_SIZE * own).clamp_(_LEAST_SIZE * scales.sizes, scales.sizes)
    allowed = tol * sizes + roundoff.worst(eps) * (scales.sizes + rows.values.abs())
    # The sizes grow with x, but going far away must not buy feasibility.
    return allowed.minimum(tol**0.5 * scales.first_reach)


def _scales(rows: Rows) -> RowScales:
    assert rows.scales is not None
    return rows.scales
