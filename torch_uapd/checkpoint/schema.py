"""What a checkpoint holds of the state of steps that search, by name and kind.

A field that is added after a release goes into `ADDED` too: a checkpoint that lacks it then gets
its class's default. Any other change is a new `FORMAT`, with a migration.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from ..solver.phases.accelerated import Accelerated
from ..solver.phases.bundle.phase import Bundle
from ..solver.phases.paper import Paper
from ..solver.phases.quasi_newton.phase import QuasiNewton
from ..solver.phases.stochastic import Stochastic
from ..solver.state import State, Unstarted
from ..solver.state.best import Best
from ..solver.state.counts import Checks, Counts, Schedule
from ..solver.state.history import History
from ..solver.state.iterate import Iterate
from ..solver.state.record import Record
from ..solver.state.scales import Metric, Norms
from ..solver.state.step_sizes import StepSizes

FORMAT = 4

# For each record, its class and its fields by kind. A kind is a type of number, or a tensor's
# shape in parameters (n), rows (m), the history's pairs (p) and the bundle's tangents (t). With "?"
# it may be None.
Table = Mapping[str, tuple[type[Record], Mapping[str, str]]]
RECORDS: Table = {
    "iterate": (
        Iterate,
        {
            "n": "x v",
            "m": "lam lam_mean",
            "n?": "gradient",
            "m?": "Av",
            "float": "value",
            "bool": "is_v_step",
        },
    ),
    "step_sizes": (
        StepSizes,
        {
            "float": "M N beta gamma alpha delta omega distance D beta_start tau_start",
            "int": "j",
            "bool": "M_is_tested has_poles",
        },
    ),
    "metric": (
        Metric,
        {
            "n?": "T",
            "float": "L mu least_curvature travelled",
            "int": "kinks",
            "int?": "k_probed",
            "bool": "convex are_kinks_assumed has_jump",
        },
    ),
    "norms": (Norms, {"float": "residual G R R_max"}),
    "history": (History, {"pn?": "moves changes", "pp?": "products"}),
    "best": (Best, {"n?": "x", "float": "ceiling value objective", "bool": "is_shown"}),
    "counts": (Counts, {"int": "k trials calls restarts barrier_solves"}),
    "schedule": (
        Schedule,
        {"int": "k_start k_exact k_quasi_newton pause k_bundle", "bool": "exact"},
    ),
    "checks": (Checks, {"int": "k_changed unchanged k_audit k_jump", "bool": "is_confirmed"}),
}
PHASES: Table = {
    "unstarted": (Unstarted, {}),
    "paper": (Paper, {"n?": "mean_slope", "float": "mean_value"}),
    "accelerated": (
        Accelerated,
        {
            "n": "x_start",
            "m": "lam_start",
            "n?": "mean_slope",
            "float": "mean_value kkt_start kkt",
            "int": "kinks",
            "bool": "averages_tangents",
        },
    ),
    "quasi-Newton": (
        QuasiNewton,
        {"float": "M_start kkt_start kkt value", "int": "k_progress poles"},
    ),
    "bundle": (
        Bundle,
        {
            "tn": "origins slopes",
            "t": "values weights idle",
            "float": "gap_start gap",
            "int": "k_progress streak",
        },
    ),
    "stochastic": (
        Stochastic,
        {"n": "x_start", "n?": "variance", "float": "noise radius", "bool": "repeatable"},
    ),
}
ADDED = frozenset(
    {
        ("metric", "kinks"),
        ("metric", "are_kinks_assumed"),
        ("metric", "has_jump"),
        ("schedule", "k_bundle"),
        ("checks", "k_jump"),
    }
)

_NEVER_NEGATIVE = ("step_sizes", "metric", "norms", "counts")  # All their fields are sizes.
_NUMBERS: Mapping[str, tuple[type, ...]] = {"float": (float, int), "int": (int,), "bool": (bool,)}
Fields = dict[str, dict[str, Any]]  # by record, with the phase under its own name


def encode(s: State) -> Fields:
    phase = next(name for name, (cls, _) in PHASES.items() if type(s.phase) is cls)
    records = {name: getattr(s, name) for name in RECORDS} | {phase: s.phase}
    return {
        name: {field: getattr(record, field) for field in _kinds(name)}
        for name, record in records.items()
    }


def decode(saved: Fields, n: int, m: int) -> State:
    """Return the state, or raise LookupError or TypeError if this is not a whole one."""
    phases = saved.keys() - RECORDS.keys()
    if len(phases) != 1:
        raise KeyError(f"the phase, among {sorted(phases)}")
    sizes = {"n": n, "m": m}
    records: dict[str, Any] = {name: _record(name, saved[name], sizes) for name in saved}
    return State(**{name: records[name] for name in RECORDS}, phase=records[phases.pop()])


def _entry(name: str) -> tuple[type[Record], Mapping[str, str]]:
    return RECORDS[name] if name in RECORDS else PHASES[name]


def _kinds(name: str) -> dict[str, str]:
    return {field: kind for kind, fields in _entry(name)[1].items() for field in fields.split()}


def _record(name: str, fields: Mapping[str, Any], sizes: dict[str, int]) -> Record:
    kinds = _kinds(name)
    if missing := [field for field in kinds.keys() - fields.keys() if (name, field) not in ADDED]:
        raise KeyError(f"{name} lacks {sorted(missing)}")
    for field, value in fields.items():
        if not _is_of_kind(value, kinds[field], sizes):
            raise TypeError(f"{name}.{field}")
        if name in _NEVER_NEGATIVE and value is not None and _has_negative_entry(value):
            raise TypeError(f"{name}.{field} is negative")
    return _entry(name)[0](**fields)


def _has_negative_entry(value: Tensor | float) -> bool:
    return bool((value < 0).any()) if isinstance(value, Tensor) else value < 0


def _is_of_kind(value: Any, kind: str, sizes: dict[str, int]) -> bool:
    """Whether the value fits. The first tensor with a new axis settles its size, in `sizes`."""
    if value is None:
        return kind.endswith("?")
    kind = kind.removesuffix("?")
    if kind in _NUMBERS:
        return isinstance(value, _NUMBERS[kind])
    return (
        isinstance(value, Tensor)
        and value.ndim == len(kind)
        and all(sizes.setdefault(axis, n) == n for axis, n in zip(kind, value.shape, strict=True))
    )
