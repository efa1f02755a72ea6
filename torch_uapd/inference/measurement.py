"""The derivatives of a fit at its parameters, in float64 on the CPU."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..common import devices
from ..common.layout import Layout
from ..prox.arguments import FLOAT64
from ..second_order.derivatives import batched, has_custom_backward, joined_vjp, pass_entries, vjp


class Derivatives:
    """Of a vector of values, such as the observations' losses, in the parameters."""

    def __init__(self, values: Tensor, layout: Layout) -> None:
        self.values = to_host(values)
        self._tracked = values
        self._layout = layout

    @property
    def has_custom_backward(self) -> bool:
        return has_custom_backward(self._tracked)

    def gradient(self, weights: Tensor) -> Tensor:
        return to_host(self._pull_back(self._tracked, devices.like(weights, self._tracked)))

    def hessian(self, weights: Tensor) -> Tensor:
        """Return that of the weighted sum, from one backward pass for each parameter."""
        own = devices.like(weights, self._tracked)
        gradient = self._pull_back(self._tracked, own, create_graph=True)
        hessian = _rows(lambda probe: self._pull_back(gradient, probe), gradient)
        return (hessian + hessian.T) / 2

    def jacobian(self) -> Tensor:
        """Return it from one backward pass for each parameter, however many values there are.

        The gradient of the weighted sum is linear in the weights, and its slopes are the columns.
        """
        weights = torch.ones_like(self._tracked, requires_grad=True)
        gradient = self._pull_back(self._tracked, weights, create_graph=True)
        return _rows(lambda probe: vjp(gradient, weights, probe), gradient).T

    def _pull_back(self, outputs: Tensor, weights: Tensor, create_graph: bool = False) -> Tensor:
        if not outputs.requires_grad:
            return self._layout.joined([None] * len(self._layout.params))
        return joined_vjp(outputs, self._layout, weights, create_graph)


def to_host(tensor: Tensor) -> Tensor:
    return devices.like(tensor.detach(), FLOAT64)


def _rows(product: Callable[[Tensor], Tensor], gradient: Tensor) -> Tensor:
    identity = torch.eye(len(gradient), dtype=gradient.dtype, device=gradient.device)
    return to_host(batched(product, identity, lambda: pass_entries(gradient)))
