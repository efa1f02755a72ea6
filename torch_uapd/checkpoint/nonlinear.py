"""The part of a checkpoint that describes the non-linear rows."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..common.devices import on_host
from ..constraints.bounds import Bounds
from ..inputs.setup import Setup
from ..nonlinear.lagrangian import Lagrangian
from ..nonlinear.state import Averages, NonlinearState, Rows, RowScales, Updates, scalar_if_single
from .validation import require_same, require_sound

Entries = dict[str, Any]
_NOT_FINITE = ("values", "lower", "upper", "first_reach")  # the fields that may have such entries
_PARTS = {"scales": RowScales, "averages": Averages}


def encode(lagrangian: Lagrangian) -> Entries:
    state = lagrangian.state
    return {  # Names are kept out of the keys, where JSON would turn them into strings.
        "names": list(lagrangian.bindings),
        "rows": [(name, _encoded(rows)) for name, rows in state.rows.items()],
        "first": list(state.first.items()),
        "updates": state.updates._asdict(),
        "loss": state.loss,
    }


def decode(part: Entries | None, setup: Setup) -> Lagrangian:
    """Return multipliers that share no memory with the checkpoint."""
    own = [name for name in setup.bindings if name not in setup.linear]
    require_same("non-linear constraints", part["names"] if part else [], own)
    if part is None:
        return Lagrangian(setup)
    rows = {name: _decoded(entries) for name, entries in part["rows"]}
    updates = _whole(Updates, part["updates"])
    lagrangian = Lagrangian(setup, NonlinearState(rows, dict(part["first"]), updates, part["loss"]))
    for name, saved in lagrangian.state.rows.items():
        now = lagrangian.bounds(name, saved.shape)
        pairs = (
            (now.lb, saved.bounds.lb),
            (now.ub, saved.bounds.ub),
            (now.costs, saved.bounds.costs),
        )
        if not all(new.allclose(old, rtol=1e-6, atol=0) for new, old in pairs):
            raise ValueError(
                f"The checkpoint is for other constraints: the bounds of {name!r} differ. Load it "
                "with the bounds that it was saved with, and then change them."
            )
    return lagrangian


def _encoded(rows: Rows) -> Entries:
    bounds = {name: getattr(rows.bounds, name) for name in ("lb", "ub", "penalty")}
    parts = {name: part._asdict() for name in _PARTS if (part := getattr(rows, name))}
    for name, value in parts.get("averages", {}).items():
        if isinstance(value, np.ndarray | np.generic):
            parts["averages"][name] = torch.from_numpy(np.atleast_1d(value))
    return rows._asdict() | parts | {"bounds": bounds}


def _decoded(entries: Entries) -> Rows:
    shape = tuple(entries["shape"])
    parts = [name for name in _PARTS if entries[name]]
    for fields in (entries, *(entries[name] for name in parts)):
        for name, value in fields.items():
            if isinstance(value, Tensor) and name not in _NOT_FINITE:
                require_sound(name, value, [math.prod(shape)])
    records = {name: _whole(_PARTS[name], entries[name]) for name in parts}
    if averages := records.get("averages"):
        arrays = (scalar_if_single(on_host(v)) if isinstance(v, Tensor) else v for v in averages)
        records["averages"] = Averages._make(arrays)
    return _whole(Rows, entries | records | {"bounds": Bounds(**entries["bounds"]), "shape": shape})


def _whole(kind: Any, fields: Entries) -> Any:
    """Build a record. Its defaults must not stand in for missing fields."""
    if fields.keys() != set(kind._fields):
        raise TypeError(f"the fields of {kind.__name__}")
    return kind(**fields)
