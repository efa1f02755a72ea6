"""The exact v step for sparse inequalities with no prox term, such as orderings.

It is a projected Newton method on the dual: guess the active rows, solve them as equalities, and
repeat. That runs on the CPU, in NumPy, so no iteration waits for the device. It keeps the rows
sparse, which DAQP cannot.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import qdldl
import scipy.sparse as sp
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..common import devices
from ..common.devices import Array
from ..constraints.factors.base import LEAST_DAMPING
from ..constraints.operators import Matrix
from ..constraints.system import System
from .dual_newton import ACCEPTED_ERROR
from .entrywise import OverlappingRows
from .geometry import Geometry
from .projector import ProxResult

_MAX_ITERATIONS = 30  # A guess of the active rows that has not settled by then is likely to cycle.
_MAX_HALVINGS = 12  # of a step that lowers the dual. A shorter one would change almost nothing.
# The method gains by saving dispatches and waits, which matters only while its arithmetic is cheap.
_MAX_PRODUCT_COST = 2**18  # the multiplications in A v
_MAX_FACTOR_COST = 2e7  # those in a factorisation, which each iteration repeats
_MAX_PER_COLUMN = 4  # With more entries in a column, the method often fails.


def is_suitable(system: System) -> bool:
    """Whether the rows are hard, sparse, cheap to factor, and few enough to be independent."""
    A = system.A
    assert isinstance(A, Matrix)
    is_small = A.product_cost <= _MAX_PRODUCT_COST and system.normal.cost <= _MAX_FACTOR_COST
    if not (is_small and system.penalty is None and A.shape[0] <= A.shape[1]):
        return False
    return bool(np.bincount(system.host_matrix.indices).max(initial=0) <= _MAX_PER_COLUMN)


class _Iterate(NamedTuple):
    u: Array
    v: Array
    bounds: Array  # the active ones, and zero for the other rows
    square: float  # of v's norm

    @property
    def dual(self) -> float:
        """The dual function, up to a constant."""
        return -self.square / 2 - float(self.u.dot(self.bounds))


class ActiveSetOnHost(OverlappingRows):
    """It is slow on ill-conditioned rows. The base class solves the steps that it does not."""

    def __init__(self, system: System, geometry: Geometry) -> None:
        super().__init__(system, geometry)
        self._rows = system.host_matrix
        T = self.geometry.T
        self._columns = self._rows.T
        self._T = np.ones(self.A.shape[1]) if T is None else devices.on_host(T)
        self._equations = _MaskedGram(self._rows.multiply(self._T) @ self._columns)

    def _solve(self, z: Tensor, guess: Tensor, tau: float, near: Tensor) -> ProxResult:
        start, u = np.split(torch.cat([z, guess]).numpy(force=True), [len(z)])
        found = self._iterate(start, u)
        if found is None:
            return super()._solve(z, guess, tau, near)
        v, lam = (devices.from_host(part, z) for part in found)
        return ProxResult(v, lam, v)

    @np.errstate(all="ignore")
    def _iterate(self, z: Array, u: Array) -> tuple[Array, Array] | None:
        """Return v and u, from a guess of u."""
        lb, ub, _ = self.system.arrays
        squares = self._equations.diagonal
        last = math.inf
        is_equality = lb == ub

        def at(u: Array) -> _Iterate:
            v = z - self._T * (self._columns @ u)
            bounds = np.where(u > 0, ub, np.where(u < 0, lb, 0.0))
            return _Iterate(u, v, bounds, float(v.dot(v / self._T)))

        now = at(u)
        for _ in range(_MAX_ITERATIONS):
            u = now.u
            values = self._rows @ now.v
            excess = values - np.where(u != 0, now.bounds, values.clip(lb, ub))
            error = math.sqrt(excess.dot(excess / squares) / (now.square or math.ulp(0)))
            is_stuck = error > last / 2
            if error <= ACCEPTED_ERROR and (is_stuck or error <= self._target_error):
                return now.v, u
            if is_stuck and error <= self._accepted_error:
                return None  # Rounded rows conflict, and need relaxing.
            side = np.where(u != 0, u, excess)
            step = self._equations.solve(is_equality | (side != 0), excess)
            last = error
            # A multiplier that would change its sign stops at zero. That can lower the dual.
            for halvings in range(_MAX_HALVINGS):
                goal = u + step / 2**halvings
                crosses = (goal * side < 0) & ~is_equality
                new = at(np.where(crosses, 0.0, goal))
                if new.dual > now.dual or not crosses.any():
                    break
            now = new
        return None


class _MaskedGram:
    """Solves with some of the rows and columns of A T Aᵀ. QDLDL analyses the pattern once."""

    def __init__(self, gram: sp.csr_array) -> None:
        diagonal = gram.diagonal()
        self.diagonal = np.where(diagonal > 0, diagonal, 1.0)  # A row may be empty.
        self._upper = sp.csc_matrix(
            sp.triu(gram, 1) + sp.diags(self.diagonal * (1 + LEAST_DAMPING))
        )
        self._values = self._upper.data
        self._rows = self._upper.indices
        self._columns = np.repeat(np.arange(len(diagonal)), np.diff(self._upper.indptr))
        self._solver = qdldl.Solver(self._upper, upper=True)

    def solve(self, mask: NDArray[np.bool_], right: Array) -> Array:
        """Return the solution on the rows of this mask, and zeros for the others."""
        is_kept = (mask[self._rows] & mask[self._columns]) | (self._rows == self._columns)
        self._upper.data = self._values * is_kept
        self._solver.update(self._upper, upper=True)
        return self._solver.solve(right * mask)
