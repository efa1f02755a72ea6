"""What a pickle or a deep copy of the optimizer holds. The keys are part of the file format."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ..evaluation.ranks import Membership
from ..inputs import learning_rate
from ..inputs.arguments import GroupOptions
from ..run.run import Run
from .transfer import KEY, Loaded, load


def contents(
    run: Run, defaults: dict[str, Any], groups: list[dict[str, Any]], state_dict: dict[str, Any]
) -> dict[str, Any]:
    return {
        "defaults": defaults,
        "param_groups": groups,
        "_options": run.setup.options,
        "_bindings": run.setup.bindings,
        "_warned": run.has_warned,
        "_process_group": run.membership,
        "_saved": state_dict,
    }


def add_missing_options(defaults: dict[str, Any], groups: list[dict[str, Any]]) -> None:
    """Give the defaults and the groups the keys that earlier releases did not have."""
    groups[0].setdefault(KEY, None)
    for options in (defaults, *groups):
        options.update(GroupOptions()._asdict() | options)
    defaults.update(learning_rate.FOR_SCHEDULERS)


def restore(pickled: Mapping[str, Any], groups: list[dict[str, Any]]) -> tuple[Run, Loaded]:
    """Return a new run, and the checkpoint that it is to resume from."""
    loaded = load(pickled["_saved"], groups, pickled["_bindings"], pickled["_options"])
    group = pickled["_process_group"]  # In format 1 it is None or False.
    membership = group if isinstance(group, Membership) else Membership(group)
    return Run(loaded.setup, membership, pickled["_warned"]), loaded
