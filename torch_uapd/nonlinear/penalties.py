"""On a fixed loss: how far the rows are from holding, and how their penalties are chosen."""

from __future__ import annotations

from collections.abc import Mapping

import torch
from torch import Tensor

from .state import Rows

_WEIGHT = 30  # A violation of a row's own size first costs this multiple of the loss's scale ...
_OF_MULTIPLIER = 3  # ... and pulls with this multiple of |λ|.
RAISE = 10
# Where they can, rows are met to this fraction of `tol`. None is asked to beat so many roundings.
ACCURACY, _ROUNDINGS = 0.01, 16

ByName = Mapping[str, Rows]


def with_penalties(rows: Rows, loss_scale: float) -> Rows:
    """Choose ρ from the rows' sizes, and from how often it has been raised."""
    assert rows.values is not None and rows.sizes is not None
    reach = rows.sizes + rows.bounds.excess(rows.values).abs()
    reach = reach.where(reach > 0, 1.0)
    raised = torch.ones_like(reach) if rows.raised is None else rows.raised
    rho = raised * (_WEIGHT * loss_scale / reach).maximum(_OF_MULTIPLIER * rows.lam.abs() / raised)
    return rows._replace(rho=rho / reach, raised=raised)


def gaps(rows: Rows) -> Tensor:
    """Return each row's violation, or its slack if it has a multiplier that it should not have."""
    assert rows.rho is not None
    return (rows.dual - rows.lam).abs_() / rows.rho


def relative_gaps(rows: Rows) -> Tensor:
    assert rows.sizes is not None
    return gaps(rows) / rows.sizes.where(rows.sizes > 0, 1.0)


def largest_gap(rows: ByName) -> float:
    return max((float(relative_gaps(r).max()) for r in rows.values() if len(r.lam)), default=0.0)


def gain(rows: ByName) -> float:
    """Return how much an update of the multipliers would raise the augmented Lagrangian."""
    return sum(float((part.dual - part.lam).abs() @ gaps(part)) for part in rows.values())


def unmet(rows: Rows, tol: float, eps: float) -> Tensor:
    """Return which hard rows are violated by more than this fraction of their size."""
    assert rows.values is not None
    return rows.bounds.violation(rows.values).abs() > _allowed(rows, tol, eps)


def hold(rows: ByName, tol: float, eps: float, accuracy: float = ACCURACY) -> bool:
    """Whether the rows are met, and only those at a bound have a multiplier."""
    return not any(
        (unmet(part, accuracy * tol, eps) | (gaps(part) > _allowed(part, tol, eps))).any()
        for part in rows.values()
    )


def _allowed(rows: Rows, tol: float, eps: float) -> Tensor:
    assert rows.sizes is not None and rows.values is not None
    return max(tol, _ROUNDINGS * eps) * rows.sizes + 4 * eps * rows.values.abs()
