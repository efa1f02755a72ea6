"""The batch at one point for each problem: its values, and its derivatives with their graph."""

from __future__ import annotations

import functools

import numpy as np
import torch
from torch import Tensor

from ..common import roundoff
from ..common.devices import Array
from ..second_order import derivatives
from ..second_order.derivatives import random_vector, vjp
from ..second_order.model import Mask, largest, positive_or
from .batch import Batch


class BatchPoint:
    """The gradient is that of the loss plus the multipliers times the functions' rows.

    Attributes:
        leaf: x, as the tensor that the graphs start from.
        tracked_loss, tracked_functions, tracked_gradient: Tensors with those graphs.
    """

    def __init__(self, batch: Batch, x: Array, multipliers: Array | Tensor) -> None:
        self.batch = batch
        self.x = x
        tracked = multipliers if isinstance(multipliers, Tensor) else torch.from_numpy(multipliers)
        self.multipliers: Array = tracked.numpy(force=True)
        self.leaf = torch.from_numpy(x).requires_grad_()
        self._first = self.leaf.clone()  # The user's functions may write to their argument.
        loss, functions = batch.evaluate(self._first)
        self._lagrangian = loss
        if functions.shape[1]:
            self._lagrangian = loss + (functions * tracked[:, batch.first_function_row :]).sum(1)
        self.tracked_loss = loss
        self.tracked_functions = functions
        self.tracked_gradient = vjp(self._lagrangian, self.leaf, torch.ones_like(loss), True)

        self.loss: Array = loss.numpy(force=True)
        self.gradient: Array = self.tracked_gradient.numpy(force=True)
        self.values: Array = np.concatenate([batch.products(x), functions.numpy(force=True)], 1)
        _, l1, rows = batch.limits
        self.objective: Array = self.loss + rows.cost(self.values) + (l1.cost(x) if l1 else 0.0)
        total = self.objective + self.gradient.sum(1) + self.values.sum(1)
        self.is_finite: Mask = np.isfinite(total)

    @functools.cached_property
    def direction(self) -> Array:
        """A random move of about the size of each entry, or of the largest if it is zero."""
        size = abs(self.x)
        return random_vector(size.shape[1]) * positive_or(size, positive_or(largest(size), 1.0))

    @functools.cached_property
    def pass_entries(self) -> int:
        return derivatives.pass_entries(self.tracked_gradient, self._first)

    def has_second_derivative(self) -> bool:
        """Whether autograd's Hessian exists and is whole."""
        try:
            self.hessian_times(self.direction)
        except RuntimeError:
            return False
        return not self.omits_second_derivative()

    def omits_second_derivative(self) -> bool:
        """Whether a user's `autograd.Function` silently leaves its part out of the Hessian."""
        if not derivatives.has_custom_backward(self._lagrangian, self._first):
            return False
        step = roundoff.central_step(self.batch.eps)
        expected = self.gradient_change(step * self.direction) / step
        error = self.effect(self.hessian_times(self.direction) - expected)
        noise = step * (self.effect(self.gradient) + abs(self.loss))
        return bool((error > derivatives.AGREEMENT * self.effect(expected) + noise).any())

    def effect(self, slopes: Array) -> Array:
        """Return the largest change of a loss with these slopes, along an entry of `direction`."""
        return largest(abs(slopes * self.direction))[:, 0]

    def pull_back(self, outputs: Tensor, weights: Array) -> Array:
        """Return the gradient of ⟨weights, outputs⟩ in x."""
        return vjp(outputs, self.leaf, torch.from_numpy(weights)).numpy()

    def hessian_times(self, vectors: Array) -> Array:
        return self.pull_back(self.tracked_gradient, vectors)

    def gradient_at(self, x: Array) -> Array:
        return BatchPoint(self.batch, x, self.multipliers).gradient

    def gradient_change(self, move: Array) -> Array:
        """Return half the change of the gradient from x − move to x + move."""
        return (self.gradient_at(self.x + move) - self.gradient_at(self.x - move)) / 2
