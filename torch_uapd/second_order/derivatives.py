"""Jacobians and Hessians of a batch of independent problems, by autograd or by differences.

x has a row for each problem. One backward pass gives one row of every problem's Jacobian.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from ..common.devices import Array
from ..common.layout import Layout

AGREEMENT = 0.1  # Autograd's derivative is right if differences match it to this fraction.
_ENTRIES = 2**21  # Backward passes are batched until their temporaries have this many entries.
_FEWEST_BATCHED = 16  # If fewer fit, their arithmetic outweighs what a batch would save.
_MOST_LOOPED = 3  # Setting up a batch takes as long as so many small passes.


def vjp(outputs: Tensor, x: Tensor, weights: Tensor, create_graph: bool = False) -> Tensor:
    """Return the gradient of ⟨weights, outputs⟩ in x, and keep the graph."""
    if not outputs.requires_grad:
        return torch.zeros_like(x)
    (gradient,) = torch.autograd.grad(
        outputs, x, weights, retain_graph=True, create_graph=create_graph, allow_unused=True
    )
    return torch.zeros_like(x) if gradient is None else gradient


def joined_vjp(
    outputs: Tensor, layout: Layout, weights: Tensor | None = None, create_graph: bool = False
) -> Tensor:
    """Return that gradient in all the layout's parameters, as one vector, and keep the graph."""
    if not outputs.requires_grad:
        return layout.joined([None] * len(layout.params))
    gradients = torch.autograd.grad(
        outputs, layout.params, weights, True, create_graph=create_graph, allow_unused=True
    )
    return layout.joined(gradients)


def joined_products(outputs: Tensor, layout: Layout, probes: Tensor) -> Tensor:
    """Return probes @ J, where J is the outputs' Jacobian. A gradient's is the Hessian."""
    product = functools.partial(joined_vjp, outputs, layout)
    return batched(product, probes, lambda: pass_entries(outputs))


def joined_images(outputs: Tensor, layout: Layout, moves: Tensor) -> Tensor:
    """Return J times each move, from one backward pass each, however many outputs there are.

    Jᵀu is linear in u, so the gradient of ⟨move, Jᵀu⟩ in u is J times that move.
    """
    weights = torch.ones_like(outputs, requires_grad=True)
    with torch.enable_grad():
        pull = joined_vjp(outputs, layout, weights, create_graph=True)
    return batched(functools.partial(vjp, pull, weights), moves, lambda: pass_entries(pull))


def jacobians(outputs: Tensor, x: Tensor, problems: Tensor, pass_entries: int) -> Tensor:
    """Return the Jacobians of these problems' rows of `outputs`. A gradient's is the Hessian.

    `pass_entries` is about the size of the temporaries of one backward pass.
    """
    rows = outputs.shape[1]
    if not outputs.requires_grad:
        return x.new_zeros(len(problems), rows, x.shape[1])
    identity = torch.eye(rows, dtype=outputs.dtype, device=outputs.device)
    probes = identity[:, None].expand(-1, *outputs.shape)
    chosen = slice(None) if len(problems) == len(x) else problems

    def product(probe: Tensor) -> Tensor:
        return vjp(outputs, x, probe)[chosen]

    return batched(product, probes, lambda: pass_entries).transpose(0, 1).contiguous()


def batched(
    product: Callable[[Tensor], Tensor], probes: Tensor, pass_entries: Callable[[], int]
) -> Tensor:
    """Stack the results of a backward pass for each probe, and run them together if that pays."""
    count = len(probes)
    if count > _MOST_LOOPED:
        together = _ENTRIES // max(pass_entries(), 1)
        if together >= min(count, _FEWEST_BATCHED):
            with contextlib.suppress(RuntimeError):  # Not every operation can be batched.
                return torch.vmap(product, chunk_size=together if together < count else None)(
                    probes
                )
    return torch.stack([product(probe) for probe in probes])


@functools.lru_cache(maxsize=4)
def random_vector(size: int) -> Array:
    """Return the same numbers in every run, of either sign and from 0.5 to 1.5 in size."""
    noise = np.random.default_rng(0).uniform(-1, 1, size)
    return noise + np.copysign(0.5, noise)


def hessians_by_differences(
    gradient_at: Callable[[Array], Array], x: Array, moves: Array, problems: np.ndarray
) -> Array:
    """Return these problems' Hessians, from the change of the gradient as each entry moves."""
    gradient = gradient_at(x)[problems]
    columns = []
    for entry in range(x.shape[1]):
        moved = x.copy()
        moved[:, entry] += moves[:, entry]
        change = gradient_at(moved)[problems] - gradient
        step = moves[problems, entry, None]
        columns.append(change / np.where(step == 0, np.inf, step))  # Bounds may fix an entry.
    hessians = np.stack(columns, 2)
    return (hessians + hessians.swapaxes(1, 2)) / 2


def pass_entries(outputs: Tensor, first: Tensor | None = None) -> int:
    """Return about how many entries the operations from `first` to `outputs` take to reverse."""
    entries = 0
    for node in _nodes(outputs, first):
        entries += sum(torch.Size(output.shape).numel() for output in node._input_metadata)
        if node.name() == "BmmBackward0":  # Batched passes each get a copy of its operands.
            operands = node._saved_self, node._saved_mat2
            entries += sum(operand.numel() for operand in operands if operand is not None)
    return entries


def has_custom_backward(outputs: Tensor, first: Tensor | None = None) -> bool:
    """Whether they pass through an `autograd.Function`, which may lack a second derivative."""
    return any(isinstance(node, BackwardCFunction) for node in _nodes(outputs, first))


def has_cudnn_rnn(outputs: Tensor, first: Tensor) -> bool:
    return any(node.name().startswith("CudnnRnn") for node in _nodes(outputs, first))


def _nodes(outputs: Tensor, first: Tensor | None) -> Iterator[Any]:
    """Yield the nodes of the outputs' graph that were made after that of `first`."""
    earliest = 0 if first is None or first.grad_fn is None else first.grad_fn._sequence_nr()
    pending: list[Any] = [outputs.grad_fn]
    seen = set()
    while pending:
        node = pending.pop()
        if node is None or node in seen or node._sequence_nr() < earliest:
            continue
        seen.add(node)
        pending += [earlier for earlier, _ in node.next_functions]
        if not hasattr(node, "variable"):  # That is a leaf.
            yield node
