"""The backward pass that the optimizer makes for a closure that has made none."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import torch.distributed as dist
from torch import Tensor
from torch.autograd.function import BackwardCFunction


def backward(loss: Tensor, params: Collection[Tensor]) -> None:
    """Fill the `.grad` of these tensors, and leave that of every other as it is."""
    others = leaves([loss]).difference(params)
    if not others:
        loss.backward()
        return
    # DDP waits for all of its parameters, and a reentrant checkpoint hides some from the graph.
    is_parallel = dist.is_available() and dist.is_initialized()
    if not (is_parallel or any(isinstance(node, BackwardCFunction) for node in _graph([loss]))):
        loss.backward(inputs=list(params))
        return
    with gradients_set_aside(others):
        loss.backward()


def leaves(outputs: Sequence[Tensor]) -> set[Tensor]:
    """Return the tensors whose `.grad` a backward pass from these would fill."""
    found = {node.variable for node in _graph(outputs) if hasattr(node, "variable")}
    return found | {output for output in outputs if output.is_leaf}


@contextlib.contextmanager
def gradients_set_aside(tensors: Collection[Tensor]) -> Iterator[list[Tensor | None]]:
    """Yield each `.grad`, which is cleared for now and restored at the end."""
    before = [tensor.grad for tensor in tensors]
    try:
        for tensor in tensors:
            tensor.grad = None
        yield before
    finally:
        for tensor, gradient in zip(tensors, before, strict=True):
            tensor.grad = gradient


def _graph(outputs: Sequence[Tensor]) -> Iterator[Any]:
    seen: set[Any] = {None}
    waiting = [output.grad_fn for output in outputs]
    while waiting:
        node = waiting.pop()
        if node not in seen:
            seen.add(node)
            waiting += [child for child, _ in node.next_functions]  # type: ignore[union-attr]
            yield node
