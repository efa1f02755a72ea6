"""What the kinds of factorisation have in common. All of them work in float64."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

from torch import Tensor

from ..operators import Matrix

# A factorisation may hold this many numbers, and cost this many multiplications of a dense
# product: about 270 MB, and a second or two.
MAX_ENTRIES, MAX_COST = 2**25, 3e10
# Where a row's ridge is a pivot on its own, it is at least this fraction of the row's diagonal.
LEAST_PIVOT = 1e-10
# This fraction of a row's squared norm on the diagonal keeps G regular when the rows are dependent
# on the free entries.
LEAST_DAMPING = 1e-13


def limited(cost: float, entries: float) -> float:
    return cost if cost <= MAX_COST and entries <= MAX_ENTRIES else math.inf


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

    @abstractmethod
    def factor(self, weights: Tensor, ridge: Tensor, rows: Tensor | None = None) -> Factor:
        """Factor G for the rows that this mask selects, by default all. The ridge is positive."""

    def twin(self) -> Normal:
        """Return equations whose factors can be used in turn with these, at no cost."""
        return self
