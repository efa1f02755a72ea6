"""The pairs of the BFGS model. They describe h, so they outlast a phase and a warm start."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .record import Record

# On a quadratic, one pair's move times another's change is symmetric, and at most 1. An asymmetry
# this large means that the valley has turned. With less, slowly curving valleys lose good pairs.
_STALE, _ALWAYS_KEPT = 30, 3


@dataclass
class History(Record):
    moves: Tensor | None = None
    changes: Tensor | None = None  # of the gradient
    products: Tensor | None = None  # the upper triangle of moves · changesᵀ

    def remember(self, move: Tensor, change: Tensor, capacity: int) -> None:
        """Add a move and the gradient's change along it, scaled so that their product is 1."""
        if self.moves is None or self.changes is None or self.products is None:
            self.moves, self.changes, self.products = move[None], change[None], move.new_ones(1, 1)
            return
        column = self.moves.mv(change)
        stale = _stale(torch.addmv(column, self.changes, move, alpha=-1))
        surplus = max(stale, len(column) + 1 - capacity)
        self.moves = torch.cat([self.moves[surplus:], move.unsqueeze(0)])
        self.changes = torch.cat([self.changes[surplus:], change.unsqueeze(0)])
        self.products = torch.constant_pad_nd(self.products, (-surplus, 1, -surplus, 1))
        self.products[:, -1] = torch.cat([column[surplus:], move.dot(change)[None]])

    def forget(self) -> None:
        self.moves = self.changes = self.products = None


def _stale(asymmetry: Tensor) -> int:
    """Return how many of the oldest pairs describe another h than the new one does."""
    values = asymmetry.tolist()[:-_ALWAYS_KEPT]
    return max((i + 1 for i, value in enumerate(values) if abs(value) > _STALE), default=0)
