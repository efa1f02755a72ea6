"""The normal equations of a block-diagonal matrix, which are solved block by block."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..stacking import BlockDiagonal
from .base import Factor, Normal


class BlockNormal(Normal):
    def __init__(self, A: BlockDiagonal, normals: Sequence[Normal]) -> None:
        self._A = A
        self._normals = normals
        self.cost = sum(normal.cost for normal in normals)

    def factor(self, weights: Tensor, ridge: Tensor, rows: Tensor | None = None) -> Factor:
        A = self._A.wide
        assert isinstance(A, BlockDiagonal)
        factors = [
            normal.factor(weights[columns], ridge[own], None if rows is None else rows[own])
            for normal, (_, _, own, columns) in zip(self._normals, A.parts, strict=True)
        ]
        return _ByBlock(A, factors, ridge)

    def twin(self) -> Normal:
        return BlockNormal(self._A, [normal.twin() for normal in self._normals])


class _ByBlock(Factor):
    def __init__(self, A: BlockDiagonal, factors: Sequence[Factor], ridge: Tensor) -> None:
        self.A = A
        self.ridge = ridge.clone()
        self._blocks = [(part.rows, f) for part, f in zip(A.parts, factors, strict=True)]
        for rows, factor in self._blocks:
            self.ridge[rows] = factor.ridge

    def solve(self, r: Tensor) -> Tensor:
        y = torch.empty_like(r)
        for rows, factor in self._blocks:
            y[..., rows] = factor.solve(r[..., rows])
        return y
