"""Makes all the closure calls of one step alike: the same random draws, the same statistics."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..constraints.linear import LinearConstraint

Slot = tuple[nn.Module, str]


class Replay:
    """Rewinds torch's generators, and the buffers that a forward pass advances, to a mark."""

    def __init__(self, device: torch.device) -> None:
        self._device, self._has_own_generator = device, device.type != "cpu"
        self.slots: list[Slot] = []
        self._has_watched = False
        self._buffers: dict[Slot, Tensor] = {}

    def mark(self) -> None:
        self._cpu_state = torch.default_generator.get_state()
        if self._has_own_generator:
            self._device_state = torch.get_device_module(self._device).get_rng_state(self._device)
        self._buffers = {slot: getattr(*slot).clone() for slot in self.slots}

    def rewind(self, generators: bool = True) -> None:
        if generators:
            torch.default_generator.set_state(self._cpu_state)
        if generators and self._has_own_generator:
            torch.get_device_module(self._device).set_rng_state(self._device_state, self._device)
        for slot, saved in self._buffers.items():
            getattr(*slot).copy_(saved)

    def call(self, closure: Callable[[], Any]) -> Any:
        return closure() if self._has_watched else self._watch(closure)

    def _watch(self, closure: Callable[[], Any]) -> Any:
        """Call the closure, and find the buffers of the modules that run: we have no model."""
        seen: set[nn.Module] = set()
        found: dict[Slot, Tensor] = {}

        def note(outer: nn.Module, _: object) -> None:
            if torch.compiler.is_compiling() or outer in seen:
                return
            for module in outer.modules():
                if module not in seen and not isinstance(module, LinearConstraint):
                    for name, buffer in module.named_buffers(recurse=False):
                        if buffer.layout == torch.strided and not nn.parameter.is_lazy(buffer):
                            found[module, name] = buffer.detach().clone()
                seen.add(module)

        hook = nn.modules.module.register_module_forward_pre_hook(note)
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*global hooks on modules")
                loss = closure()
        finally:
            hook.remove()
            self._buffers |= {slot: old for slot, old in found.items() if _advances(slot, old)}
        self.slots = list(self._buffers)
        self._has_watched = loss is not None  # A skipped batch may have run no module.
        return loss


def _advances(slot: Slot, old: Tensor) -> bool:
    """Whether a buffer has just advanced, or is a running statistic that will in training."""
    buffer = getattr(*slot)
    if buffer is None or buffer.shape != old.shape:
        return False
    return getattr(slot[0], "track_running_stats", False) or not buffer.equal(old)
