"""Saving and loading: plain numbers, strings, tuples and tensors, for `weights_only=True`.

A checkpoint is PyTorch's usual dictionary. Each trainable parameter's state holds its "v", and the
first group holds the rest as a record under "uapd". Distributed checkpointing drops other top-level
keys, and refuses files that lack a key of the optimizer that loads them, so new keys would lock out
the files of earlier formats. Only sharded parameters, which those never had, hold their buffers.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..common import devices
from ..common.layout import as_real
from ..common.options import Options
from ..constraints.registry import Binding
from ..inputs import arguments
from ..inputs.arguments import GroupOptions, group_options
from ..inputs.setup import Setup
from ..nonlinear.lagrangian import Lagrangian
from ..report import Stats
from ..run.reporting import dual
from ..run.run import Run
from ..solver import restarts
from ..solver.state import State
from ..training.trainer import Trainer
from . import migrations, nonlinear, packing, schema, training, validation

Group = Mapping[str, Any]

KEY = "uapd"  # The live group has it too: a flattened checkpoint loads only the live groups' keys.
_OWN_KEYS = ("params", "prox", KEY, "lr")  # A group's other keys are the user's, and are loaded.
_DEFAULTS = GroupOptions()._asdict()


class Loaded(NamedTuple):
    setup: Setup
    engine: Trainer | State
    lagrangian: Lagrangian
    stats: Stats
    group_options: list[dict[str, Any]]  # the user's own keys
    given: list[list[str]]  # as `save` took it


def save(run: Run, groups: Sequence[Group], given: Sequence[Sequence[str]]) -> dict[str, Any]:
    """Return a checkpoint. `given` has the `given_options` of each group when it was added."""
    params = [p for group in groups for p in group["params"]]
    index = {p: i for i, p in reversed(list(enumerate(params)))}
    record = {
        "format": schema.FORMAT,
        "options": asdict(run.setup.options),
        "groups": [group_options(group)._asdict() for group in groups],
        "stats": asdict(run.stats),
        **validation.identity(run.setup),
    }
    engine = run.engine
    if isinstance(engine, Trainer):
        record["training"], own = training.encode(engine, run.states, index)
    else:
        record |= {"state": schema.encode(engine), "v_is_x": engine.iterate.v is engine.x}
        own = {}
    if run.lagrangian:
        record["nonlinear"] = nonlinear.encode(run.lagrangian)
    if not run.setup.layout.is_sharded:
        own = {
            p: {"v": _v(run, p)} for p in index if p.requires_grad or p in run.setup.layout.spans
        }
    saved_groups = [
        _saved(group, index, given[i] if i < len(given) else ()) for i, group in enumerate(groups)
    ]
    state = dict(sorted((index[p], entries) for p, entries in own.items()))
    saved: dict[str, Any] = copy.deepcopy({"state": state, "param_groups": saved_groups})
    saved["param_groups"][0][KEY] = packing.pack(record, run.setup.layout.device)
    return saved


def _v(run: Run, param: Tensor) -> Tensor:
    v = run.states[param]["v"]
    return v.to(torch.promote_types(v.dtype, torch.float32))


def given_options(group: Group) -> list[str]:
    """Return the options that a new group sets to other values than their defaults."""
    return [key for key, value in group_options(group)._asdict().items() if value != _DEFAULTS[key]]


def _saved(group: Group, index: Mapping[Tensor, int], given: Sequence[str]) -> dict[str, Any]:
    """Return a group with all its keys, which a flattened checkpoint needs.

    Distributed checkpointing needs the same entries in the optimizer that saves and the one that
    loads, and takes an empty dictionary for no entry. So only the options that the group was built
    with have one, as in earlier formats. The record has the values of all.
    """
    empty: dict[str, Any] = {key: {} for key in ("prox", *_DEFAULTS) if key not in given}
    return {**group, **empty, "params": [index[p] for p in group["params"]]}


def _users_keys(saved: Group, recorded: Mapping[str, Any]) -> dict[str, Any]:
    others = {k: value for k, value in saved.items() if k not in (*_OWN_KEYS, *_DEFAULTS)}
    return {**recorded, **others, **{key: saved[key] for key in _with_entries(saved)}}


def _with_entries(saved: Group) -> list[str]:
    return [key for key in _DEFAULTS if not isinstance(saved.get(key, {}), dict)]


@torch.inference_mode(False)
@torch.no_grad()
def load(
    checkpoint: Any, groups: Sequence[Group], bindings: Mapping[str, Binding], own: Options
) -> Loaded:
    """Read a checkpoint, and check it against this problem. This changes nothing."""
    with validation.reading():
        record = _record(checkpoint)
        options = Options(**record["options"])
        saved_groups = checkpoint["param_groups"]
        sizes = [[len(group["params"]) for group in side] for side in (saved_groups, groups)]
        validation.require_same("parameter groups of sizes", *sizes)
        extras = list(map(_users_keys, saved_groups, record["groups"]))
    if options.adaptive != own.adaptive:
        method = "adaptive" if options.adaptive else "paper"
        raise ValueError(f"The checkpoint is for method={method!r}. Pass that to UAPD to load it.")
    # How the loop calls the optimizer is not the checkpoint's to say.
    options = replace(options, line_search=own.line_search)
    loaded_groups = [{**group, **extra} for group, extra in zip(groups, extras, strict=True)]
    setup = Setup(arguments.groups(loaded_groups), bindings, options)
    with validation.reading():
        validation.require_same_problem(record, setup)
        params = [p for group in groups for p in group["params"]]
        keys = (key for group in saved_groups for key in group["params"])
        entries = _own_entries(checkpoint["state"], dict(zip(params, keys, strict=True)), setup)
        if "training" in record:
            engine: Trainer | State = training.decode(record["training"], entries, params, setup)
        else:
            engine = _state(setup, record)
        given = [_with_entries(group) for group in saved_groups]
        lagrangian = nonlinear.decode(record.get("nonlinear"), setup)
        return Loaded(setup, engine, lagrangian, Stats(**record["stats"]), extras, given)


def _record(checkpoint: Any) -> packing.Record:
    groups = checkpoint.get("param_groups") if isinstance(checkpoint, Mapping) else None
    if not groups or not groups[0].get(KEY):
        raise ValueError("This is not a UAPD checkpoint. Pass what UAPD.state_dict() returned.")
    return migrations.upgrade(packing.unpack(groups[0][KEY]), checkpoint)


def _own_entries(
    saved: Mapping[Any, Any], keys: Mapping[Tensor, Any], setup: Setup
) -> dict[Tensor, dict[str, Any]]:
    """Return the entries of each parameter that has some. All the trainable ones must."""
    own = {p: saved[key] for p, key in keys.items() if key in saved or p in setup.layout.spans}
    for param, entries in own.items():
        if "v" in entries:
            validation.require_sound("v", as_real(entries["v"]), as_real(param).shape)
    return own


def _state(setup: Setup, record: packing.Record) -> State:
    layout = setup.layout
    saved = record["state"]["iterate"]
    n = sum(shape.numel() for shape in layout.shapes)
    m = setup.assembly.system.rows
    for name, size in ("x", n), ("v", n), ("lam", m), ("lam_mean", m):
        validation.require_sound(name, saved[name], [size])
    # The parameters' device may lack the checkpoint's dtype.
    device = layout.device if saved["x"].dtype == layout.dtype else saved["x"].device

    def own(value: Any) -> Any:
        return value.to(device, copy=True) if isinstance(value, Tensor) else value

    fields = {name: {k: own(v) for k, v in part.items()} for name, part in record["state"].items()}
    now = fields["iterate"]
    now["v"] = now["x"] if record["v_is_x"] else now["v"].to(now["x"].dtype)
    s = schema.decode(fields, n, m)
    if s.x.dtype == layout.dtype:
        return s
    warm = s.transplant(layout.read())  # The scales were measured for another precision.
    restarts.reset(warm, warm.x, devices.like(dual(setup, s), warm.x))
    return warm
