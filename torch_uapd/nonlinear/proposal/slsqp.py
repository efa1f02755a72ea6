"""Calls SciPy's SLSQP: sequential quadratic programming with a dense BFGS Hessian."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from ...common.devices import Array
from ...second_order.model import Ranges
from ..penalties import ACCURACY
from .program import Linearised
from .scaled import MOST_ITERATIONS, Found, Scaled

_ITERATIONS_PER_STEP = 5  # The bookkeeping of a step takes as long as an iteration.
_MOST_CALLS_PER_STEP = 25  # More than that show a line search that keeps failing.


def by_slsqp(scaled: Scaled, tol: float, finish: Callable[[Linearised], bool]) -> Found:
    """`finish` gets the first point that seems to have half of the digits. True ends the run."""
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
    kinds = [
        ("eq", equal, np.ones(len(equal)), scaled.lb[equal]),
        ("ineq", np.append(lower, upper), signs, bounds),
    ]
    constraints = [constraint(kind, chosen, *rest) for kind, chosen, *rest in kinds if len(chosen)]
    last = scaled.start
    iterations = 0
    first_call = model.calls  # of this step
    has_tried_finish = False

    def gradient(y: Array) -> Array:
        """SLSQP asks for this at each point that it accepts. Its callback gets trial points.

        Stop once the moves are far below the tolerance, or the line search keeps failing. Its own
        test, on the change of the objective, would stop before the gradient is small.
        """
        nonlocal last, iterations, first_call, has_tried_finish
        if np.array_equal(y, last):
            return scaled.gradient(y)
        is_failing = model.calls - first_call > _MOST_CALLS_PER_STEP
        violation = abs(Ranges(scaled.lb, scaled.ub).violation(scaled.values(y))).max()
        move = abs(y - last).max() / abs(y).max()
        last = y.copy()
        if max(move, violation) <= tol**0.5 and not has_tried_finish:
            has_tried_finish = True
            if finish(scaled.at(y)):
                raise _Enough
            first_call = model.calls
        if is_failing or (move <= ACCURACY * tol and violation <= max(tol**2, model.eps)):
            raise _Enough
        iterations += 1
        if iterations % _ITERATIONS_PER_STEP == 0:
            model.report(scaled.at(y))
            first_call = model.calls
        return scaled.gradient(y)

    with contextlib.suppress(_Enough):
        last = optimize.minimize(
            scaled.objective,
            scaled.start,
            method="SLSQP",
            jac=gradient,
            bounds=optimize.Bounds(scaled.low, scaled.high),
            constraints=constraints,
            options={"ftol": model.eps**2, "maxiter": MOST_ITERATIONS},
        ).x
    return Found(scaled.at(last), None)


class _Enough(Exception):
    """Ends SLSQP."""
