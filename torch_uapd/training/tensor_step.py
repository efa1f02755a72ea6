"""One tensor's part in one step: its values, its gradient, its state and its step size."""

from __future__ import annotations

from collections import defaultdict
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
_LEAST_MEAN_SQUARE = {torch.float32: 1e-33, torch.float64: 1e-150}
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
        self.param = param
        self.state = state
        self.options = options
        self.is_sharded = shards.is_sharded(param)
        self.is_gathered = gathered and self.is_sharded
        self._real = as_real(param)
        self._grad = param.grad
        self.dtype = working_dtype(param)
        self.entries = self._real.numel()
        self.is_rounded = self._real.dtype is not self.dtype
        self.is_plain = self._real is param and not (self.is_sharded or self.is_rounded)
        self._copies: dict[str, Tensor] = {}  # the gathered buffers
        self.has_gradient = self._grad is not None and self.entries > 0
        self.size: StepSize = dict.get(state, "step_size", _UNSTARTED)

    def stored_position(self) -> Tensor:
        """Return the parameter's entries, which are y but for any remainder."""
        return self.param if self.is_plain else self._seen(self._real)

    def stored_gradient(self) -> Tensor:
        """Return the gradient's entries, in its own dtype and without the weight decay's."""
        grad = self._grad
        if grad is None:
            return torch.zeros_like(self.stored_position(), dtype=self.dtype)
        if grad.is_sparse:
            grad = grad.to_dense()
        return grad if self.is_plain else self._seen(as_real(shards.placed_like(grad, self.param)))

    def buffer(self, name: str) -> Tensor:
        """Return a tensor of the state, or zeros if there is none yet."""
        tensor = dict.get(self.state, name)
        if tensor is None:
            tensor = zeros_for(self.param)
        if not self.is_gathered:
            return shards.local(tensor) if self.is_sharded else tensor
        if name not in self._copies:
            self._copies[name] = shards.whole(tensor)
        return self._copies[name]

    def advance(self, square: float, mean_radius: float) -> None:
        """Find the step size, for a gradient with this sum of squares."""
        self.square = square / self.entries
        tiny = _LEAST_MEAN_SQUARE[self.dtype]
        size, self.squares_update = self.size.advanced(self.square, self.entries, mean_radius, tiny)
        if size.steps:
            scale, decay, is_decoupled = self.options
            self.size = size
            self.tau = scale * size.tau
            self.is_moving = True
            self.is_starting = size.steps == 1
            self.measuring_interval = size.measuring_interval
            if is_decoupled:  # This is AdamW's rule, at the same length of step.
                self.shrinkage = min(1.0, decay * scale * size.step_length)

    def begin_writing(self, y: Tensor | None = None) -> None:
        """Store the step size, and make the rest of the state if the tensor starts now, at y."""
        state = self.state
        state["step_size"] = self.size
        state.pop("v", None)
        if self.size.steps <= 1:
            for name in {"momentum", "squares"} - state.keys():
                state[name] = zeros_for(self.param)
            self.store("start", positions([self])[0] if y is None else y)

    def scatter(self, y: Tensor) -> None:
        """Store this rank's part of a gathered y, and of the gathered buffers."""
        self._write(self._real, y)
        if self.is_rounded:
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
        size = self.size
        pairs = zip(self.units, sums, strict=True)
        found = Distances._make(unit * total / self.entries for unit, total in pairs)
        if size.is_edited(found):
            self.store("start", positions([self])[0])
            size = size._replace(progress=0.0)
            found = found._replace(travelled=0.0, outward=0.0)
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


def positions(steps: Sequence[TensorStep]) -> list[Tensor]:
    """Return each y. It shares the parameter's memory, if that holds it whole and in full."""
    ys = _in_working_dtype(steps, [step.stored_position() for step in steps])
    rounded = {step: y for step, y in zip(steps, ys, strict=True) if step.is_rounded}
    if rounded:
        torch._foreach_add_(list(rounded.values()), [step.buffer("remainder") for step in rounded])
    return ys


def gradients_of(steps: Sequence[TensorStep]) -> list[Tensor]:
    """Return each gradient, with the weight decay's. They must not be written to."""
    gradients = _in_working_dtype(steps, [step.stored_gradient() for step in steps])
    decayed: dict[float, list[int]] = defaultdict(list)
    for i, step in enumerate(steps):
        if step.options.l2 and step.param.grad is not None:
            decayed[step.options.l2].append(i)
    for l2, indices in decayed.items():
        ys = positions([steps[i] for i in indices])
        sums = torch._foreach_add([gradients[i] for i in indices], ys, alpha=l2)
        for i, gradient in zip(indices, sums, strict=True):
            gradients[i] = gradient
    return gradients


def store_each(steps: Sequence[TensorStep], name: str, values: Sequence[Tensor]) -> None:
    """Store a value under this name in each tensor's state."""
    if all(name in step.state and not step.is_gathered for step in steps):
        copy_each([step.buffer(name) for step in steps], list(values))
        return
    for step, value in zip(steps, values, strict=True):
        step.store(name, value)


def end_writing(steps: Sequence[TensorStep], ys: Sequence[Tensor]) -> None:
    """Put each y in its parameter, unless it is that parameter, and keep what rounding loses."""
    pending = {}
    for step, y in zip(steps, ys, strict=True):
        if step.is_gathered:
            step.scatter(y)
        elif y is not step.param:
            pending[step] = y
    if pending:
        copy_each([step.stored_position() for step in pending], list(pending.values()))
    rounded = [step for step in pending if step.is_rounded]
    if rounded:
        stored = _in_working_dtype(rounded, [step.stored_position() for step in rounded])
        store_each(
            rounded, "remainder", torch._foreach_sub([pending[step] for step in rounded], stored)
        )


def _in_working_dtype(steps: Sequence[TensorStep], tensors: list[Tensor]) -> list[Tensor]:
    """Replace the tensors that have another dtype by copies, and return the list."""
    others = [i for i, step in enumerate(steps) if tensors[i].dtype is not step.dtype]
    if others:
        sources = [tensors[i] for i in others]
        for i in others:
            tensors[i] = torch.empty_like(tensors[i], dtype=steps[i].dtype)
        copy_each([tensors[i] for i in others], sources)
    return tensors
