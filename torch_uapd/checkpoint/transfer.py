"""Saving and loading: plain numbers, strings, tuples and tensors, for `weights_only=True`.

A checkpoint is PyTorch's usual dictionary. Each trainable parameter's state holds its "v". The
first group holds the rest under "uapd", as one tuple of (name, value) pairs: distributed
checkpointing drops other top-level keys, and expects every dictionary to keep its shape.
"""

from __future__ import annotations

import contextlib
import copy
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import devices
from ..constraints.registry import Binding
from ..layout import as_real, shaped_like
from ..method import driver
from ..method.options import Options
from ..method.state import State
from ..problem_setup import Group, Setup
from ..report import Stats
from ..run import Run, dual
from . import migrations, schema

KEY = "uapd"  # The live group has it too: a flattened checkpoint loads only the live groups' keys.
_OWN_KEYS = ("params", "prox", KEY, "lr")  # A group's other keys are the user's, and are loaded.


class Loaded(NamedTuple):
    setup: Setup
    state: State
    stats: Stats
    group_options: list[dict[str, Any]]  # the user's own keys


def momenta(run: Run) -> dict[Tensor, dict[str, Tensor]]:
    spans = run.setup.layout.spans
    return {p: {"v": shaped_like(run.state.iterate.v[span], p)} for p, span in spans.items()}


def save(run: Run, groups: Sequence[Group]) -> dict[str, Any]:
    params = [p for group in groups for p in group["params"]]
    index = {p: i for i, p in reversed(list(enumerate(params)))}
    now, fields = run.state.iterate, schema.encode(run.state)
    del fields["iterate"]["v"]
    record = {
        "format": schema.FORMAT,
        "options": tuple(asdict(run.problem.options).items()),
        "shapes": _shapes(run.setup),
        "constraints": _constraints(run.setup),
        "prox": _terms(run.setup),
        "fingerprint": run.setup.fingerprint,
        "state": tuple((name, tuple(values.items())) for name, values in fields.items()),
        "v_is_x": now.v is now.x,
        "stats": tuple(asdict(run.stats).items()),
    }
    saved_groups = [_saved(group, index) for group in groups]
    saved_groups[0][KEY] = tuple(record.items())
    state = {index[p]: entry for p, entry in momenta(run).items()}
    return copy.deepcopy({"state": state, "param_groups": saved_groups})


def _saved(group: Group, index: Mapping[Tensor, int]) -> dict[str, Any]:
    """Return a group with all its keys, which a flattened checkpoint needs.

    Distributed checkpointing also insists on finding every entry in its files, but takes an empty
    dictionary for none. So that stands for what the files of format 1 lack.
    """
    empty: dict[str, Any] = {"prox": {}}
    if "weight_decay" in group and not group["weight_decay"]:
        empty["weight_decay"] = {}
    return {**group, **empty, "params": [index[p] for p in group["params"]]}


def _users_keys(saved: Group) -> dict[str, Any]:
    extra = {key: value for key, value in saved.items() if key not in _OWN_KEYS}
    return (
        extra | {"weight_decay": extra["weight_decay"] or 0.0} if "weight_decay" in extra else extra
    )


