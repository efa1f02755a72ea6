"""A sparse factorisation by QDLDL, on the CPU. It orders and analyses the pattern once.

A long column would fill A Aᵀ, so it borders the matrix instead: with B those columns times the
roots of their weights, and S the others' part, the matrix is [[S, B], [Bᵀ, −I]].

SciPy's SuperLU cannot reuse its analysis of the pattern for a new factorisation, and QDLDL can.
"""

from __future__ import annotations

import copy
import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import qdldl
import scipy.sparse as sp
import torch
from torch import Tensor

from ..operators import Sparse
from . import fill
from .base import (
    LEAST_PIVOT,
    MAX_COST,
    MAX_ENTRIES,
    MAX_PAIRS,
    Factor,
    Normal,
    by_column,
    limited,
    sparse_gram,
)

_MAX_SHORT_COLUMN = 32  # entries. A column with k of them adds k² to A Aᵀ.
_MAX_PAIRS_PER_ENTRY = 3  # A list of this many pairs takes the memory of only a few copies of A.
_MULTIPLICATION_COST = 20  # of one of QDLDL's, in multiplications of a dense product
_PAIR_COST = 30  # of assembling one product of two entries, in the same unit
_DIAGONAL_SHIFT = 1e-15  # Each diagonal entry grows by this fraction, so that no pivot is zero.


class _Pattern(NamedTuple):
    """The upper triangle, in the order in which QDLDL takes its values."""

    upper: sp.csc_matrix
    columns: np.ndarray  # of each value
    diagonal: np.ndarray  # its places among them
    cells: np.ndarray  # the place of each value in the flattened matrix
    products: sp.csr_matrix | None  # from the short columns' weights to the values of S


class SparseNormal(Normal):
    is_on_host = True

    def __init__(self, A: Sparse, rival_cost: float) -> None:
        """The cost is inf if it exceeds the rival's."""
        whole = by_column(A)
        self.A = A
        self._is_long = np.diff(whole.indptr) > _MAX_SHORT_COLUMN
        self._short = whole[:, ~self._is_long]
        self._long = whole[:, self._is_long]
        self._solver: Any = None
        self._factored: np.ndarray | None = None
        self.size = sum(self._long.shape)
        pairs = float(np.square(np.diff(self._short.indptr), dtype=float).sum()) / 2 + whole.nnz
        self.cost = math.inf
        self._lists_pairs = pairs <= max(MAX_PAIRS, _MAX_PAIRS_PER_ENTRY * whole.nnz)
        if pairs <= MAX_ENTRIES:
            most = min(rival_cost, MAX_COST) / _MULTIPLICATION_COST
            entries, work = fill.estimate(self._graph(), MAX_ENTRIES, most)
            self.cost = limited(_PAIR_COST * pairs + _MULTIPLICATION_COST * work, entries)

    def factor(self, weights: Tensor, ridge: Tensor, rows: Tensor | None = None) -> Factor:
        (upper, columns, diagonal, *_) = self._pattern
        m = len(ridge)
        given = weights.cpu().numpy()
        pivots = ridge.cpu().numpy()
        values = self._short_values(given[~self._is_long] if self._long.nnz else given)
        if self._long.nnz:
            border = slice(upper.indptr[m], None)
            values[border] = upper.data[border] * np.sqrt(given[self._is_long])[columns[border] - m]
            squares = np.bincount(upper.indices[border], np.square(values[border]), self.size)
            pivots = np.maximum(pivots, LEAST_PIVOT * squares[:m])
        on_diagonal = values[diagonal[:m]] * (1 + _DIAGONAL_SHIFT) + pivots
        mask = None if rows is None or rows.all() else rows.cpu().numpy()
        if mask is not None:
            kept = np.concatenate([mask, np.ones(self.size - m, dtype=bool)])
            values *= kept[upper.indices] & kept[columns]
        values[diagonal[:m]] = on_diagonal
        values[diagonal[m:]] = -1.0
        return _Bordered(self, values, torch.from_numpy(pivots).to(ridge), mask)

    def twin(self) -> Normal:
        twin = copy.copy(self)
        twin._solver = twin._factored = None
        return twin

    def solver(self, values: np.ndarray) -> Any:
        """Return QDLDL with the factor of these values. It holds one at a time."""
        if self._factored is not values:
            upper = copy.copy(self._pattern.upper)
            upper.data = values
            self._factored = None
            if self._solver is None:
                self._solver = qdldl.Solver(upper, upper=True)
            else:
                self._solver.update(upper, upper=True)
            self._factored = values
        return self._solver

    def _short_values(self, weights: np.ndarray) -> np.ndarray:
        """Return the pattern's values, with those of S and zeros elsewhere."""
        *_, cells, products = self._pattern
        if products is not None:
            return products @ weights
        S = sp.triu(sparse_gram(self._short, weights), format="coo")
        values = np.zeros(len(cells))
        values[np.searchsorted(cells, S.col.astype(np.int64) * self.size + S.row)] = S.data
        return values

    def _graph(self) -> sp.csr_matrix:
        """Return the symmetric pattern."""
        short = self._short.astype(bool)
        long = self._long.astype(bool)
        return sp.bmat([[short @ short.T, long], [long.T, None]], "csr")

    @cached_property
    def _pattern(self) -> _Pattern:
        short = self._short
        long = self._long.tocoo()
        size = self.size
        if self._lists_pairs:  # Each entry of a short column pairs with itself and those above it.
            owners = np.repeat(np.arange(short.shape[1]), np.diff(short.indptr))
            partners = np.arange(short.nnz) - short.indptr[owners] + 1
            lower = np.repeat(np.arange(short.nnz), partners)
            firsts = np.repeat(partners.cumsum() - partners, partners)
            higher = lower - np.arange(len(lower)) + firsts
            rows = short.indices[higher]
            columns = short.indices[lower]
        else:
            S = sp.triu(short.astype(bool) @ short.astype(bool).T, format="coo")
            rows = S.row
            columns = S.col
        count = len(rows)
        everyone = np.arange(size)
        rows = np.concatenate([rows, long.row, everyone])
        columns = np.concatenate([columns, long.col + long.shape[0], everyone])
        cells, places = np.unique(columns.astype(np.int64) * size + rows, return_inverse=True)
        columns, rows = np.divmod(cells, size)
        border = np.zeros(len(cells))
        border[places[count:-size]] = long.data
        starts = np.searchsorted(columns, np.arange(size + 1))
        products = None
        if self._lists_pairs:
            terms = short.data[lower] * short.data[higher], (places[:count], owners[lower])
            products = sp.csr_matrix(terms, (len(cells), short.shape[1]))
        upper = sp.csc_matrix((border, rows, starts), (size, size))
        return _Pattern(upper, columns, places[-size:], cells, products)


class _Bordered(Factor):
    def __init__(
        self, normal: SparseNormal, values: np.ndarray, ridge: Tensor, mask: np.ndarray | None
    ) -> None:
        self.A = normal.A.wide
        self.ridge = ridge
        self._values = values
        self._normal = normal
        self._mask = mask

    def solve(self, r: Tensor) -> Tensor:
        solver = self._normal.solver(self._values)
        m = len(self.ridge)
        sides = np.zeros((r.numel() // m, self._normal.size))
        sides[:, :m] = r.cpu().numpy() if self._mask is None else r.cpu().numpy() * self._mask
        y = np.stack([solver.solve(side)[:m] for side in sides])
        return torch.from_numpy(y).view(r.shape).to(r.device)
