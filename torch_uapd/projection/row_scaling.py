"""The rows' norms in a metric, which scale the dual step and the measures of violation."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from ..constraints.operators import largest_eigenvalue
from ..constraints.system import System
from .geometry import root_of_dot

_POWER_STEPS = 12  # A rough ‖A‖² is enough, and each step costs two products with A.
_NORM_MARGIN = 1.2  # The power method approaches ‖A‖² from below.


class RowScaling:
    def __init__(self, system: System, T: Tensor | None, is_normalised: bool) -> None:
        """`is_normalised` says whether dual steps treat each row as if it had unit norm."""
        self._system = system
        self._T = T
        self._is_normalised = is_normalised

    @cached_property
    def unit_weights(self) -> Tensor:
        """1/‖row‖² for each row."""
        return self._system.row_weights(self._T)

    @cached_property
    def W(self) -> Tensor:
        """The weight of each row in the dual step."""
        return self.unit_weights if self._is_normalised else torch.ones_like(self._system.lb)

    @cached_property
    def squared_norm(self) -> float:
        """An upper estimate of ‖A‖², with the rows weighted by W."""
        system = self._system
        root = self.W.sqrt()
        T = 1.0 if self._T is None else self._T[system.columns]

        def gram(y: Tensor) -> Tensor:
            return system.A.apply(system.A.adjoint(y * root) * T) * root

        return _NORM_MARGIN * max(1.0, largest_eigenvalue(gram, root, _POWER_STEPS))

    def norm(self, image: Tensor) -> float:
        """Return the weighted norm of a vector with one entry for each row."""
        return root_of_dot(image, self.W * image)

    def violation(self, x: Tensor) -> float:
        """Return the weighted norm of the hard rows' violations."""
        return self.norm(self._system.violation(self._system.apply(x)))

    def dual_residual(self, x: Tensor, lam: Tensor, omega: float) -> float:
        """Return the violation. For a soft row it is the change of λ in a dual step, over ω."""
        system = self._system
        Ax = self._system.apply(x)
        violation = system.violation(Ax)
        if system.penalty is not None and omega:
            sigma = omega * self.W
            change = (system.ascend(lam, Ax, sigma) - lam) / sigma
            violation = change.where(system.penalty.isfinite(), violation)
        return self.norm(violation)
