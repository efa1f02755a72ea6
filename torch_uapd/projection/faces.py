"""Feasible perturbations of a feasible point, which are cheaper than the nearest feasible point.

The move is projected onto the equalities. Each entry or row that it takes out of bounds is then
fixed at its value, and the move is projected again. A zero move always remains possible.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..constraints.factors import Factor
from ..constraints.factors.base import LEAST_DAMPING
from ..constraints.system import System
from .geometry import Geometry

Factorise = Callable[[Tensor, Tensor, float], Factor]  # takes weights, rows and a damping

# After this many rounds, what the opposite move takes out of bounds is fixed too, to end sooner.
_ONE_SIDED_ROUNDS = 3
_MAX_ROUNDS = 8  # Each takes a factorisation, so more would cost as much as the nearest point.
_ROW_TOLERANCE = 1e-10  # of the move. A projection's damping and rounding change a row this much.
_NEGLIGIBLE_MOVE = 1e-5  # If only this fraction of the move is left, it is mostly that error.


def follow(
    system: System, factorise: Factorise, norms: Tensor, geometry: Geometry, x: Tensor, move: Tensor
) -> Tensor | None:
    """Return a point of Q near x + move, at which no row's violation is larger than at x.

    `norms` are those of the rows, in the metric.
    """
    A = system.A
    free = geometry.raised(torch.ones_like(x))
    Ax = A.apply(x)
    held = system.lb == system.ub
    noise = norms * (_ROW_TOLERANCE * geometry.norm(move))
    low = (system.lb - Ax).clamp_(max=0) - noise
    high = (system.ub - Ax).clamp_(min=0) + noise
    is_pinned = (geometry.project(x + move) == x) & (geometry.project(x - move) == x) & (move != 0)
    free = free * ~is_pinned
    for attempt in range(_MAX_ROUNDS):
        kept = move * (free > 0)
        if held.any():
            factor = factorise(free, held, LEAST_DAMPING)
            for _ in range(2):
                kept = kept.addcmul(free, A.adjoint(factor.solve(A.apply(kept))), value=-1)
        if geometry.norm(kept) <= _NEGLIGIBLE_MOVE * geometry.norm(move):
            return x
        target = x + kept
        change = A.apply(kept)
        is_out = geometry.project(target) != target
        leaves = (change < low) | (change > high)
        if not (is_out.any() or (leaves & ~held).any()):
            return None if leaves.any() else target
        if attempt + 1 >= _ONE_SIDED_ROUNDS:
            is_out |= geometry.project(x - kept) != x - kept
            leaves |= (-change < low) | (-change > high)
        free = free * ~is_out
        held = held | leaves
    return None
