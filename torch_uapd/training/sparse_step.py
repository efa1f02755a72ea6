"""The step for a sparse gradient, which touches only the rows that it names."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..common.layout import as_real
from ..inputs.arguments import GroupOptions
from . import averaging
from .dense import metrics_of
from .state import zeros_for
from .tensor_step import TensorStep


def has_sparse_rows(param: Tensor) -> bool:
    grad = param.grad
    return grad is not None and grad.is_sparse and grad.sparse_dim() == 1


class SparseStep(TensorStep):
    """A row's running mean x catches up on the steps that it has missed when it is next used."""

    def __init__(self, param: Tensor, state: dict[str, Any], options: GroupOptions) -> None:
        super().__init__(param, state, options)
        assert param.grad is not None
        grad = param.grad.coalesce()
        self._rows = grad.indices()[0]
        self._values = as_real(grad.values()).to(self.dtype)

    def stored_gradient(self) -> Tensor:
        """Return the gradient's rows."""
        return self._values

    def advance(self, square: float, mean_radius: float) -> None:
        super().advance(square, mean_radius)
        # Every step is measured, because the distance is kept as a sum of the rows' changes.
        self.measuring_interval = int(self.is_moving)

    def write(self) -> None:
        """Take the step, after `begin_writing`."""
        state = self.state
        rows = self._rows
        gradient = self._values
        steps = self.size.steps
        last = self._mark_rows()
        kept, added = self.squares_update
        if kept != 1:  # about once in a thousand steps
            state["squares"].mul_(kept)
        squares = state["squares"][rows].addcmul_(gradient, gradient, value=added)
        state["squares"][rows] = squares
        T = metrics_of([squares], [self.size.squares_mean])[0]

        y = self._read_rows()
        momentum = state["momentum"][rows]
        move = (gradient * T).mul_(-self.tau)
        of_momentum, of_move = averaging.weights_since(last, steps)
        decayed_move = torch.add(move, y, alpha=-self.shrinkage)
        change = (momentum * of_momentum).addcmul_(decayed_move, of_move)
        state["momentum"][rows] = momentum.add_(decayed_move).sub_(change)
        self._write_rows(y + change)

        way = y - state["start"][rows]
        lowered = move / T
        growth = ((change + 2 * way) * change / T).sum()
        travelled = growth.add_(self.size.travelled * self.entries).clamp_(min=0)
        unknown = torch.zeros_like(travelled)  # The momentum is not measured, and so never cut.
        moved = (move * lowered).sum()
        outward = (way * lowered).sum()
        self.measurement += torch.stack([travelled, moved, outward, unknown, unknown])
        self.used_tau = self.tau

    def _mark_rows(self) -> Tensor:
        """Note that the rows have a gradient now, and return the count when each last had one."""
        state = self.state
        steps = self.size.steps
        if "last_step" not in state:
            with torch.inference_mode(False):
                state["last_step"] = self._rows.new_full(self._real.shape[:1], steps - 1)
        last = state["last_step"][self._rows].to(self.dtype)
        state["last_step"].index_fill_(0, self._rows, steps)
        return last.view(-1, *[1] * (self._values.ndim - 1))

    def _read_rows(self) -> Tensor:
        y = self._real[self._rows].to(self.dtype)
        return y + self.state["remainder"][self._rows] if "remainder" in self.state else y

    def _write_rows(self, y: Tensor) -> None:
        self._real[self._rows] = rounded = y.to(self._real.dtype)
        if rounded is not y:
            if "remainder" not in self.state:
                self.state["remainder"] = zeros_for(self.param)
            self.state["remainder"][self._rows] = y - rounded
