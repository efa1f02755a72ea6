"""One tensor's part in one step: its values, its gradient, its state and its step size."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..common import shards
from ..common.layout import as_real, copy_each
from ..inputs.arguments import GroupOptions
from .state import working_dtype, zeros_for
from .step_size import NO_UPDATE, Distances, StepSize

# A smaller mean square counts as zero, because the step divides by it.
_TINY = {torch.float32: 1e-33, torch.float64: 1e-150}
_UNSTARTED = StepSize()


class TensorStep:
    """Reads a parameter and its state as real tensors, and writes nothing before `begin_writing`.

    Of a sharded parameter it sees this rank's part, or a copy of the whole if it is `gathered`.
    """

    # `advance` sets these, if the tensor has a gradient and has ever had one that was not zero.
    is_moving = is_starting = False
    squares_update = NO_UPDATE
    square = tau = 0.0
    shrinkage = 0.0  # the fraction of y that decoupled weight decay takes from v
    measuring_interval = 0
    measurement: Tensor  # If one is due, the update adds the sums of `Distances` to this.
    # The update sets these.
    used_tau = 0.0  # In a block it may be below `tau`.
    units = (1.0,) * len(Distances._fields)  # what each sum of the measurement is multiplied by

    def __init__(
        self, param: Tensor, state: dict[str, Any], options: GroupOptions, gathered: bool = False
    ) -> None:
        self.param, self.state, self.options = param, state, options
        self.is_sharded = shards.is_sharded(param)
        self.is_gathered = gathered and self.is_sharded
        self._real, self._grad = as_real(param), param.grad
        self.dtype, self.entries = working_dtype(param), self._real.numel()
        self._is_rounded = self._real.dtype is not self.dtype
        self.is_plain = self._real is param and not (self.is_sharded or self._is_rounded)
        self._copies: dict[str, Tensor] = {}  # the gathered buffers
        self.has_gradient = self._grad is not None and self.entries > 0
        self.size: StepSize = dict.get(state, "step_size", _UNSTARTED)

    def position(self) -> Tensor:
        """Return y. It shares the parameter's memory, if that holds it whole and in full."""
        if self.is_plain:
            return self.param
        y = self._seen(self._real)
        return y.to(self.dtype).add_(self.buffer("remainder")) if self._is_rounded else y

    def gradient(self) -> Tensor:
        """Return the gradient, with the weight decay's. It must not be written to."""
        if (grad := self._grad) is None:
            return torch.zeros_like(self.position())
        if grad.is_sparse:
            grad = grad.to_dense()
        if not self.is_plain or grad.dtype is not self.dtype:
            grad = self._seen(as_real(shards.placed_like(grad, self.param))).to(self.dtype)
        l2 = self.options.l2
        return torch.add(grad, self.position(), alpha=l2) if l2 else grad

    def buffer(self, name: str) -> Tensor:
        """Return a tensor of the state, or zeros if there is none yet."""
        if (tensor := dict.get(self.state, name)) is None:
            tensor = zeros_for(self.param)
        if not self.is_gathered:
            return shards.local(tensor) if self.is_sharded else tensor
        if name not in self._copies:
            self._copies[name] = shards.whole(tensor)
        return self._copies[name]

    def advance(self, square: float, mean_radius: float) -> None:
        """Find the step size, for a gradient with this sum of squares."""
        self.square = square / self.entries
        tiny = _TINY[self.dtype]
        size, self.squares_update = self.size.advanced(self.square, self.entries, mean_radius, tiny)
        if size.steps:
            scale, decay, is_decoupled = self.options
            self.size, self.tau, self.is_moving = size, scale * size.tau, True
            self.is_starting, self.measuring_interval = size.steps == 1, size.measuring_interval
            if is_decoupled:
                self.shrinkage = min(1.0, decay * scale * size.step_length)

    def begin_writing(self, y: Tensor | None = None) -> None:
        """Store the step size, and make the rest of the state if the tensor starts now, at y."""
        state = self.state
        state["step_size"] = self.size
        state.pop("v", None)
        if self.size.steps <= 1:
            for name in {"momentum", "squares"} - state.keys():
                state[name] = zeros_for(self.param)
            self.store("start", self.position() if y is None else y)

    def store_position(self, y: Tensor) -> None:
        """Put y in the parameter, and this rank's part of the gathered buffers in the state."""
        self._write(self._real, y)
        if self._is_rounded:
            self.store("remainder", y - y.to(self._real.dtype))
        for name, whole in self._copies.items():
            self._write(self.state[name], whole)

    def store(self, name: str, value: Tensor) -> None:
        if name not in self.state:
            self.state[name] = zeros_for(self.param)
        self._write(self.state[name], value)
        self._copies.pop(name, None)

    def replace(self, name: str, value: Tensor) -> None:
        """Do what `store` does, without a copy if the state can hold the value itself."""
        if self.is_sharded:
            self.store(name, value)
        else:
            self.state[name] = value

    def record(self, sums: list[float]) -> float:
        """Learn from the sums of the measurement, and return the momentum's factor."""
        size, pairs = self.size, zip(self.units, sums, strict=True)
        found = Distances._make(unit * total / self.entries for unit, total in pairs)
        if size.is_edited(found):
            self.store("start", self.position())
            size, found = size._replace(progress=0.0), found._replace(travelled=0.0, outward=0.0)
        plain_move = self.used_tau * self.used_tau * self.square
        size = size.measured(found, plain_move, self.measuring_interval)
        self.state["step_size"] = size
        return size.momentum_factor(found, self.used_tau)

    def _seen(self, tensor: Tensor) -> Tensor:
        return shards.whole(tensor) if self.is_gathered else shards.local(tensor)

    def _write(self, target: Tensor, value: Tensor) -> None:
        if self.is_gathered:
            value = shards.local(shards.placed_like(value, self.param))
        shards.local(target).copy_(value)


def end_writing(steps: Sequence[TensorStep], ys: Sequence[Tensor]) -> None:
    """Put each y in its parameter, unless it is that parameter."""
    params, values = [], []
    for s, y in zip(steps, ys, strict=True):
        if not s.is_plain:
            s.store_position(y)
        elif y is not s.param:
            params.append(s.param)
            values.append(y)
    if params:
        copy_each(params, values)
