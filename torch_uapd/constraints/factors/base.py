"""What the kinds of factorisation have in common. All of them work in float64."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np
import scipy.sparse as sp
from torch import Tensor

from ..operators import Matrix, Sparse

MAX_ENTRIES = 2**25  # A factorisation may hold this many numbers, which is about 270 MB.
MAX_COST = 3e10  # It may cost this many multiplications of a dense product: a second or two.
# A list of the products of each two entries in a column makes A Aᵀ faster to form. It takes up to
# 100 bytes for each, so it is made only for this many.
MAX_PAIRS = 2**21
# Where a row's ridge is a pivot on its own, it is at least this fraction of the row's diagonal.
LEAST_PIVOT = 1e-10
# This fraction of a row's squared norm on the diagonal keeps G regular when the rows are dependent
# on the free entries.
LEAST_DAMPING = 1e-13


def limited(cost: float, entries: float) -> float:
    return cost if cost <= MAX_COST and entries <= MAX_ENTRIES else math.inf


def by_column(A: Sparse) -> sp.csc_matrix:
    """Return the matrix in SciPy's form, in float64."""
    entries = A.transposed.cpu()
    parts = entries.values().double(), entries.col_indices(), entries.crow_indices()
    return sp.csc_matrix(tuple(part.numpy() for part in parts), A.shape)


def sparse_gram(A: sp.csc_matrix, weights: np.ndarray) -> sp.csc_matrix:
    """Return A diag(weights) Aᵀ."""
    values = A.data * np.repeat(weights, np.diff(A.indptr))
    return sp.csc_matrix((values, A.indices, A.indptr), A.shape) @ A.T


class Factor(ABC):
    """G = A diag(weights) Aᵀ + diag(ridge), for some of the rows."""

    A: Matrix
    ridge: Tensor  # It may be larger than was asked for.

    @abstractmethod
    def solve(self, r: Tensor) -> Tensor:
        """Return G⁻¹ r, with zeros for the other rows. Several vectors are the rows of r."""

    def normal_gram(self, moves: Tensor) -> Tensor:
        """Return the Gram matrix of the moves' components normal to the rows."""
        images = self.A.apply(moves.T).T
        return self.solve(images) @ images.T


class Normal(ABC):
    """One matrix, and what its factorisations can share."""

    cost: float  # of one, or inf if that is beyond the limits
    is_on_host = False  # whether each solve copies its vector to the CPU

    @abstractmethod
    def factor(self, weights: Tensor, ridge: Tensor, rows: Tensor | None = None) -> Factor:
        """Factor G for the rows that this mask selects, by default all. The ridge is positive."""

    def twin(self) -> Normal:
        """Return equations whose factors can be used in turn with these, at no cost."""
        return self
