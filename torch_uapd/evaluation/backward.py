"""The backward pass that the optimizer makes for a closure that has made none."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import Any

import torch.distributed as dist
from torch import Tensor
from torch.autograd.function import BackwardCFunction


def backward(loss: Tensor, params: Collection[Tensor]) -> None:
    """Fill the `.grad` of these tensors, and leave that of every other as it is."""
    nodes = list(_graph(loss))
    leaves = [loss] if loss.is_leaf else [n.variable for n in nodes if hasattr(n, "variable")]
    if not (others := {leaf: leaf.grad for leaf in set(leaves).difference(params)}):
        loss.backward()
        return
    # DDP waits for all of its parameters, and a reentrant checkpoint hides some from the graph.
    is_parallel = dist.is_available() and dist.is_initialized()
    if not (is_parallel or any(isinstance(node, BackwardCFunction) for node in nodes)):
        loss.backward(inputs=list(params))
        return
    try:
        for leaf in others:
            leaf.grad = None
        loss.backward()
    finally:
        for leaf, grad in others.items():
            leaf.grad = grad


def _graph(loss: Tensor) -> Iterator[Any]:
    seen: set[Any] = {None}
    waiting = [loss.grad_fn]
    while waiting:
        if (node := waiting.pop()) not in seen:
            seen.add(node)
            waiting += [child for child, _ in node.next_functions]  # type: ignore[union-attr]
            yield node
