"""The record as three (name, value) pairs: the format, JSON text, and the tensors that it names.

Distributed checkpointing may flatten the record, and merge it entry by entry with that of a fresh
optimizer. When it broadcasts the record, the other ranks keep only the entries that they have. So
the outer shape must not depend on what the record holds, and the tensors are one vector of bytes.
"""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from ..common import devices

Record = dict[str, Any]

_ALIGNMENT = 16  # bytes. A view must start at a multiple of its entries' size.


def pack(record: Mapping[str, Any], device: torch.device) -> tuple[tuple[str, Any], ...]:
    """Return the pairs, which share no memory with the record."""
    parts: list[tuple[Tensor, int]] = []
    size = 0

    def reference(tensor: Tensor) -> Record:
        nonlocal size
        start = size
        size += math.ceil(tensor.nbytes / _ALIGNMENT) * _ALIGNMENT
        parts.append((tensor, start))
        dtype = str(tensor.dtype).removeprefix("torch.")
        return {"bytes": (start, start + tensor.nbytes, dtype, tensor.shape)}

    text = json.dumps(record, default=reference)
    data = torch.zeros(size, dtype=torch.uint8, device=device)
    for tensor, start in parts:
        flat = tensor.new_empty(tensor.numel())  # Only a contiguous vector has a view as bytes.
        flat.view(tensor.shape).copy_(tensor.detach())
        data[start : start + tensor.nbytes] = flat.view(torch.uint8)
    return ("format", record["format"]), ("text", text), ("tensors", (data,))


def unpack(pairs: Iterable[Any]) -> Record:
    """Return the record, in which tuples have become lists. Its tensors are not copies."""
    outer = dict(pairs)
    if "text" not in outer:  # Up to format 2 the pairs are the record itself.
        return outer

    def resolve(entries: Record) -> Any:
        if entries.keys() == {"tensor"}:  # Format 3 has the tensors one by one.
            return outer["tensors"][entries["tensor"]]
        if entries.keys() == {"bytes"}:
            return _view(outer["tensors"][0], *entries["bytes"])
        return entries

    return json.loads(outer["text"], object_hook=resolve) | {"format": outer["format"]}


def _view(data: Tensor, start: int, stop: int, dtype: str, shape: list[int]) -> Tensor:
    if data.dtype is not torch.uint8:
        raise TypeError(f"the record's bytes have been cast to {data.dtype}")
    part = devices.hosted(data[start:stop])  # The device may lack the dtype.
    return part.view(getattr(torch, dtype)).view(shape)
