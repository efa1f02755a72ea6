"""The moves from a point that keep to the equalities, and to the bounds and kinks that hold it."""

from __future__ import annotations

import torch
from torch import Tensor

from ...projection.problem import Problem
from ..scaling.probes import REACH

_RANK = 1e-10  # A smaller fraction of the largest singular value marks a dependent row.


class Face:
    """x, with each entry put on a bound or kink that it nearly touches, and its feasible moves."""

    def __init__(self, p: Problem, x: Tensor, tol: float) -> None:
        l1, _, self._lb, self._ub, center = p.geometry.coefficients(x)
        kink = center.where(l1 > 0, -torch.inf)
        self._rows = p.system.dense_rows(range(p.system.rows), x)
        self.unit = p.geometry.raised(torch.ones_like(x)).sqrt()
        size = self.unit * p.geometry.norm(x)
        for bound in kink.clamp(self._lb, self._ub), self._lb, self._ub:
            x = bound.where((x - bound).abs() <= tol * size, x)
        self.x = x
        room = torch.minimum(x - self._lb, self._ub - x)
        self.is_free = (room > 0) & (x != kink)
        # The inner entries can go either way, as far as a probe does.
        self.is_inner = self.is_free & (room > REACH * size)
        self.size = int(self.is_free.count_nonzero()) + len(self._rows)
        self._inner_rows = (self._rows * self.unit)[:, self.is_inner]

    def inner_moves(self) -> Tensor:
        """Return a basis of the moves of the inner entries that keep to the rows."""
        _, sigma, basis = torch.linalg.svd(self._inner_rows)
        basis = basis[int((sigma > _RANK * sigma[:1]).count_nonzero()) :]
        moves = self.x.new_zeros(len(basis), len(self.x))
        moves[:, self.is_inner] = basis
        return moves * self.unit

    def outer_move(self, entry: int) -> Tensor | None:
        """Return a move of this entry that keeps to the rows."""
        move = torch.zeros_like(self.x)
        move[entry] = 1
        return self.along_rows(move)

    def along_rows(self, move: Tensor) -> Tensor | None:
        """Adjust the inner entries so that the move keeps to the rows, or return None."""
        terms = self._rows.abs() @ move.abs()
        shift = torch.linalg.pinv(self._inner_rows, rtol=_RANK) @ (self._rows @ move)
        move[self.is_inner] -= shift * self.unit[self.is_inner]
        return move if (self._rows @ move).norm() <= _RANK**0.5 * terms.norm() else None

    def within_bounds(self, move: Tensor) -> Tensor:
        """Return the part of the move, or of its opposite if that is longer, that stays inside."""
        forth = self._room(move)
        back = self._room(-move)
        return (forth if forth >= back else -back) * move

    def _room(self, move: Tensor) -> float:
        bound = torch.where(move > 0, self._ub, self._lb)
        return min(1.0, float(((bound - self.x) / move).masked_fill_(move == 0, 1.0).min()))
