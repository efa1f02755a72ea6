"""Sums over the entries of many tensors, in few calls and with one read from the device."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..common import shards
from .tensor_step import TensorStep


class Sums:
    """Has a slot of this shape for each step's tensor.

    The slots are made first. Small results that outlive the large temporaries around them would
    fragment the heap, and could double the peak memory.
    """

    def __init__(self, steps: Sequence[TensorStep], shape: tuple[int, ...] = ()) -> None:
        self._sharded = [
            step.param if step.is_sharded and not step.is_gathered else None for step in steps
        ]
        dtype = (
            torch.float64 if any(step.dtype is torch.float64 for step in steps) else torch.float32
        )
        self.slots = torch.zeros(len(steps), *shape, dtype=dtype, device=steps[0].param.device)

    def read(self) -> list[Any]:
        """Return the slots, added up over all ranks."""
        return shards.totals(self.slots, self._sharded)


def squares(steps: Sequence[TensorStep], batches: Iterable[list[Tensor]]) -> list[float]:
    """Return the sum of each tensor's squares, over all ranks. There is a tensor for each step."""
    sums = Sums(steps)
    done = 0
    for batch in batches:
        found = dots(batch, batch) if batch[0].is_cpu else _norms(batch, 2).square()
        sums.slots[done : done + len(batch)] = found
        done += len(batch)
    return sums.read()


def dots(firsts: Sequence[Tensor], seconds: Sequence[Tensor]) -> Tensor:
    """Return the inner product of each pair, as a vector."""
    if firsts[0].is_cpu:
        return torch.stack(list(map(_dot, firsts, seconds)))
    # PyTorch has a fused norm but no fused sum, so use Σp = 2‖max(p, 0)‖₁ − ‖p‖₁.
    products = torch._foreach_mul(list(firsts), list(seconds))
    absolute = _norms(products, 1)
    torch._foreach_clamp_min_(products, 0)
    return 2 * _norms(products, 1) - absolute


def add_measurements(steps: Sequence[TensorStep], columns: Sequence[Tensor]) -> None:
    """Add to each step's measurement its entry of each column."""
    rows = torch.stack(list(columns), dim=1).unbind()
    torch._foreach_add_([step.measurement for step in steps], rows)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return a.dot(b) if a.ndim == 1 else a.flatten().dot(b.flatten())


def _norms(tensors: Sequence[Tensor], order: int) -> Tensor:
    return torch.stack(torch._foreach_norm(list(tensors), order))
