"""The moves from a point that keep to the rows, the bounds and the kinks that hold it."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ...projection.problem import Problem
from ..scaling.probes import REACH

_RANK = 1e-10  # A smaller fraction of the largest singular value marks a dependent row.


class _SlackRows(NamedTuple):
    """Hard rows that are far from their bounds. A move must keep least ≤ normals @ move ≤ most."""

    normals: Tensor
    least: Tensor
    most: Tensor


class Face:
    """x, with each entry put on a bound or kink that it nearly touches, and its feasible moves."""

    def __init__(self, p: Problem, x: Tensor, tol: float) -> None:
        l1, _, self._lb, self._ub, center = p.geometry.coefficients(x)
        kink = center.where(l1 > 0, -torch.inf)
        self.unit = p.geometry.raised(torch.ones_like(x)).sqrt()
        size = self.unit * p.geometry.norm(x)
        for bound in kink.clamp(self._lb, self._ub), self._lb, self._ub:
            x = bound.where((x - bound).abs() <= tol * size, x)
        self.x = x
        room = torch.minimum(x - self._lb, self._ub - x)
        self.is_free = (room > 0) & (x != kink)
        # The inner entries can go either way, as far as a probe does.
        self.is_inner = self.is_free & (room > REACH * size)
        self._rows, self._slack_rows = _held_and_slack_rows(p, x, REACH * size)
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
        normals, least, most = self._slack_rows
        changes = torch.cat([move, normals @ move])
        least = torch.cat([self._lb - self.x, least])
        most = torch.cat([self._ub - self.x, most])
        fractions = torch.where(changes > 0, most, least) / changes
        return min(1.0, float(fractions.masked_fill_(changes == 0, 1.0).min()))


def _held_and_slack_rows(p: Problem, x: Tensor, reach: Tensor) -> tuple[Tensor, _SlackRows]:
    """A row counts as held if moving each entry by its reach could bring it to a bound."""
    system = p.system
    normals = system.dense_rows(range(system.rows), x)
    if system.is_affine:
        return normals, _SlackRows(normals[:0], x[:0], x[:0])
    system = system.matching(x)
    values = system.apply(x)
    scale = system.row_weights(None).sqrt()  # 1/‖row‖
    least = (system.lb - values) * scale
    most = (system.ub - values) * scale
    is_held = least.abs().minimum(most.abs()) <= (normals * reach).norm(dim=1)
    is_slack = ~is_held & system.costs.isinf()  # A soft row's bounds do not limit a probe.
    return normals[is_held], _SlackRows(normals[is_slack], least[is_slack], most[is_slack])
