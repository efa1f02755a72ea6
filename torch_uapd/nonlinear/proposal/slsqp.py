"""Calls SciPy's SLSQP: sequential quadratic programming with a dense BFGS Hessian."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np

from ...common.devices import Array
from ...second_order.model import Ranges
from .scaled import MOST_ITERATIONS, Found, Scaled

_CALLS_PER_ITERATION = 3
_SPARE_CALLS = 20  # A run of iterations that takes this many more calls is making no progress.


def by_slsqp(scaled: Scaled, tol: float) -> Found:
    from scipy import optimize  # It is slow to import.

    model = scaled.model
    program = model.program

    def constraint(kind: str, chosen: np.ndarray, signs: Array, bounds: Array) -> dict[str, Any]:
        return {
            "type": kind,
            "fun": lambda y: signs * (scaled.values(y)[chosen] - bounds),
            "jac": lambda y: signs[:, None] * program.dense(scaled.entries(y))[chosen],
        }

    is_range = scaled.lb < scaled.ub
    equal = np.flatnonzero(scaled.is_kept & ~is_range)
    lower = np.flatnonzero(is_range & np.isfinite(scaled.lb))
    upper = np.flatnonzero(is_range & np.isfinite(scaled.ub))
    signs = np.repeat([1.0, -1.0], [len(lower), len(upper)])
    bounds = np.append(scaled.lb[lower], scaled.ub[upper])
    constraints = [
        constraint("eq", equal, np.ones(len(equal)), scaled.lb[equal]),
        constraint("ineq", np.append(lower, upper), signs, bounds),
    ]
    last = scaled.start
    allowed = model.calls + _SPARE_CALLS

    def gradient(y: Array) -> Array:
        """SLSQP asks for this at each point that it accepts. Its callback gets trial points.

        Stop once the steps are far below the tolerance, or the line search keeps failing.
        """
        nonlocal last, allowed
        if np.array_equal(y, last):
            return scaled.gradient(y)
        model.report(scaled.at(y))
        violation = abs(Ranges(scaled.lb, scaled.ub).violation(scaled.values(y))).max()
        is_tiny = abs(y - last).max() <= tol / 100 * abs(y).max()
        is_tiny &= violation <= max(tol**2, model.eps)
        last = y.copy()
        allowed = min(allowed + _CALLS_PER_ITERATION, model.calls + _SPARE_CALLS)
        if is_tiny or model.calls > allowed:
            raise _Enough
        return scaled.gradient(y)

    with contextlib.suppress(_Enough):
        last = optimize.minimize(
            scaled.objective,
            scaled.start,
            method="SLSQP",
            jac=gradient,
            bounds=optimize.Bounds(scaled.low, scaled.high),
            constraints=constraints,
            options={"ftol": max(tol**2.5, model.eps), "maxiter": MOST_ITERATIONS},
        ).x
    return Found(scaled.at(last), None)


class _Enough(Exception):
    """Ends SLSQP."""
