"""Finds the point from which a run on a fixed loss starts, or says why there is none."""

from __future__ import annotations

from ..common.oracle import Oracle, Point
from ..common.randomness import draws
from ..projection import feasible_points
from ..projection.problem import Problem
from ..solver import entry, restarts
from ..solver.state import State
from . import scales
from .objective import Objective

_NOT_FINITE = (
    "{} is NaN or infinite at the current parameters, so there is no step to take. Check the data, "
    "and start where it is defined."
)


def find(objective: Objective, p: Problem, h: Oracle, s: State, is_solving: bool) -> Point:
    """Return the loss alone at a point near x where it is finite, and store the rows' values.

    The point meets the linear constraints, if a projection onto them is possible by now.
    """
    with objective.loss_alone():
        point = entry.find(_projecting(p, s), h, s.x)
        point = point or entry.find(p.variant(s.metric.T, False), h, s.x)
    if point is None:
        raise FloatingPointError(_NOT_FINITE.format(_what_is_not_finite(objective, h, s)))
    rows = objective.store_values(h, point.x)
    missing = objective.lagrangian.bindings.keys() - rows.keys()
    if is_solving and missing:
        raise RuntimeError(
            f"The closure does not call enforce for {min(missing)!r}, so solve cannot meet it. "
            "Add constraint.enforce(values) to the loss, or give the constraint a fun."
        )
    return point


def with_row_gradients(
    objective: Objective, p: Problem, h: Oracle, s: State, point: Point
) -> Point:
    """Move off a point where only a row's gradient is undefined, as a norm's is at zero."""
    x = point.x
    if h(x).finite:
        return point
    move = scales.LEAST_SCALE * scales.first_scales(x) * draws(x, 1, seed=0)[0]
    nearby = feasible_points.start(_projecting(p, s), x + move)
    if nearby is None or not h(nearby).finite:
        names = " or ".join(map(repr, objective.lagrangian.bindings))
        raise FloatingPointError(_NOT_FINITE.format(f"The gradient of the constraint {names}"))
    with objective.loss_alone():
        return h(nearby)


def _projecting(p: Problem, s: State) -> Problem:
    """Return the problem in the solver's metric, with exact projections if those are allowed."""
    return p.variant(s.metric.T, restarts.may_be_exact(p, s))


def _what_is_not_finite(objective: Objective, h: Oracle, s: State) -> str:
    with objective.loss_alone():
        values = objective.values_at(h, s.x.clone())
    names = [name for name, part in values.items() if not part.isfinite().all()]
    return f"The constraint {names[0]!r}" if names else "The loss or its gradient"
