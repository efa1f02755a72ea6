"""Linearly dependent equalities: the part of b that cannot be met, and the least-norm λ."""

from __future__ import annotations

import torch
from torch import Tensor

from ..common import roundoff
from .factors import Normal
from .operators import Matrix

_NULL_EIGENVALUE = 1e-13  # One of A Aᵀ below this counts as zero, for rows of unit norm.
_MAX_NULL_IMAGE = 1e-9  # Aᵀ maps a null vector to at most this fraction of its norm.
# An entry of b counts as at least this fraction of the largest, so that zeros can be changed too.
_MIN_RELATIVE_BOUND = 1e-3
_EQUILIBRATIONS = 3  # rounds of scaling the columns, which need only be roughly even
_INVERSE_ITERATIONS = 3  # Each one divides the part with eigenvalue e by e/_NULL_EIGENVALUE.
_REFINEMENTS = 3  # The factor's rounding leaves a thousandth of the null part in each.


class Dependencies:
    """Finds the null space of Aᵀ by inverse iteration, in float64."""

    def __init__(self, A: Matrix, normal: Normal, rows: Tensor, eps: float) -> None:
        """Look at the rows that this mask selects. A's entries have this precision."""
        self._A = A
        self.exist = False
        if rows.count_nonzero() == 0:
            return
        self._weights = rows.new_ones(A.shape[1], dtype=A.dtype)
        for _ in range(_EQUILIBRATIONS):  # Mixed units alone can make rows look parallel.
            self._weights = inverse(A.column_squares(rows * inverse(A.row_squares(self._weights))))
        self._scale = inverse(A.row_squares(self._weights)).rsqrt_()
        self._leak = max(_MAX_NULL_IMAGE, roundoff.worst(eps))
        ridge = self._scale.square() * max(_NULL_EIGENVALUE, roundoff.worst(eps) ** 2)
        self._factor = normal.factor(self._weights, ridge, rows)
        generator = torch.Generator().manual_seed(0)
        draw = torch.randn(len(rows), generator=generator, dtype=A.dtype, device="cpu")
        if (self._filtered(draw.to(rows.device) / self._scale) * self._scale).norm() > 1e-4:
            self._factor = normal.twin().factor(self._weights, ridge, rows)
            self.exist = True

    def unreachable(self, b: Tensor) -> Tensor:
        """Return a change of b without which it lies in the range of A.

        The tolerance is relative to b, so most of the change falls on b's large entries.
        """
        if not self.exist:
            return torch.zeros_like(b)
        ridge = self._factor.ridge
        sizes = b.abs() / self._scale
        y = self._null_part(b / ridge)
        direction = y * (sizes.clamp(min=_MIN_RELATIVE_BOUND * sizes.max()) * self._scale).square()
        # ⟨y, b⟩ is computed as ⟨y, ridge·y⟩, in which nothing cancels.
        most = (direction * (y.dot(ridge * y) / y.dot(direction))).nan_to_num_(0.0, 0.0, 0.0)
        return most + self._null_part((b - most) / ridge) * ridge

    def shortest(self, lam: Tensor) -> Tensor:
        """Return λ without the part that has no effect."""
        return lam - self._null_part(lam) if self.exist else lam

    def _null_part(self, y: Tensor) -> Tensor:
        part = self._filtered(y)
        for _ in range(_REFINEMENTS - 1):
            part += self._filtered(y - part)
        leak = (self._A.adjoint(part) * self._weights.sqrt()).norm()
        return part * (leak <= self._leak * (part * self._scale).norm())

    def _filtered(self, y: Tensor) -> Tensor:
        for _ in range(_INVERSE_ITERATIONS):
            y = self._factor.solve(y * self._factor.ridge)
        return y


def inverse(squares: Tensor) -> Tensor:
    """Return the weights that bring these squared norms to 1. An empty row or column gets 1."""
    return torch.where(squares > 0, 1 / squares, 1.0)
