"""The pairs of the BFGS model. They stay valid across restarts, which speeds up a warm start."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .record import Record

# On a quadratic, one pair's move times another's gradient change is symmetric, and at most 1. A
# pair whose asymmetry with the newest exceeds this describes another curvature, and is dropped.
_STALE_ASYMMETRY = 30
_ALWAYS_KEPT_PAIRS = 3  # The latest pairs are exempt, so that a model is always left.
# Pairs with less asymmetry than this describe one quadratic, and so does any sum of them.
_QUADRATIC_ASYMMETRY = 0.05
_CONJUGATED_PAIRS_IF_FULL = 2  # In a full history, a new pair is made conjugate to only this many.
# A pair is kept as it is if conjugation would leave less than this fraction of it, mostly error.
_MIN_CONJUGATED_FRACTION = 0.01


@dataclass
class History(Record):
    moves: Tensor | None = None
    changes: Tensor | None = None  # of the gradient
    products: Tensor | None = None  # the upper triangle of moves · changesᵀ

    def remember(self, move: Tensor, change: Tensor, capacity: int) -> None:
        """Add a move and the gradient's change along it, scaled so that their product is 1."""
        if self.moves is None or self.changes is None or self.products is None:
            self.moves = move[None]
            self.changes = change[None]
            self.products = move.new_ones(1, 1)
            return
        column = self.moves.mv(change)
        asymmetry = torch.addmv(column, self.changes, move, alpha=-1).tolist()
        stale = _last_above(asymmetry[:-_ALWAYS_KEPT_PAIRS], _STALE_ASYMMETRY)
        surplus = max(stale, len(column) + 1 - capacity)
        latest = len(column) - _CONJUGATED_PAIRS_IF_FULL if surplus else 0
        first = max(latest, surplus, _last_above(asymmetry, _QUADRATIC_ASYMMETRY))
        if first < len(column):
            recent = self.moves[first:], self.changes[first:], self.products[first:, first:]
            move, change = _conjugated(move, change, column[first:], *recent)
            column = self.moves.mv(change)
        self.moves = torch.cat([self.moves[surplus:], move.unsqueeze(0)])
        self.changes = torch.cat([self.changes[surplus:], change.unsqueeze(0)])
        self.products = torch.constant_pad_nd(self.products, (-surplus, 1, -surplus, 1))
        self.products[:, -1] = torch.cat([column[surplus:], move.dot(change)[None]])

    def forget(self) -> None:
        self.moves = self.changes = self.products = None


def _conjugated(
    move: Tensor, change: Tensor, column: Tensor, moves: Tensor, changes: Tensor, products: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the part of a pair that is conjugate to these others, unless too little would be left.

    The BFGS update then preserves the earlier secant equations, as it would with exact line
    searches.
    """
    weights = torch.linalg.solve_triangular(products, column[:, None], upper=True)[:, 0]
    new_move = move.addmv(moves.T, weights, alpha=-1)
    new_change = change.addmv(changes.T, weights, alpha=-1)
    curvature = float(new_move.dot(new_change))
    if not curvature > _MIN_CONJUGATED_FRACTION:
        return move, change
    return new_move.mul_(curvature**-0.5), new_change.mul_(curvature**-0.5)


def _last_above(values: list[float], limit: float) -> int:
    """Return how many values there are up to the last whose size exceeds the limit."""
    return next((i for i in range(len(values), 0, -1) if abs(values[i - 1]) > limit), 0)
