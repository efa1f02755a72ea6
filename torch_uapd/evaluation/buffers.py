"""A model's buffers as they were when a step began.

Nothing is ever written to a tensor that a buffer has come to refer to: it may be the user's data.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ..constraints.linear import LinearConstraint

# A larger buffer may be a mask or a data set, and is copied only once it is known to advance.
_MAX_ENTRIES_ALWAYS_COPIED = 2**16

Slot = tuple[nn.Module, str]


@dataclass
class _Saved:
    tensor: Tensor
    memory: Tensor  # It stays put if `tensor.data` is assigned.
    version: int
    values: Tensor | None
    advances: bool  # whether it has been seen to change in place

    def restore(self) -> None:
        if self.tensor.shape != self.memory.shape:
            return
        if not self.tensor.is_set_to(self.memory):
            self.tensor.data = self.memory
        if self.values is None:
            self.advances |= self.memory._version != self.version
        elif not (self.advances or self.memory.equal(self.values)):  # BatchNorm keeps the version.
            self.advances = not self.memory.isclose(self.values, 0, 0, equal_nan=True).all()
        if self.advances and self.values is not None:
            self.memory.copy_(self.values)


class Buffers:
    """The buffers of the modules that are known. They last from one `save` to the next."""

    def __init__(self) -> None:
        self._modules: dict[nn.Module, None] = {}
        self._lent: list[Tensor] = []  # what `functional_call` puts in a buffer's place
        self._slots: dict[Slot, Tensor] = {}
        self._saved: dict[Tensor, _Saved] = {}
        self._params: Sequence[Tensor] = ()

    def save(self, params: Sequence[Tensor]) -> None:
        """Save the buffers. The optimizer itself will write to these parameters."""
        advancing = {saved.tensor for saved in self._saved.values() if saved.advances}
        self._slots = {slot: t for module in self._modules for slot, t in _slots(module)}
        self._params = params
        self._saved = {}
        self._keep([*self._slots.values(), *self._lent], advancing, copy_all=False)

    def restore(self) -> None:
        """Go back to the last `save`. A buffer that has another shape is left alone.

        That is usually a cache, whose module has noted the new size where we cannot undo it.
        """
        for (module, name), old in self._slots.items():
            now = module._buffers.get(name)
            if now is not old and now is not None and now.shape == old.shape:
                module._buffers[name] = old
        for saved in self._saved.values():
            saved.restore()

    def meet(self, module: nn.Module) -> None:
        """Add a module that is about to run."""
        if isinstance(module, LinearConstraint) or not module._buffers:
            return
        self._modules[module] = None
        if torch._C._are_functorch_transforms_active():  # Its tensors must not outlive `vmap`.
            return
        slots = {slot: t for slot, t in _slots(module) if slot not in self._slots}
        self._slots |= slots
        self._keep(list(slots.values()), set(), copy_all=True)

    def current(self, module: nn.Module) -> dict[Slot, Tensor]:
        return {slot: t for slot, t in _slots(module) if slot in self._slots}

    def release(self, slot: Slot) -> None:
        """Stop treating the tensor that was met in this slot as the module's own."""
        self._lent.append(self._slots.pop(slot))

    def _keep(self, tensors: list[Tensor], advancing: set[Tensor], copy_all: bool) -> None:
        ours = {_address(param) for param in self._params} if tensors else set()
        for tensor in tensors:
            if tensor not in self._saved and _address(tensor) not in ours:
                memory = tensor.detach()
                advances = tensor in advancing
                values = (
                    memory.clone()
                    if copy_all or advances or memory.numel() <= _MAX_ENTRIES_ALWAYS_COPIED
                    else None
                )
                self._saved[tensor] = _Saved(tensor, memory, memory._version, values, advances)


def _slots(module: nn.Module) -> Iterator[tuple[Slot, Tensor]]:
    """Yield the buffers that are plain dense tensors."""
    for name, tensor in module._buffers.items():
        if type(tensor) is not Tensor or tensor.layout != torch.strided:
            continue
        if not (tensor.is_inference() or tensor.is_meta or tensor.is_quantized):
            yield (module, name), tensor


def _address(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()
