"""The terms that constraints add to a loss, and a record of which ones have been differentiated."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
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

    def __init__(self, params: Sequence[Tensor] | None) -> None:
        self.params = params  # those whose `.grad` shows if batches were discarded, if any do
        self._last_pass = -1  # the backward pass that used a term last
        self._offered: set[str] = set()  # the constraints that have returned a term
        self._used: dict[str, list[Array]] = {}  # the values whose terms are in the gradient

    def of_a_batch(self, name: str, values: Tensor, pull: Tensor | float, record: Array) -> Tensor:
        """Return a zero whose gradient by the values is the pull, scaled as the loss is."""

        def backward(weight: Tensor) -> Tensor:
            # No gradient of this pass has reached the parameters that the values depend on yet.
            this_pass = torch._C._current_graph_task_id()
            if this_pass != self._last_pass:
                self._drop_if_discarded()
            self._last_pass = this_pass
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
        used = self._used
        offered = self._offered
        self.forget()
        if unused := offered.difference(used, optional):
            raise RuntimeError(_NOT_ADDED.format(min(unused)))
        return used

    def forget(self) -> None:
        self._used = {}
        self._offered = set()

    def drop_gradients(self) -> None:
        """Forget the terms of gradients that are being discarded. Others may yet be added."""
        self._offered -= self._used.keys()
        self._used = {}

    def _drop_if_discarded(self) -> None:
        """Notice gradients that were discarded without the optimizer, as by `model.zero_grad`."""
        if self._used and self.params and not any(map(_has_gradient, self.params)):
            self.drop_gradients()


def gradients_of(terms: Sequence[Tensor], params: Sequence[Tensor]) -> Sequence[Tensor | None]:
    """Differentiate the terms of constraint functions, and leave every `.grad` as it is."""
    gradients = torch.autograd.grad(terms, params, allow_unused=True)
    if any(gradient is None for gradient in gradients) and _has_reentrant_checkpoint(terms):
        raise RuntimeError(
            "A constraint's function runs through torch.utils.checkpoint with use_reentrant=True, "
            "which hides the parameters from its gradient. Pass use_reentrant=False."
        )
    return gradients


def _has_reentrant_checkpoint(terms: Sequence[Tensor]) -> bool:
    waiting = [term.grad_fn for term in terms]
    seen = set()
    while waiting:
        node = waiting.pop()
        if node is None or node in seen:
            continue
        if node.name() == "CheckpointFunctionBackward":
            return True
        seen.add(node)
        waiting += (earlier for earlier, _ in node.next_functions)
    return False


def _has_gradient(param: Tensor) -> bool:
    grad = param.grad
    return grad is not None and bool((grad._values() if grad.is_sparse else grad).any())


class _Zero(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, backward: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.gradient_for = backward
        return values.new_zeros(())

    @staticmethod
    def backward(ctx: Any, *weights: Tensor) -> tuple[Tensor, None]:
        return ctx.gradient_for(weights[0]), None
