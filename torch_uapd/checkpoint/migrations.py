"""Brings the record of an earlier format up to the present one, one format at a time."""

from __future__ import annotations

from collections.abc import Callable
from math import inf, sqrt
from typing import Any

import torch
from torch import Tensor

from ..common.layout import as_real
from .schema import FORMAT

Saved = dict[str, Any]


def upgrade(record: Saved, checkpoint: Saved) -> Saved:
    while (found := record["format"]) != FORMAT:
        if found not in _MIGRATIONS:
            raise ValueError(
                f"The checkpoint has format {found}, and this version reads formats up to "
                f"{FORMAT}. Upgrade torch-uapd."
            )
        record = _MIGRATIONS[found](record, checkpoint) | {"format": found + 1}
    return record


def _from_format_1(record: Saved, _: Saved) -> Saved:
    """Format 1 had one flat list of fields, and flags for the phase."""
    old = dict(record["state"])
    if old["lam_mean"] is None:
        old["lam_mean"] = old["lam"]
    if old["k_probed"] < 0:
        old["k_probed"] = None

    def take(same: str, **renamed: str) -> tuple[tuple[str, Any], ...]:
        names = {name: name for name in same.split()} | renamed
        return tuple((new, old[name]) for new, name in names.items())

    pace = "M N beta gamma alpha delta omega D j beta_start tau_start M_is_tested has_poles"
    soft = {"mu": 0.0, "softest": old["softest"] * (old["L"] or inf), "travelled": 0.0}
    best = {"x": None, "ceiling": inf, "value": inf, "objective": inf, "is_shown": False}
    state = {
        "iterate": take("x lam lam_mean value gradient Av", is_v_step="landed"),
        "pace": take(pace, distance="spread"),
        "metric": take("T L k_probed convex") + tuple(soft.items()),
        "best": tuple(best.items()),
        "sizes": take("residual G R R_max"),
        "history": take("moves changes products"),
        "counts": take("k trials calls restarts", barrier_solves="costly"),
        "schedule": take("k_start exact k_exact", k_quasi_newton="k_leap", pause="leap_pause"),
        "checks": (*take("k_changed unchanged k_audit"), ("is_confirmed", False)),
    }
    means = take("", mean_slope="gradient_mean", mean_value="value_mean")
    if old["gradient"] is None:
        state["unstarted"] = ()
    elif not dict(record["options"])["adaptive"]:
        state["paper"] = means
    elif old["stochastic"]:
        state["stochastic"] = take("x_start repeatable noise variance radius")
    elif old["leaping"]:
        state["quasi-Newton"] = take(
            "kkt_start kkt k_progress", M_start="M_before", value="value_progress"
        )
        state["quasi-Newton"] += (("poles", 0),)
    else:
        state["accelerated"] = means + take(
            "x_start lam_start kkt_start kkt averages_tangents kinks"
        )
    return record | {"state": tuple(state.items())}


def _from_format_2(record: Saved, checkpoint: Saved) -> Saved:
    """Format 2 was made of pairs, had v only under the parameters, and one step size for all."""
    groups = checkpoint["param_groups"]
    own = checkpoint["state"]
    keys = [key for group in groups for key in group["params"]]
    vs = {keys.index(key): as_real(own[key]["v"]) for key in keys if own.get(key)}
    # A weight decay of 0 was saved as an empty dictionary. Format 1 had none.
    decays = [{"weight_decay": 0.0} if "weight_decay" in group else {} for group in groups]
    new = record | {name: dict(record[name]) for name in ("options", "stats")}
    new["groups"] = decays
    state = {name: dict(fields) for name, fields in new.pop("state")}
    state["iterate"]["v"] = torch.cat([v.reshape(-1) for v in vs.values()])
    if "one gradient" in state:
        return new | {"training": _split_by_tensor(state, vs)}
    return new | {"state": _renamed(state)}


