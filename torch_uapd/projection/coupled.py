"""The exact v step for rows on entries that a prox couples, such as a simplex's."""

from __future__ import annotations

import torch
from torch import Tensor

from ..common import deadline, devices
from ..constraints.factors import Factor, of_gram
from ..constraints.system import System
from .dual_newton import DualNewton
from .geometry import Geometry

# The rows are taken as dense, and each iteration applies the prox's derivative to all of them.
MAX_ROWS, MAX_ENTRIES = 512, 2**18


class Coupled(DualNewton):
    """The Jacobian is stored as J Aᵀ, with the move of v for each row's multiplier."""

    _max_iterations = 100  # There is no barrier method to turn to.

    def __init__(self, system: System, geometry: Geometry) -> None:
        super().__init__(system, geometry)
        self._row_moves = self.geometry.raised(
            devices.like(self.A.entries.to_dense(), self.system.lb)
        )

    def _least_damping(self, error: float, z: Tensor) -> float:
        """Where the Jacobian is zero, this makes a Newton step move z by about its own size."""
        return error / (self.geometry.norm(z) + error)

    def _acceptable_error(self, z: Tensor, jacobian: Tensor, size: float) -> float:
        return super()._acceptable_error(z, torch.ones_like(z), size)  # Any entry may be free.

    def _jacobian(self, z: Tensor, v: Tensor, tau: float) -> Tensor:
        return self.geometry.derivative(z, v, tau, self._row_moves)

    def _move(self, jacobian: Tensor, u: Tensor) -> Tensor:
        return u @ jacobian

    def _factor(self, jacobian: Tensor, rows: Tensor, damping: float) -> Factor:
        deadline.check()
        return of_gram(self.A, self.A.apply(jacobian.T), self._row_squares * damping, rows)
