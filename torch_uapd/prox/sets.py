"""Norm balls and the semidefinite cone."""

from __future__ import annotations

from abc import abstractmethod
from typing import ClassVar

import torch
from torch import Tensor

from ..common import devices
from .arguments import Values, as_tensor, check_center, check_scalar_weight, scalar
from .base import Prox
from .derivatives import across_and_along, along_face
from .simplex import project_simplex


class _Ball(Prox):
    center: Values = None
    _order: ClassVar[int]  # of the norm

    def __init__(self, radius: Values = 1.0, center: Values = None) -> None:
        self.radius = radius
        if center is not None:
            self.center = center
        self._check(None)

    def value(self, x: Tensor) -> float:
        return 0.0

    def prox(self, z: Tensor, step: float) -> Tensor:
        # Both results are computed, because a branch would wait for the device.
        offset = self._offset(z)
        radius = scalar(self.radius, z)
        norm = torch.linalg.vector_norm(offset, self._order)
        nearest = self._onto_sphere(offset, radius, norm)
        nearest = nearest if self.center is None else as_tensor(self.center, z) + nearest
        return z.where(norm <= radius, nearest)

    @abstractmethod
    def _onto_sphere(self, z: Tensor, radius: Tensor, norm: Tensor) -> Tensor:
        """Return the nearest point of the ball around zero, for a z outside it with this norm."""

    def _offset(self, x: Tensor) -> Tensor:
        return x if self.center is None else x - as_tensor(self.center, x)

    def _check(self, x: Tensor | None) -> None:
        check_scalar_weight(self, "radius", x)
        check_center(self, x)


class L1Ball(_Ball):
    """The set ‖x − center‖₁ ≤ radius, over the whole tensor."""

    _order = 1

    def _onto_sphere(self, z: Tensor, radius: Tensor, norm: Tensor) -> Tensor:
        return project_simplex(z.abs().flatten(), radius).reshape(z.shape) * z.sign()

    def _derivative(self, z: Tensor, v: Tensor, step: float, directions: Tensor) -> Tensor:
        if v.equal(z):
            return directions
        side = self._offset(v).sign()
        return along_face(directions, side.abs(), side)


class L2Ball(_Ball):
    """The set ‖x − center‖₂ ≤ radius, over the whole tensor."""

    _order = 2

    def _onto_sphere(self, z: Tensor, radius: Tensor, norm: Tensor) -> Tensor:
        return z * (radius / norm)

    def _derivative(self, z: Tensor, v: Tensor, step: float, directions: Tensor) -> Tensor:
        if v.equal(z):
            return directions
        shrink = scalar(self.radius, z) / torch.linalg.vector_norm(offset := self._offset(z))
        return across_and_along(directions, offset, shrink, 0 * shrink)


class PSDCone(Prox):
    """The symmetric positive semidefinite matrices, in the last two dimensions."""

    def value(self, x: Tensor) -> float:
        return 0.0

    def prox(self, z: Tensor, step: float) -> Tensor:
        z = (z + z.mT) / 2
        if not z.isfinite().all():  # The eigendecomposition would raise.
            return z
        eigenvalues, U = (part.to(z) for part in torch.linalg.eigh(devices.hosted(z)))
        v = (U * eigenvalues.clamp(min=0).unsqueeze(-2)) @ U.mT
        return (v + v.mT) / 2  # The product is symmetric only up to rounding.

    def _check(self, x: Tensor) -> None:
        if x.ndim < 2 or x.shape[-2] != x.shape[-1]:
            raise ValueError(
                f"PSDCone needs a square matrix but the parameter has shape {tuple(x.shape)}. "
                "Put the square matrices in a parameter group of their own."
            )
