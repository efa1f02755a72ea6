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
        moves, changes, surplus = self.moves, self.changes, max(0, len(self.moves) + 1 - capacity)
        surplus = max(surplus, self._stale(move, change))
        if surplus:
            moves, changes = moves[surplus:], changes[surplus:]
        self.moves = torch.cat([moves, move.unsqueeze(0)])
        self.changes = torch.cat([changes, change.unsqueeze(0)])
        self.products = torch.constant_pad_nd(self.products, (-surplus, 1, -surplus, 1))
        self.products.select(1, -1).copy_(self.moves.mv(change))

    def _stale(self, move: Tensor, change: Tensor) -> int:
        """Return how many of the oldest pairs describe another h than this new one does."""
        assert self.moves is not None and self.changes is not None
        if len(self.moves) <= _ALWAYS_KEPT:
            return 0
        asymmetry = torch.addmv(self.moves.mv(change), self.changes, move, alpha=-1).tolist()
        stale = [i for i, value in enumerate(asymmetry[:-_ALWAYS_KEPT]) if abs(value) > _STALE]
        return stale[-1] + 1 if stale else 0

    def forget(self) -> None:
        self.moves = self.changes = self.products = None
