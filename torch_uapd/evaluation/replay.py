"""Makes all the closure calls of one step alike: the same random draws, the same buffers."""

from __future__ import annotations

import contextlib
import threading
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..common.layout import Layout
from .buffers import Buffers, Slot


class Replay:
    """Rewinds torch's generators, and the buffers that a forward pass advances, to a mark."""

    def __init__(self, layout: Layout) -> None:
        self._params = layout.params
        self._device = layout.device
        self._backend = None if layout.device.type == "cpu" else _backend(layout.device)
        self._buffers = Buffers()
        self._has_watched = False
        self.wrappers: set[nn.Module] = set()  # for data parallelism

    def inherit(self, other: Replay) -> None:
        """Keep the modules that another has found, which compiled code may now hide."""
        self._buffers = other._buffers
        self.wrappers = other.wrappers

    def mark(self) -> None:
        self._cpu_state = torch.default_generator.get_state()
        if self._backend:
            self._device_state = self._backend.get_rng_state(self._device)
            # cuDNN's recurrent layers keep their own state for dropout. They seed it from the
            # generator only after that has been set, so the first call needs this as later ones do.
            self._backend.set_rng_state(self._device_state, self._device)
        self._buffers.save(self._params)

    def rewind(self, generators: bool = True) -> None:
        if generators:
            torch.default_generator.set_state(self._cpu_state)
        if generators and self._backend:
            self._backend.set_rng_state(self._device_state, self._device)
        self._buffers.restore()

    def call(self, closure: Callable[[], Any]) -> Any:
        if self._has_watched:
            return closure()
        with _Watch(self._buffers) as watch:
            loss = closure()
        self.wrappers |= {module for module in watch.seen if hasattr(module, "_join_config")}
        self._has_watched = loss is not None  # A skipped batch may have run no module.
        return loss


class _Watch(contextlib.ExitStack):
    """Finds the modules that run in this thread: an optimizer is given no model."""

    def __init__(self, buffers: Buffers) -> None:
        super().__init__()
        self._buffers = buffers
        self._thread = threading.get_ident()
        self._left: dict[Slot, Tensor] = {}  # as the forward passes have left them
        self._outermost: set[nn.Module] = set()
        self.seen: set[nn.Module] = set()
        self.callback(self._release_lent)
        self.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", ".*global hooks on modules")
        hooks = nn.modules.module
        self.enter_context(hooks.register_module_forward_pre_hook(self._before))
        self.enter_context(hooks.register_module_forward_hook(self._after, always_call=True))

    def _before(self, outer: nn.Module, _: object) -> None:
        if torch.compiler.is_compiling() or outer in self.seen or not self._is_ours():
            return
        self._outermost.add(outer)
        for module in set(outer.modules()) - self.seen:
            self.seen.add(module)
            self._buffers.meet(module)
            if any(map(nn.parameter.is_lazy, module.buffers(recurse=False))):
                # This runs after the hook that gives them values.
                self.enter_context(
                    module.register_forward_pre_hook(lambda lazy, _: self._buffers.meet(lazy))
                )

    def _after(self, outer: nn.Module, *_: object) -> None:
        if not torch.compiler.is_compiling() and outer in self._outermost and self._is_ours():
            self._outermost.remove(outer)
            for module in outer.modules():
                self._left |= self._buffers.current(module)

    def _release_lent(self) -> None:
        """A buffer that is swapped once its module has run was lent, by `functional_call`."""
        for (module, name), tensor in self._left.items():
            if module._buffers.get(name) is not tensor:
                self._buffers.release((module, name))

    def _is_ours(self) -> bool:
        return threading.get_ident() == self._thread


def _backend(device: torch.device) -> Any:
    """Return the module that holds the device's generator, if it has one."""
    backend = getattr(torch, device.type, None)
    return backend if hasattr(backend, "get_rng_state") else None
