"""Exchanges between data-parallel ranks."""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ..common import devices


class Topic(IntEnum):
    """Each exchange names what it is about, so that ranks that are out of step notice."""

    OPENING = 0
    VOTE = 1
    ORDER = 2
    LOSS = 3


class Membership:
    """The user's `process_group`. A deep copy shares it, and a pickle cannot hold it."""

    def __init__(self, group: Any, is_lost: bool = False) -> None:
        is_group = dist.is_available() and isinstance(group, dist.ProcessGroup)
        if not (is_group or group is None or group is False):
            raise TypeError(
                "process_group must be a group that this rank belongs to, None for all ranks or "
                f"False for none, but it is {group!r}."
            )
        self._group = group
        self._is_lost = is_lost
        self._size = dist.get_world_size(group) if is_group else 0
        self._is_world = is_group and self._size == dist.get_world_size()

    def ranks(self, device: torch.device) -> Ranks:
        if self._group is False or not (dist.is_available() and dist.is_initialized()):
            return Ranks(None, 1, device)
        if self._is_lost:
            raise RuntimeError(
                "This UAPD was pickled with a process_group of its own, which a pickle cannot "
                "hold. Build a new one with that group, and load this one's state_dict() into it."
            )
        return Ranks(self._group, dist.get_world_size(self._group), device)

    def __deepcopy__(self, _: Any) -> Membership:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        if self._group is None or self._is_world:
            return Membership, (None, self._is_lost)
        return Membership, (None, True) if self._size > 1 else (False,)


class Ranks:
    """The ranks of a process group. With one rank, nothing is exchanged."""

    def __init__(self, group: Any, size: int, device: torch.device) -> None:
        self._group = group
        self.size = size
        self.is_first = size == 1 or dist.get_rank(group) == 0
        self._device = device if size == 1 else _carrier(group, device)

    def any(self, flag: bool) -> bool:
        return self.any_each(flag, False)[0]

    def any_each(self, first: bool, second: bool) -> list[bool]:
        """Return `any` of two flags, in one exchange."""
        if self.size == 1:
            return [first, second]
        return [any(column) for column in self.gather(Topic.VOTE, first, second)]

    def as_first(self, flag: bool) -> bool:
        """Return the first rank's flag."""
        return self.any(flag and self.is_first)

    def from_first(self, x: Tensor) -> Tensor:
        """Return the first rank's x. On the others, x is only the buffer that receives it."""
        carried = x.to(self._device).contiguous()
        first = 0 if self._group is None else dist.get_global_rank(self._group, 0)
        dist.broadcast(carried, first, group=self._group)
        return x if self.is_first else carried.to(x.device)

    def mean(self, value: float, gradient: Tensor) -> tuple[float, Tensor]:
        """Average a loss and its gradient. To see if DDP has done so would cost more."""
        if self.size == 1:
            return value, gradient
        values, _ = self.gather(Topic.LOSS, value, 0)
        return sum(values) / self.size, self.average(gradient)

    def average(self, tensor: Tensor) -> Tensor:
        """Return the mean of the ranks' tensors. This may overwrite the given one."""
        if self.size == 1:
            return tensor
        total = tensor.to(self._device).contiguous()
        dist.all_reduce(total, group=self._group)
        return total.div_(self.size).to(tensor.device)

    def average_each(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Return the mean of each tensor, with one exchange for each dtype among them."""
        means = list(tensors)
        for dtype in dict.fromkeys(tensor.dtype for tensor in tensors):
            indices = [i for i, tensor in enumerate(tensors) if tensor.dtype is dtype]
            flat = self.average(torch.cat([tensors[i].reshape(-1) for i in indices]))
            parts = flat.split([tensors[i].numel() for i in indices])
            for i, part in zip(indices, parts, strict=True):
                means[i] = part.view(tensors[i].shape)
        return means

    def objects(self, own: Any) -> list[Any]:
        """Return every rank's object."""
        found = [None] * self.size
        dist.all_gather_object(found, own, group=self._group)
        return found

    def gather(self, topic: Topic, first: float, second: float) -> list[list[float]]:
        """Return all the ranks' first numbers, and all their second ones."""
        mine = torch.tensor([topic, first, second], dtype=torch.float64, device=self._device)
        rows = [torch.empty_like(mine) for _ in range(self.size)]
        dist.all_gather(rows, mine, group=self._group)
        topics, *columns = torch.stack(rows, 1).tolist()
        if set(topics) != {topic}:
            raise RuntimeError(
                "The ranks are out of step: one has left a step that the others are still in. "
                "All of them have now dropped it. Make the same calls to UAPD on every rank."
            )
        return columns


def _carrier(group: Any, device: torch.device) -> torch.device:
    """Return a device whose tensors the group can exchange. NCCL takes none from the CPU."""
    kinds = [pair.split(":")[0] for pair in dist.get_backend_config(group).split(",")]
    if device.type in kinds and not devices.is_limited(device):  # The numbers travel in float64.
        return device
    return torch.device("cpu" if "cpu" in kinds else kinds[0])
