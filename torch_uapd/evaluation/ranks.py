"""Agreement between data-parallel ranks. They take the same branch if they see the same numbers."""

from __future__ import annotations

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

_VOTE, _MEAN = 0, 1  # Each exchange names its kind, so that ranks out of step notice.


class Ranks:
    """The ranks of a process group. With one rank, every method returns its input."""

    def __init__(self, process_group: Any, device: torch.device) -> None:
        joined = process_group is not False and dist.is_available() and dist.is_initialized()
        self._group, self._device = process_group, device
        self.size = dist.get_world_size(process_group) if joined else 1
        self.is_first = self.size == 1 or dist.get_rank(process_group) == 0

    @staticmethod
    def checked(process_group: Any) -> Any:
        is_group = dist.is_available() and isinstance(process_group, dist.ProcessGroup)
        if not (is_group or process_group is None or process_group is False):
            raise TypeError(
                "process_group must be a group that this rank belongs to, None for all ranks or "
                f"False for none, but it is {process_group!r}."
            )
        return process_group

    def any(self, flag: bool) -> bool:
        return flag if self.size == 1 else self.any_each(flag, False)[0]

    def any_each(self, first: bool, second: bool) -> list[bool]:
        """Return `any` of two flags, in one exchange."""
        if self.size == 1:
            return [first, second]
        return self._gather(_VOTE, first, second).any(0).tolist()

    def from_first(self, x: Tensor) -> Tensor:
        if self.size > 1:
            first = 0 if self._group is None else dist.get_global_rank(self._group, 0)
            dist.broadcast(x, first, group=self._group)
        return x

    def mean(self, value: float, gradient: Tensor) -> tuple[float, Tensor]:
        """Average a loss and its gradient. DDP has done the gradient, which a checksum shows."""
        if self.size == 1:
            return value, gradient
        halves = gradient.view(torch.int16).int()
        place = torch.arange(len(halves), dtype=torch.int32, device=self._device) % 65521 + 1
        table = self._gather(_MEAN, value, int((halves * place).sum()) % 2**52)
        if (table[:, 1] != table[0, 1]).any():
            dist.all_reduce(gradient, group=self._group)
            gradient /= self.size
        return float(table[:, 0].mean()), gradient

    def _gather(self, kind: int, first: float, second: float) -> Tensor:
        """Return a row of the two numbers from each rank."""
        mine = torch.tensor([kind, first, second], dtype=torch.float64, device=self._device)
        rows = [torch.empty_like(mine) for _ in range(self.size)]
        dist.all_gather(rows, mine, group=self._group)
        table = torch.stack(rows)
        if (table[:, 0] != kind).any():
            raise RuntimeError(
                "The ranks are out of step: one has left a step that the others are still in. "
                "All of them have now dropped it. Make the same calls to UAPD on every rank."
            )
        return table[:, 1:]
