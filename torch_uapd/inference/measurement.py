"""The derivatives of a fit at its parameters, in float64 on the CPU."""

from __future__ import annotations

import torch
from torch import Tensor

from ..common import devices
from ..common.layout import Layout
from ..prox.arguments import FLOAT64
from ..second_order.derivatives import (
    has_custom_backward,
    joined_images,
    joined_products,
    joined_vjp,
)


class FitDerivatives:
    """Of a vector of values, such as the observations' losses, in the parameters."""

    def __init__(self, values: Tensor, layout: Layout) -> None:
        self.values = to_host(values)
        self._tracked = values
        self._layout = layout

    @property
    def has_custom_backward(self) -> bool:
        return has_custom_backward(self._tracked)

    def gradient(self, weights: Tensor) -> Tensor:
        own = devices.like(weights, self._tracked)
        return to_host(joined_vjp(self._tracked, self._layout, own))

    def hessian(self, weights: Tensor) -> Tensor:
        """Return that of the weighted sum, from one backward pass for each parameter."""
        own = devices.like(weights, self._tracked)
        gradient = joined_vjp(self._tracked, self._layout, own, create_graph=True)
        hessian = to_host(joined_products(gradient, self._layout, self._identity()))
        return (hessian + hessian.T) / 2

    def jacobian(self) -> Tensor:
        """Return it from one backward pass for each parameter, however many values there are."""
        return to_host(joined_images(self._tracked, self._layout, self._identity())).T

    def _identity(self) -> Tensor:
        return torch.ones_like(self._layout.read()).diag()


def to_host(tensor: Tensor) -> Tensor:
    return devices.like(tensor.detach(), FLOAT64)