def _renamed(state: Saved) -> Saved:
    """Use the names of format 3."""
    names = {
        "pace": "step_sizes",
        "sizes": "norms",
        "softest": "least_curvature",
        "shares": "weights",
    }
    return {
        names.get(record, record): {
            names.get(field, field): value for field, value in fields.items()
        }
        for record, fields in state.items()
    }


def _split_by_tensor(state: Saved, vs: dict[int, Tensor]) -> Saved:
    """Give each tensor the model's radius for an entry, and its own part of the gradients' sum."""
    now, old, pace, counts = (state[k] for k in ("iterate", "one gradient", "pace", "counts"))
    n = len(now["x"])
    mean = float(old["squares"].mean())
    M = pace["M"]
    vectors = now["v"] - now["x"], old["squares"], old["start"]
    pieces = (vector.split([v.numel() for v in vs.values()]) for vector in vectors)
    tensors = []
    for (index, v), momentum, squares, start in zip(vs.items(), *pieces, strict=True):
        typical = float(squares.mean())
        if not typical > torch.finfo(squares.dtype).tiny:
            continue  # It has had no gradient, and starts afresh.
        step_size = {
            "radius": old["radius"] / sqrt(n),
            "steps": old["j"],
            "tau": 1 / M if M else 0.0,
            "total": old["total"] / n * typical / mean,
            "typical": typical,
            "squares_mean": 1.0,
            "squares_weight": 1.0,
            "gain": max(old["effective"], 1e-8),
            "progress": old["push"] / n,
            "travelled": old["radius"] ** 2 / n,
            "magnitude": float(start.square().mean().sqrt()),
        }
        buffers = {"momentum": momentum, "squares": squares / typical, "start": start}
        entries = {name: buffer.view(v.shape) for name, buffer in buffers.items()}
        tensors.append((index, entries | {"step_size": step_size}))
    progress = {name: counts[name] for name in ("k", "calls", "restarts")}
    return {
        "progress": progress
        | {"M": M, "beta": pace["beta"] / pace["beta_start"], "loss": now["value"]},
        "multipliers": {"last": now["lam"], "mean": now["lam_mean"]},
        "tensors": tensors,
    }


def _from_format_3(record: Saved, _: Saved) -> Saved:
    """Format 3 had no alignment in a step size, and no range of a non-linear row's values.

    It had a schedule for steps of sequential quadratic programming, which is dropped.
    """
    new = dict(record)
    if "training" in record:
        tensors = [
            (index, entries | {"step_size": _with_alignment(entries["step_size"])})
            for index, entries in record["training"]["tensors"]
        ]
        new["training"] = record["training"] | {"tensors": tensors}
    if "nonlinear" in record:
        rows = [(name, _with_range(old)) for name, old in record["nonlinear"]["rows"]]
        updates = record["nonlinear"]["updates"].items()
        kept = {k: v for k, v in updates if k not in ("k_start", "k_sqp", "sqp_objective")}
        new["nonlinear"] = record["nonlinear"] | {"rows": rows, "updates": kept}
    return new


def _with_range(rows: Saved) -> Saved:
    """Take the range of the values to be three typical distances from their mean."""
    old = rows["averages"]
    if old is None:
        return rows
    spread = 3 * old["squared_distance"].sqrt()
    added = {
        "least": old["mean"] - spread,
        "greatest": old["mean"] + spread,
        "later_gradient_norm": 0.0,
        "x_norm": 0.0,
    }
    return rows | {"averages": old | added}


def _with_alignment(size: Saved) -> Saved:
    """τ had a factor that fell with the steps. Rescale the sum, so that τ stays as it was."""
    old_factor = 1.5 + 55 / (50 + size["steps"])
    total = size["total"] * (2 / old_factor) ** 2
    mean_gain = min(1.0, total / (size["steps"] * size["typical"] or inf))
    return size | {"total": total, "mean_gain": mean_gain, "alignment": 0.0}


_MIGRATIONS: dict[int, Callable[[Saved, Saved], Saved]] = {
    1: _from_format_1,
    2: _from_format_2,
    3: _from_format_3,
}
