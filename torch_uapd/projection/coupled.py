"""The exact v step for rows on entries that a prox couples, such as a simplex's."""

from __future__ import annotations

import torch
from torch import Tensor

from ..common import deadline
from ..constraints.factors import Factor, of_gram
from ..constraints.factors.base import LEAST_DAMPING
from ..constraints.system import System
from .dual_newton import DualNewton
from .geometry import Geometry

MAX_ROWS = 512  # Each iteration factors a dense matrix with this many rows and columns.
MAX_ENTRIES = 2**18  # of A. Each iteration applies the prox's derivative to all its rows, as dense.


class Coupled(DualNewton):
    """The Jacobian is stored as J Aᵀ, with the move of v for each row's multiplier."""

    _max_iterations = 100  # There is no barrier method to turn to.
    _first_damping_level = 1.0

    def __init__(self, system: System, geometry: Geometry) -> None:
        super().__init__(system, geometry)
        self._row_moves = self.geometry.raised(self._dense_rows)

    def _damping(self, level: float, error: float, z: Tensor) -> float:
        """Where the Jacobian is zero, a level of 1 makes a step move z by about its own size."""
        return max(LEAST_DAMPING, level * error / (self.geometry.norm(z) + error))

    def _acceptable_error(self, z: Tensor, jacobian: Tensor, size: float) -> float:
        return super()._acceptable_error(z, torch.ones_like(z), size)  # Any entry may be free.

    def _jacobian(self, z: Tensor, v: Tensor, tau: float) -> Tensor:
        return self.geometry.derivative(z, v, tau, self._row_moves)

    def _move(self, jacobian: Tensor, u: Tensor) -> Tensor:
        return u @ jacobian

    def _gram(self, jacobian: Tensor) -> Tensor:
        return self.A.apply(jacobian.T)

    def _factor(self, jacobian: Tensor, rows: Tensor, damping: float) -> Factor:
        deadline.check()
        return of_gram(self.A, self._gram(jacobian), self._row_squares * damping, rows)