@torch.no_grad()
def load(
    checkpoint: Any, groups: Sequence[Group], bindings: Mapping[str, Binding], own: Options
) -> Loaded:
    """Read a checkpoint, and check it against this problem. This changes nothing."""
    with _reading():
        record = _record(checkpoint)
        options = Options(**dict(record["options"]))
    if options.adaptive != own.adaptive:
        method = "adaptive" if options.adaptive else "paper"
        raise ValueError(f"The checkpoint is for method={method!r}. Pass that to UAPD to load it.")
    saved_groups = checkpoint["param_groups"]
    extras = [_users_keys(group) for group in saved_groups]
    loaded_groups = [{**group, **extra} for group, extra in zip(groups, extras, strict=False)]
    # How the loop calls the optimizer is not the checkpoint's to say.
    options = replace(options, line_search=own.line_search)
    setup = Setup([*loaded_groups, *groups[len(extras) :]], bindings, options)
    with _reading():
        sizes = [[len(group["params"]) for group in side] for side in (saved_groups, groups)]
        _require_same("parameter groups of sizes", *sizes)
        _require_same("trainable parameters of shapes", record["shapes"], _shapes(setup))
        _require_same("constraints (name, rows)", record["constraints"], _constraints(setup))
        _require_same("prox terms (kind, first entry)", record["prox"], _terms(setup))
        _require_same_rows(setup, record["fingerprint"])
        keys = {
            p: key
            for group, saved in zip(groups, saved_groups, strict=True)
            for p, key in zip(group["params"], saved["params"], strict=True)
        }
        pieces = [as_real(checkpoint["state"][keys[p]]["v"]) for p in setup.layout.params]
        _require_same("momenta of shapes", [v.shape for v in pieces], setup.layout.shapes)
        state = _state(setup, record, torch.cat([v.reshape(-1) for v in pieces]))
        return Loaded(setup, state, Stats(**dict(record["stats"])), extras)


def _state(setup: Setup, record: Mapping[str, Any], v: Tensor) -> State:
    layout = setup.layout
    device = layout.device if v.dtype == layout.dtype else v.device  # It may lack that dtype.

    def own(value: Any) -> Any:
        return value.to(device, copy=True) if isinstance(value, Tensor) else value

    fields = {name: {k: own(value) for k, value in pairs} for name, pairs in record["state"]}
    fields["iterate"]["v"] = fields["iterate"]["x"] if record["v_is_x"] else own(v)
    s = schema.decode(fields, len(v), setup.assembly.system.rows)
    if s.x.dtype == layout.dtype:
        return s
    warm = s.transplant(layout.read())  # The scales were measured for another precision.
    driver.reset(warm, warm.x, devices.like(dual(setup, s), warm.x))
    return warm


@contextlib.contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except (LookupError, TypeError, AttributeError, RuntimeError) as error:
        raise ValueError(
            f"The checkpoint is damaged ({error!r}). Pass what UAPD.state_dict() returned, whole."
        ) from error


def _record(checkpoint: Any) -> dict[str, Any]:
    groups = checkpoint.get("param_groups") if isinstance(checkpoint, Mapping) else None
    if not groups or not groups[0].get(KEY):
        raise ValueError("This is not a UAPD checkpoint. Pass what UAPD.state_dict() returned.")
    return migrations.upgrade(dict(groups[0][KEY]))


def _shapes(setup: Setup) -> tuple[tuple[int, ...], ...]:
    return tuple(tuple(shape) for shape in setup.layout.shapes)


def _constraints(setup: Setup) -> tuple[tuple[str, int], ...]:
    return tuple((name, rows.stop - rows.start) for name, rows in setup.assembly.rows.items())


def _terms(setup: Setup) -> tuple[tuple[str, int], ...]:
    return tuple((type(t.prox).__name__, t.span.start) for t in setup.problem.geometry.terms)


def _require_same(what: str, saved: Sequence[Any], own: Sequence[Any]) -> None:
    if list(saved) != list(own):
        raise ValueError(
            f"The checkpoint has {what} {list(saved)}, but this optimizer has {list(own)}. Build "
            "the optimizer as it was when it was saved, or load only the model."
        )


def _require_same_rows(setup: Setup, saved: Sequence[Tensor]) -> None:
    precision = math.sqrt(torch.finfo(torch.float32).eps)
    image, *limits = setup.fingerprint
    saved = [devices.like(part, image) for part in saved]
    hard = torch.full_like(image, math.inf)  # Without soft rows there are no penalties.
    same = (saved[0] - image).abs() <= precision * setup.assembly.system.row_weights(None).rsqrt()
    for old, new in itertools.zip_longest(saved[1:], limits, fillvalue=hard):
        same &= old.isclose(new, rtol=1e-6, atol=0)
    if not same.all():
        row = setup.assembly.describe(int((~same).nonzero()[0]))
        raise ValueError(
            f"The checkpoint is for other constraints: {row} differs. Load it with the "
            "constraints that it was saved with; then change them and call restart()."
        )
