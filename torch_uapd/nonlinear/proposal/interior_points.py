"""Calls POUNCE, a port of the interior-point method IPOPT, with sparse derivatives."""

from __future__ import annotations

import functools
import importlib
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from ...common import roundoff
from ...common.devices import Array
from ...second_order.model import Ranges, finite_part
from .model import Unusable
from .scaled import MOST_ITERATIONS, Found, Scaled


def by_interior_points(scaled: Scaled, tol: float, is_near: bool) -> Found:
    """`is_near` says that the start is almost a solution, which the barrier should not leave.

    The method ends just inside the bounds. So the variables that those hold are then put on them,
    and a few more steps move the others.
    """
    y, info = _call_pounce(scaled, scaled.start, Ranges(scaled.low, scaled.high), tol, is_near)
    reach = np.minimum(np.maximum(info["mult_x_L"], info["mult_x_U"]), tol**0.5)
    is_low = y - scaled.low < reach
    is_held = is_low | (scaled.high - y < reach)
    held = np.where(is_held, np.where(is_low, scaled.low, scaled.high), y)
    if _is_solved(info) and (held != y).any():
        box = Ranges(np.where(is_held, held, scaled.low), np.where(is_held, held, scaled.high))
        exact, other = _call_pounce(scaled, held, box, tol, is_near=True)
        if _is_solved(other):
            y = exact
            info = other
    multipliers = np.zeros(len(scaled.sizes))
    multipliers[scaled.is_kept] = info["mult_g"]
    return Found(scaled.at(y), multipliers * scaled.scale / scaled.sizes)


def _call_pounce(
    scaled: Scaled, start: Array, box: Ranges, tol: float, is_near: bool
) -> tuple[Array, dict[str, Any]]:
    kept = scaled.is_kept
    callbacks = _Callbacks(scaled)
    bounds = box.lb, box.ub, scaled.lb[kept], scaled.ub[kept]
    problem = _pounce().Problem(len(start), int(kept.sum()), callbacks, *bounds)
    accuracy = max(tol**2, scaled.model.eps)
    options: dict[str, Any] = {
        "print_level": 0,
        "sb": "yes",
        "max_iter": MOST_ITERATIONS,
        "tol": accuracy,
        "acceptable_tol": (accuracy * tol) ** 0.5,
        "mu_strategy": "monotone" if is_near else "adaptive",
        "nlp_scaling_method": "none",
        "bound_relax_factor": 0.0,  # The loss may be undefined outside the box.
    }
    if is_near:
        options |= dict.fromkeys(["mu_init", "bound_push", "bound_frac"], (accuracy * tol) ** 0.5)
    for name, value in options.items():
        problem.add_option(name, value)
    y, info = problem.solve(start)
    if callbacks.error is not None:
        raise callbacks.error
    if info["status_msg"] == "Diverging_Iterates":
        raise Unusable
    return y, info


@functools.cache
def _pounce() -> Any:
    """Import it with its log turned off, unless the user has asked for that. It has no option."""
    is_unset = "RUST_LOG" not in os.environ
    os.environ.setdefault("RUST_LOG", "off")
    try:
        return importlib.import_module("pounce")
    finally:
        if is_unset:
            del os.environ["RUST_LOG"]


def _is_solved(info: dict[str, Any]) -> bool:
    return info["status_msg"] in ("Solve_Succeeded", "Solved_To_Acceptable_Level")


class _Callbacks:
    """What POUNCE asks of a problem.

    It would log an exception and go on. So the first is kept, and it gets zeros until it stops.
    """

    def __init__(self, scaled: Scaled) -> None:
        self.error: Exception | None = None
        self._scaled = scaled
        self._iterate = scaled.start
        program = scaled.model.program
        self._is_entry_kept = scaled.is_kept[program.rows]
        self._rows = (np.cumsum(scaled.is_kept) - 1)[program.rows[self._is_entry_kept]]
        pattern = scaled.model.hessian_pattern
        diagonal = np.flatnonzero(program.l2)
        self._ridge = program.l2[diagonal]
        self._places = [
            np.append(side(*pattern[:2]), diagonal) for side in (np.maximum, np.minimum)
        ]

    def objective(self, y: Array) -> float:
        return self._guarded(lambda: self._scaled.objective(y), 0.0)

    def gradient(self, y: Array) -> Array:
        return self._guarded(lambda: self._scaled.gradient(y), np.zeros(len(y)))

    def constraints(self, y: Array) -> Array:
        values = self._guarded(lambda: self._scaled.values(y), np.zeros(len(self._scaled.sizes)))
        return values[self._scaled.is_kept]

    def jacobianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return self._rows, self._scaled.model.program.columns[self._is_entry_kept]

    def jacobian(self, y: Array) -> Array:
        self._iterate = y.copy()
        entries = self._guarded(lambda: self._scaled.entries(y), np.zeros(len(self._is_entry_kept)))
        return entries[self._is_entry_kept]

    def hessianstructure(self) -> tuple[np.ndarray, ...]:
        return tuple(self._places)

    def hessian(self, y: Array, duals: Array, weight: float) -> Array:
        return self._guarded(
            lambda: self._hessian(y, duals, weight), np.zeros(len(self._places[0]))
        )

    def intermediate(self, *_: Any, **__: Any) -> bool:
        self._guarded(lambda: self._scaled.model.report(self._scaled.at(self._iterate)), None)
        return self.error is None

    def _guarded(self, call: Callable[[], Any], after_error: Any) -> Any:
        if self.error is None:
            try:
                return call()
            except Exception as error:
                self.error = error
        return after_error

    def _hessian(self, y: Array, duals: Array, weight: float) -> Array:
        """`weight` is the loss's. It is zero while POUNCE restores feasibility."""
        scaled = self._scaled
        program = scaled.model.program
        weight = max(weight, roundoff.significant(scaled.model.eps)) / scaled.scale
        multipliers = np.zeros(len(scaled.sizes))
        multipliers[scaled.is_kept] = duals
        own = (multipliers / scaled.sizes / weight)[program.first_nonlinear :]
        x = program.box.nearest(y * scaled.units)[: program.n]
        entries = np.append(scaled.model.hessian(x, own), self._ridge)
        rows, columns = self._places
        return finite_part(entries) * weight * scaled.units[rows] * scaled.units[columns]
