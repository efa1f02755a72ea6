"""Feasible moves from a feasible point, for probes. Any will do, so none needs the nearest.

The move is projected onto the equalities. Each entry or row that it takes out of bounds is then
held where it is, and so on. That always leaves a way, if only that of not moving.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ...constraints.factors import Normal
from ...constraints.system import System
from . import deadline
from .geometry import Geometry

_FREE_ROUNDS, _MAX_ROUNDS = 3, 8  # After the first ones, all that are on a bound are held.
_DAMPING, _ROUNDING = 1e-13, 1e-10


def follow(
    system: System, normal: Normal, geometry: Geometry, x: Tensor, move: Tensor
) -> Tensor | None:
    """Return a point of Q near x + move, at which no row is farther out than at x."""
    A, free = system.A, geometry.raised(torch.ones_like(x))
    squares = A.row_squares(free)
    squares.masked_fill_(squares == 0, 1.0)
    Ax, held = A.apply(x), system.lb == system.ub
    noise = squares.sqrt() * (_ROUNDING * geometry.norm(move))
    low, high = (system.lb - Ax).clamp_(max=0) - noise, (system.ub - Ax).clamp_(min=0) + noise
    is_pinned = (geometry.project(x + move) == x) & (geometry.project(x - move) == x) & (move != 0)
    free = free * ~is_pinned
    for attempt in range(_MAX_ROUNDS):
        kept = move * (free > 0)
        if held.any():
            deadline.check()
            factor = normal.factor(free, squares * _DAMPING, held)
            for _ in range(2):
                kept = kept.addcmul(free, A.adjoint(factor.solve(A.apply(kept))), value=-1)
        if geometry.norm(kept) <= _ROUNDING**0.5 * geometry.norm(move):
            return x
        target, change = x + kept, A.apply(kept)
        is_out, leaves = geometry.project(target) != target, (change < low) | (change > high)
        if not (is_out.any() or (leaves & ~held).any()):
            return None if leaves.any() else target
        if attempt + 1 >= _FREE_ROUNDS:
            is_out |= geometry.project(x - kept) != x - kept
            leaves |= (-change < low) | (-change > high)
        free, held = free * ~is_out, held | leaves
    return None
