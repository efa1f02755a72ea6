"""Equalities that depend on each other: what their right side cannot be, and λ need not be."""

from __future__ import annotations

import torch
from torch import Tensor

from .factors import Normal

_NULL = 1e-13  # An eigenvalue of A Aᵀ below this counts as zero, for rows of unit norm.
_FILTERS = 3  # Each one divides the part with eigenvalue e by e/_NULL.
_ROUNDS = 3  # The factor's rounding leaves a thousandth of the null part in each.


class Dependencies:
    """Finds the null space of Aᵀ by inverse iteration, in float64."""

    def __init__(self, normal: Normal, squares: Tensor, rows: Tensor, n: int, eps: float) -> None:
        """A has n columns, these squared row norms, and this precision. `rows` is a mask."""
        self._scale, self.exist = squares.sqrt(), False
        if not rows.any():
            return
        problem = squares.new_ones(n), squares * max(_NULL, (8 * eps) ** 2), rows
        self._factor = normal.factor(*problem)
        generator = torch.Generator().manual_seed(0)
        draw = torch.randn(len(rows), generator=generator, dtype=squares.dtype, device="cpu")
        trace = self._filtered(draw.to(rows.device) / self._scale) * self._scale
        if trace.norm() > 1e-4:
            self._factor, self.exist = normal.twin().factor(*problem), True

    def unreachable(self, b: Tensor) -> Tensor:
        """Return the part of b that lies outside the range of A."""
        if not self.exist:
            return torch.zeros_like(b)
        return self._null_part(b / self._factor.ridge) * self._factor.ridge

    def shortest(self, lam: Tensor) -> Tensor:
        """Return λ without the part that has no effect."""
        return lam - self._null_part(lam) if self.exist else lam

    def _null_part(self, y: Tensor) -> Tensor:
        part = self._filtered(y)
        for _ in range(_ROUNDS - 1):
            part += self._filtered(y - part)
        return part

    def _filtered(self, y: Tensor) -> Tensor:
        for _ in range(_FILTERS):
            y = self._factor.solve(y * self._factor.ridge)
        return y
