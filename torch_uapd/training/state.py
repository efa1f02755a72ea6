"""`opt.state`: what is remembered of each parameter.

| Key | Holds | For |
| --- | --- | --- |
| step_size | A `StepSize` | Every tensor that has moved |
| momentum | v − y | The same |
| squares | A weighted sum of each entry's recent squared gradients | The same |
| start | Where the distance is measured from | The same |
| remainder | y less its rounding in the parameter | 16-bit tensors |
| last_step | The step count when each row last had a gradient | Sparse gradients |
| subgradient | Its recent mean, for the prox term and the constraints | Tensors that have either |
| metric, projection | The last factorisation's metric, and a `ProjectionRecord` | Constraints |

The tensors are real and at least float32, and are sharded as the parameter is.
"""

from __future__ import annotations

from collections import defaultdict
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..common import devices, shards
from ..common.layout import as_real

BUFFERS = ("momentum", "squares", "start", "remainder", "subgradient", "metric")


class ProjectionRecord(NamedTuple):
    """What a constrained tensor remembers of its block's projections."""

    tau: float = 0.0  # its step size when the metric was taken
    metric_until: int = 0  # its own step count at which a new metric is due
    exact_from: int = 0  # the run's first step that may try to project, after a failure
    was_feasible: bool = False


_NO_PROJECTION = ProjectionRecord()


def projection_record(state: dict[str, Any]) -> ProjectionRecord:
    return dict.get(state, "projection", _NO_PROJECTION)


class ParameterState(dict[str, Any]):
    """A parameter's state. "v" is computed when it is read, unless it is stored."""

    param: Tensor  # It is no argument, because frameworks copy a dictionary by calling its type.

    def __missing__(self, key: str) -> Tensor:
        if key != "v":
            raise KeyError(key)
        v = self.param.detach()
        if "momentum" not in self:
            return v
        v = as_real(v) + self["momentum"]
        v = v + self["remainder"] if "remainder" in self else v
        return torch.view_as_complex(v.contiguous()) if self.param.is_complex() else v

    def __contains__(self, key: object) -> bool:
        return key == "v" or super().__contains__(key)

    def get(self, key: str, default: Any = None) -> Any:
        return self[key] if key == "v" else super().get(key, default)


class States(defaultdict[Tensor, dict[str, Any]]):
    """The state of each parameter, made on first use."""

    def __missing__(self, param: Tensor) -> dict[str, Any]:
        state = self[param] = ParameterState()
        state.param = param
        return state

    def copy(self) -> States:
        """Return new dictionaries that hold the same tensors."""
        twin = States()
        for param, state in self.items():
            twin[param].update(state)
        return twin


def working_dtype(param: Tensor) -> torch.dtype:
    return torch.float64 if param.dtype in (torch.float64, torch.complex128) else torch.float32


def zeros_for(param: Tensor) -> Tensor:
    with torch.inference_mode(False):  # A later step may run outside that mode, and write to it.
        return torch.zeros_like(as_real(param.detach()), dtype=working_dtype(param))


def conform(state: dict[str, Any], param: Tensor) -> None:
    """Fit the state to a parameter that may have been cast, moved or resized."""
    like = as_real(param)
    dtype = working_dtype(param)
    if "momentum" not in state or state["momentum"].shape != like.shape:
        state.clear()
    if dtype == like.dtype:
        state.pop("remainder", None)
    for name, value in state.items():
        if isinstance(value, Tensor) and name != "v":
            wanted = dtype if name in BUFFERS else value.dtype
            if (value.device, value.dtype) != (param.device, wanted):
                value = devices.cast(value, param.device, wanted)
            state[name] = shards.placed_like(value, param) if name in BUFFERS else value
