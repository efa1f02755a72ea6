"""Penalties that couple the entries of a tensor."""

from __future__ import annotations

from math import nan

import torch
from torch import Tensor

from ..common import devices
from .arguments import (
    Dims,
    Values,
    check_dim,
    check_scalar_weight,
    check_shape,
    check_weight,
    per_group,
    scalar,
)
from .base import Prox
from .derivatives import across_and_along

MATRIX = (-2, -1)  # the dimensions of each matrix in a batch


class SquaredL1(Prox):
    """g(x) = weight/2 · ‖x‖₁², over the whole tensor."""

    def __init__(self, weight: Values = 1.0) -> None:
        self.weight = weight
        self._check(None)

    def value(self, x: Tensor) -> Tensor:
        return scalar(self.weight, x) / 2 * (norm := x.abs().sum()) * norm

    def prox(self, z: Tensor, step: float) -> Tensor:
        if z.numel() == 0:
            return z
        # A soft threshold at θ = c‖v‖₁, the largest of c·(sum of the top k of |z|)/(1 + ck).
        # Measuring from the k = 1 candidate keeps the little that a long step leaves.
        c = step * scalar(self.weight, z)
        size = z.abs()
        origin = size.max() * (c / (1 + c))
        size = size - origin
        sums = size.flatten().sort(descending=True).values.cumsum(0)
        k = torch.arange(1, len(sums) + 1, device=z.device)
        theta = (sums * (c / (1 + c * k)) - origin / (1 + c * k)).max()
        return (size - theta).clamp(min=0) * z.sign()

    def _derivative(self, z: Tensor, v: Tensor, step: float, directions: Tensor) -> Tensor:
        c = step * scalar(self.weight, z)
        if not c:
            return directions
        side = v.sign()
        free = side.abs()
        return across_and_along(directions, side, free, 1 / (1 + c * free.sum()))

    def _check(self, x: Tensor | None) -> None:
        check_scalar_weight(self, "weight", x)


class GroupL1(Prox):
    """g(x) = Σ weight·‖group‖₂, the group lasso, with the norms taken along `dim`.

    For a linear layer's weight, ``dim=0`` removes inputs and ``dim=1`` removes outputs. A tensor
    `weight` has one entry per group: the shape of ``x.sum(dim)``, with or without ``keepdim``.
    """

    def __init__(self, weight: Values = 1.0, dim: Dims = -1) -> None:
        self.weight = weight
        self.dim = dim
        self._check(None)

    def value(self, x: Tensor) -> Tensor:
        return (per_group(self.weight, x, self.dim) * self._norms(x)).sum()

    def prox(self, z: Tensor, step: float) -> Tensor:
        return z * self._shrink(z, step)

    def _derivative(self, z: Tensor, v: Tensor, step: float, directions: Tensor) -> Tensor:
        shrink = self._shrink(z, step)
        return across_and_along(directions, z, shrink, shrink.sign(), self.dim)

    def _shrink(self, z: Tensor, step: float) -> Tensor:
        threshold = step * per_group(self.weight, z, self.dim)
        norms = self._norms(z).clamp(min=torch.finfo(z.dtype).tiny)
        return (norms - threshold).clamp(min=0) / norms

    def _norms(self, x: Tensor) -> Tensor:
        norms = torch.linalg.vector_norm(x, dim=self.dim, keepdim=True)
        if not norms.isinf().any():
            return norms
        unit = x.abs().max()  # The squares have overflowed, as they do far out on a ray.
        return torch.linalg.vector_norm(x / unit, dim=self.dim, keepdim=True) * unit

    def _check(self, x: Tensor | None) -> None:
        check_weight(self, "weight")
        check_dim(self, self.dim, x)
        if x is not None:
            check_shape(self, "weight", x, self.dim)


class NuclearNorm(Prox):
    """g(X) = weight · (sum of the singular values), which favours low rank.

    The last two dimensions are the matrix. A tensor `weight` has one entry per matrix.
    """

    def __init__(self, weight: Values = 1.0) -> None:
        self.weight = weight
        self._check(None)

    def value(self, x: Tensor) -> Tensor:
        if not x.isfinite().all():  # The SVD would raise.
            return x.new_tensor(nan)
        return (
            self._weights(x) * torch.linalg.svdvals(devices.hosted(x)).to(x).unsqueeze(-2)
        ).sum()

    def prox(self, z: Tensor, step: float) -> Tensor:
        if step == 0 or not z.isfinite().all():
            return z
        U, S, Vh = (part.to(z) for part in torch.linalg.svd(devices.hosted(z), full_matrices=False))
        return (U * (S.unsqueeze(-2) - step * self._weights(z)).clamp(min=0)) @ Vh

    def _weights(self, x: Tensor) -> Tensor:
        return per_group(self.weight, x, MATRIX)

    def _check(self, x: Tensor | None) -> None:
        check_weight(self, "weight")
        if x is None:
            return
        if x.ndim < 2:
            raise ValueError(
                f"NuclearNorm needs a matrix but the parameter has shape {tuple(x.shape)}. "
                "Put the matrices in a parameter group of their own."
            )
        check_shape(self, "weight", x, MATRIX)
