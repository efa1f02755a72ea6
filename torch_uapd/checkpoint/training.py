"""The part of a checkpoint that describes a run of steps without a line search."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from torch import Tensor

from ..common import devices, shards
from ..common.layout import as_real
from ..inputs.setup import Setup
from ..training.block_step import Multipliers
from ..training.state import BUFFERS, ProjectionRecord, States
from ..training.step_size import StepSize
from ..training.trainer import Progress, Trainer
from .validation import require_sound

Entries = dict[str, Any]
_NUMBERS: Mapping[str, Any] = {"step_size": StepSize, "projection": ProjectionRecord}
_ALWAYS = ("momentum", "squares", "start")
_LOWER_BOUNDS = {"alignment": -1}  # It is a cosine. The other saved numbers are not negative.


def encode(
    run: Trainer, states: States, index: Mapping[Tensor, int]
) -> tuple[Entries, dict[Tensor, Entries]]:
    """Return the record's part, and the buffers of sharded parameters."""
    recorded = {}
    own = {}
    for param, state in states.items():
        if param not in index:
            continue
        entries = {
            name: value._asdict() if name in _NUMBERS else value
            for name, value in sorted(state.items())
            if name != "v"
        }
        if run.setup.layout.is_sharded:
            own[param] = {name: entries.pop(name) for name in BUFFERS if name in entries}
        if entries:
            recorded[index[param]] = entries
    part = {
        "progress": asdict(run.progress),
        "multipliers": run.multipliers._asdict(),
        "tensors": sorted(recorded.items()),
    }
    return part, {p: entries for p, entries in own.items() if entries}


def decode(
    part: Entries, own: Mapping[Tensor, Entries], params: Sequence[Tensor], setup: Setup
) -> Trainer:
    """Return a trainer that shares no memory with the checkpoint."""
    like = setup.assembly.system.lb
    states = States()
    for name, lam in part["multipliers"].items():
        require_sound(f"the {name} multipliers", lam, like.shape)
    multipliers = Multipliers(
        **{name: devices.like(lam, like).clone() for name, lam in part["multipliers"].items()}
    )
    for position, entries in part["tensors"]:
        param = params[position]
        buffers = own.get(param, {}).items()
        entries = entries | {k: v for k, v in buffers if k in BUFFERS and isinstance(v, Tensor)}
        # Distributed checkpointing drops the entries of a frozen parameter.
        if param.requires_grad or "momentum" in entries:
            states[param].update(_checked(entries, param))
    trainer = Trainer(setup, states, multipliers, _numbers(Progress, part["progress"]))
    for param, entries in own.items():
        # v is computed from the parameter, which may be loaded later, or round it differently.
        if "v" in entries and "step_size" in states[param] and not shards.is_sharded(param):
            v = devices.like(entries["v"], computed := states[param]["v"])
            if not v.equal(computed):
                states[param]["v"] = v.clone()
    return trainer


def _checked(entries: Entries, param: Tensor) -> Entries:
    needed = ("step_size", *_ALWAYS, *(["metric"] if "projection" in entries else []))
    if missing := [name for name in needed if name not in entries]:
        raise KeyError(f"a parameter lacks {missing}")
    state = {}
    for name, value in entries.items():
        if name in _NUMBERS:
            state[name] = _numbers(_NUMBERS[name], value)
            if not all(_LOWER_BOUNDS.get(field, 0) <= x < math.inf for field, x in value.items()):
                raise TypeError(f"{name} has a negative, NaN or infinite entry")
            continue
        if name in BUFFERS:
            require_sound(name, value, as_real(param).shape)
            if name in ("squares", "metric") and shards.whole((value < 0).any()):
                raise TypeError(f"{name} has a negative entry")
        elif name != "last_step" or value.shape != param.shape[:1]:
            raise KeyError(name)
        state[name] = value.clone()
    return state


def _numbers(kind: Any, fields: Entries) -> Any:
    """Build a record of numbers. Its defaults must not stand in for missing ones."""
    is_whole = fields.keys() == kind.__annotations__.keys()
    if not (is_whole and all(isinstance(value, int | float) for value in fields.values())):
        raise TypeError(f"the fields of {kind.__name__}")
    return kind(**fields)
