"""Which tensors share a call. Calls cost more than arithmetic on small tensors, and on a GPU."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator

import torch

from .tensor_step import TensorStep

_CPU_ENTRIES = 2**15  # On the CPU a larger batch would gain nothing, and would leave the cache.
_DEVICE_ENTRIES = 2**25  # Elsewhere only the memory of its temporaries limits a batch.


def in_order(steps: Iterable[TensorStep]) -> Iterator[list[TensorStep]]:
    """Yield the steps in lists of bounded size. A tensor beyond the bound has a list to itself."""
    batch: list[TensorStep] = []
    room = 0
    for step in steps:
        if batch and step.entries > room:
            yield batch
            batch = []
        if not batch:
            room = _CPU_ENTRIES if step.param.is_cpu else _DEVICE_ENTRIES
        batch.append(step)
        room -= step.entries
    if batch:
        yield batch


def by_count(steps: Iterable[TensorStep]) -> Iterator[list[TensorStep]]:
    """Yield such lists that have one dtype and one step count, and so the same averaging."""
    alike: dict[tuple[int, torch.dtype], list[TensorStep]] = defaultdict(list)
    for step in steps:
        alike[step.size.steps, step.dtype].append(step)
    for members in alike.values():
        yield from in_order(members)
