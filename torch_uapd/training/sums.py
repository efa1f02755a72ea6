"""Sums over the entries of many tensors, which are read from the device together."""

from __future__ import annotations

from collections.abc import Sequence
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
        self._sharded = [s.param if s.is_sharded and not s.is_gathered else None for s in steps]
        self.slots: Sequence[Tensor] = ()
        if steps:
            dtype = torch.float64 if any(s.dtype is torch.float64 for s in steps) else torch.float32
            self._table = torch.zeros(len(steps), *shape, dtype=dtype, device=steps[0].param.device)
            self.slots = self._table.unbind()

    def read(self) -> list[Any]:
        return shards.totals(self._table, self._sharded) if self.slots else []


def put_square(slot: Tensor, tensor: Tensor) -> None:
    """Write the sum of the tensor's squares to the slot."""
    flat = tensor if tensor.ndim == 1 else tensor.flatten()
    if flat.dtype is slot.dtype:
        torch.dot(flat, flat, out=slot)
    else:
        slot.copy_(flat.dot(flat))
