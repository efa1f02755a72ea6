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

_FREE_ROUNDS, _MAX_ROUNDS = 3, 8  # After the first rounds, fix all that are on a bound.
_ROUNDING = 1e-10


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
    noise = norms * (_ROUNDING * geometry.norm(move))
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
        if geometry.norm(kept) <= _ROUNDING**0.5 * geometry.norm(move):
            return x
        target = x + kept
        change = A.apply(kept)
        is_out = geometry.project(target) != target
        leaves = (change < low) | (change > high)
        if not (is_out.any() or (leaves & ~held).any()):
            return None if leaves.any() else target
        if attempt + 1 >= _FREE_ROUNDS:
            is_out |= geometry.project(x - kept) != x - kept
            leaves |= (-change < low) | (-change > high)
        free = free * ~is_out
        held = held | leaves
    return None
