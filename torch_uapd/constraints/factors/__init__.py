"""Solves the normal equations (A diag(weights) Aᵀ + diag(ridge)) y = r, in a way that suits A."""

from __future__ import annotations

from ..operators import Dense, Matrix, Sparse
from ..stacking import BlockDiagonal
from .base import Factor, Normal
from .blocks import BlockNormal
from .dense import DenseNormal, DiagonalNormal, ScatteredNormal, of_gram

__all__ = ["Factor", "Normal", "normal_equations", "of_gram"]

_NEGLIGIBLE_COST = 2e6  # A cost this low is not worth a search for a sparse factor.


def normal_equations(A: Matrix) -> Normal:
    """Return the kind that costs least. This factors nothing."""
    if A.is_disjoint:
        return DiagonalNormal(A)
    if isinstance(A, BlockDiagonal):
        return BlockNormal(A, list(map(normal_equations, A.blocks)))
    if isinstance(A, Dense):
        return DenseNormal(A)
    assert isinstance(A, Sparse)
    dense = ScatteredNormal(A)
    if dense.cost <= _NEGLIGIBLE_COST:
        return dense
    from .sparse import SparseNormal

    sparse = SparseNormal(A, dense.cost)
    return sparse if sparse.cost < dense.cost else dense
