"""The factorisations that PyTorch makes: none at all, or Cholesky's on the smaller side of A."""

from __future__ import annotations

from functools import cached_property

import scipy.sparse as sp
import torch
from torch import Tensor

from ..operators import Dense, Matrix, Sparse
from .base import LEAST_PIVOT, MAX_PAIRS, Factor, Normal, by_column, limited, sparse_gram

# Up to this many rows to a column, factoring on the rows is worth its cost for its accuracy.
_MAX_ROWS_PER_COLUMN = 2
_BLOCK_ROWS = 1024  # A Gram matrix is summed over blocks of this many rows, which fit the cache.
# Its lower triangle is formed in bands of at least this many rows. Narrower ones cost more calls.
_MIN_BAND_ROWS = 48
_SCATTER_COST = 64  # of a scattered update, in multiplications of a dense product


class DiagonalNormal(Normal):
    """For rows that share no column."""

    def __init__(self, A: Matrix) -> None:
        self._A = A
        self.cost = A.product_cost

    def factor(self, weights: Tensor, ridge: Tensor, rows: Tensor | None = None) -> Factor:
        return _Diagonal(self._A.wide, weights, ridge, rows)


class DenseNormal(Normal):
    def __init__(self, A: Dense) -> None:
        m, n = A.shape
        side = n if m > _MAX_ROWS_PER_COLUMN * n else m
        self._A = A
        self.cost = limited(m * n * side + side**3 / 6, side * side)

    def factor(self, weights: Tensor, ridge: Tensor, rows: Tensor | None = None) -> Factor:
        A = self._A.wide
        index = None if rows is None else rows.nonzero()[:, 0]
        assert isinstance(A, Dense)
        part = A.entries if index is None or len(index) == len(ridge) else A.entries[index]
        columns = None
        if len(part) > 16 and not weights.all():  # Below this, a search costs more than it saves.
            columns = weights.nonzero()[:, 0]
            part = A.columns(columns) if part is A.entries else part.index_select(1, columns)
        if len(part) > _MAX_ROWS_PER_COLUMN * part.shape[1]:
            return _OnColumns(A, part, weights, ridge, index, columns)
        return _OnRows(A, _weighted_gram(part.T, _selected(weights, columns)), ridge, index)


class ScatteredNormal(Normal):
    """For a sparse A whose factor is dense all the same."""

    def __init__(self, A: Sparse) -> None:
        self._A = A
        m = A.shape[0]
        pairs = float(A.transposed.crow_indices().diff().double().square().sum())
        self._lists_pairs = pairs <= MAX_PAIRS
        self.cost = limited(_SCATTER_COST * (pairs + m * m) + m**3 / 6, m * m)

    def factor(self, weights: Tensor, ridge: Tensor, rows: Tensor | None = None) -> Factor:
        m = len(ridge)
        if self._lists_pairs:
            cells, products, columns = self._pairs
            terms = weights.index_select(0, columns).mul_(products)
            gram = weights.new_zeros(m * m).scatter_add_(0, cells, terms).view(m, m)
        else:
            found = sparse_gram(self._by_column, weights.cpu().numpy())
            gram = torch.from_numpy(found.toarray()).to(weights.device)
        return of_gram(self._A.wide, gram, ridge, rows)

    @cached_property
    def _by_column(self) -> sp.csc_matrix:
        return by_column(self._A)

    @cached_property
    def _pairs(self) -> tuple[Tensor, Tensor, Tensor]:
        """For every two entries of one column: their cell of A Aᵀ, their product, the column."""
        by_column = self._A.transposed
        starts = by_column.crow_indices().long()
        rows = by_column.col_indices().long()
        counts = starts.diff()
        values = by_column.values().double()
        columns = torch.repeat_interleave(counts.square())
        first_pair = counts.square().cumsum(0) - counts.square()
        pair = torch.arange(len(columns), device=columns.device) - first_pair[columns]
        left = starts[columns] + pair // counts[columns]
        right = starts[columns] + pair % counts[columns]
        return rows[left] * self._A.shape[0] + rows[right], values[left] * values[right], columns


def of_gram(A: Matrix, gram: Tensor, ridge: Tensor, rows: Tensor | None) -> Factor:
    """Factor a G that has been formed for all the rows, but for its ridge. This overwrites it."""
    index = None if rows is None or rows.all() else rows.nonzero()[:, 0]
    return _OnRows(A, gram if index is None else gram[index][:, index], ridge, index)


