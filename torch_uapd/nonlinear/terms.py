"""The terms that constraints add to a loss, and a record of which ones have been differentiated."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Any

import torch
from torch import Tensor

from ..common.devices import Array

_NOT_ADDED = (
    "The term that enforce returned for {!r} was not part of the loss, so the constraint had no "
    "effect. Write loss = loss + constraint.enforce(values), before backward(). To only look at "
    "the values, call it under torch.no_grad()."
)


class Terms:
    """Serves the batches between two steps, or one call of a closure."""

    def __init__(self) -> None:
        self._offered: set[str] = set()  # the constraints that have returned a term
        self._used: dict[str, list[Array]] = {}  # the values whose terms are in the gradient

    def of_a_batch(self, name: str, values: Tensor, pull: Tensor | float, record: Array) -> Tensor:
        """Return a zero whose gradient by the values is the pull, scaled as the loss is."""

        def backward(weight: Tensor) -> Tensor:
            self._used.setdefault(name, []).append(record)
            return weight * pull

        self._offered.add(name)
        return _Zero.apply(values, backward)

    def of_a_closure(self, name: str, values: Tensor, pull: Tensor) -> Tensor:
        """Return a zero whose gradient by the values is the pull, even if the closure scales it.

        A line search adds the term's true value itself, and the gradient must fit that.
        """

        def backward(_: Tensor) -> Tensor:
            self._used[name] = []
            return pull

        self._offered.add(name)
        return _Zero.apply(values, backward)

    def collect(self, optional: Collection[str]) -> dict[str, list[Array]]:
        """Return and forget the values whose terms are in the gradient.

        Raise if a term is missing from it, unless its constraint is optional.
        """
        used, offered = self._used, self._offered
        self.forget()
        if unused := offered.difference(used, optional):
            raise RuntimeError(_NOT_ADDED.format(min(unused)))
        return used

    def forget(self) -> None:
        self._used, self._offered = {}, set()

    def drop_gradients(self) -> None:
        """Forget the terms of gradients that are being discarded. Others may yet be added."""
        self._offered -= self._used.keys()
        self._used = {}


class _Zero(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, backward: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.gradient_for = backward
        return values.new_zeros(())

    @staticmethod
    def backward(ctx: Any, *weights: Tensor) -> tuple[Tensor, None]:
        return ctx.gradient_for(weights[0]), None
