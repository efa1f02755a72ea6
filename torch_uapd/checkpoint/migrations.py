"""Brings the record of an earlier format up to the present one, one format at a time."""

from __future__ import annotations

from collections.abc import Callable
from math import inf
from typing import Any

from .schema import FORMAT

Saved = dict[str, Any]


def upgrade(record: Saved) -> Saved:
    while (found := record["format"]) != FORMAT:
        if found not in _MIGRATIONS:
            raise ValueError(
                f"The checkpoint has format {found}, and this version reads formats up to "
                f"{FORMAT}. Upgrade torch-uapd."
            )
        record = _MIGRATIONS[found](record) | {"format": found + 1}
    return record


def _from_format_1(record: Saved) -> Saved:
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


_MIGRATIONS: dict[int, Callable[[Saved], Saved]] = {1: _from_format_1}