class _Diagonal(Factor):
    def __init__(self, A: Matrix, weights: Tensor, ridge: Tensor, rows: Tensor | None) -> None:
        self.A = A
        self.ridge = ridge
        self._inverse = (1.0 if rows is None else rows) / (A.row_squares(weights) + ridge)

    def solve(self, r: Tensor) -> Tensor:
        return r * self._inverse


class _OnRows(Factor):
    def __init__(self, A: Matrix, gram: Tensor, ridge: Tensor, index: Tensor | None) -> None:
        self.A = A
        self.ridge = ridge
        self._index = index
        gram.diagonal().add_(_selected(ridge, index))
        self._lower = _cholesky(gram)

    def solve(self, r: Tensor) -> Tensor:
        return _placed(_substituted(self._lower, _selected(r, self._index)), self._index, r)

    def normal_gram(self, moves: Tensor) -> Tensor:
        images = _selected(self.A.apply(moves.T).T, self._index)
        parts = torch.linalg.solve_triangular(self._lower, images.T, upper=False)
        return parts.T @ parts


class _OnColumns(Factor):
    """Woodbury's identity, with H = I + Bᵀ diag(ridge)⁻¹ B and B = A diag(weights)^½."""

    def __init__(
        self,
        A: Matrix,
        part: Tensor,
        weights: Tensor,
        ridge: Tensor,
        index: Tensor | None,
        columns: Tensor | None,
    ) -> None:
        """`part` has the rows at this index, and these columns. The others have no weight."""
        self.A = A
        self.ridge = ridge.maximum(A.row_squares(weights) * LEAST_PIVOT)
        self._part = part
        self._index = index
        self._columns = columns
        self._root = _selected(weights, columns).sqrt()
        self._inverse = _selected(self.ridge, index).reciprocal()
        H = _weighted_gram(part, self._inverse).mul_(self._root).mul_(self._root[:, None])
        H.diagonal().add_(1.0)
        self._lower = _cholesky(H)

    def solve(self, r: Tensor) -> Tensor:
        part = self._part
        chosen = _selected(r, self._index)
        w = _substituted(self._lower, ((chosen * self._inverse) @ part).mul_(self._root))
        return _placed((chosen - w.mul_(self._root) @ part.T).mul_(self._inverse), self._index, r)

    def normal_gram(self, moves: Tensor) -> Tensor:
        moves = (_selected(moves, self._columns) / self._root).where(self._root > 0, 0.0)
        allowed = torch.linalg.solve_triangular(self._lower, moves.T, upper=False)
        return moves @ moves.T - allowed.T @ allowed


def _weighted_gram(A: Tensor, weights: Tensor) -> Tensor:
    """Return the lower triangle of Aᵀ diag(weights) A, from blocks of rows that fit the cache."""
    n = A.shape[1]
    if n <= _MIN_BAND_ROWS:
        return (A.T * weights) @ A
    gram = A.new_zeros(n, n)
    band = max(_MIN_BAND_ROWS, -(-n // 4))
    for block, part in zip(A.split(_BLOCK_ROWS), weights.split(_BLOCK_ROWS), strict=True):
        scaled = block.T * part
        for end in range(band, n + band, band):
            gram[end - band : end, :end].addmm_(scaled[end - band : end], block[:, :end])
    return gram


def _cholesky(gram: Tensor) -> Tensor:
    """Factor it, with a larger diagonal if rounding requires that."""
    damping = 1e-15
    while True:
        lower, failed = torch.linalg.cholesky_ex(gram)
        if not failed or damping >= 1:
            return lower
        gram.diagonal().mul_(1 + damping)
        damping *= 100


def _substituted(lower: Tensor, r: Tensor) -> Tensor:
    """Do what `cholesky_solve` does, without its copy of the factor."""
    half = torch.linalg.solve_triangular(lower, torch.atleast_2d(r).T, upper=False)
    return torch.linalg.solve_triangular(lower.T, half, upper=True).T.reshape(r.shape)


def _selected(r: Tensor, index: Tensor | None) -> Tensor:
    return r if index is None else r.index_select(-1, index)


def _placed(part: Tensor, index: Tensor | None, like: Tensor) -> Tensor:
    return part if index is None else torch.zeros_like(like).index_copy_(-1, index, part)
