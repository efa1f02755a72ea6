"""Long jumps along a curved valley, each followed by quasi-Newton steps back to its floor.

Steps that must each lower the objective stay short in a narrow valley that turns. If it is also
nearly flat, they go on for thousands of steps after the objective has stopped changing. A jump may
rise, and counts only if the steps after it end lower than before.
"""

from __future__ import annotations

from torch import Tensor

from ..common import deadline
from ..common.oracle import Oracle
from ..projection import feasible_points
from ..projection.problem import Problem
from . import restarts
from .state import State

_STEPS = 20  # after each jump
_MAX_JUMPS = 16  # Each may double, so few are needed.
_MAX_FAILURES = 2  # in a row
_LONGEST = 0.25  # A jump is at most this fraction of ‖x‖.


def follow(p: Problem, h: Oracle, s: State) -> None:
    """Double the jumps along the line through the last two points, for as long as that helps."""
    first = _descended(p, h, s, s.x)
    if first is None:
        return
    best = first
    move = 4 * (first.x - s.x)
    failures = 0
    for _ in range(_MAX_JUMPS):
        if failures == _MAX_FAILURES or not (length := p.geometry.norm(move)):
            break
        move = move * min(1.0, _LONGEST * best.norms.R / length)
        new = _descended(p, h, best, best.x + move)
        if new and p.objective(new.iterate.point) < p.objective(best.iterate.point):
            move = 2 * (new.x - best.x)
            best = new
            failures = 0
        else:
            move = move / 4
            failures = failures + 1
    if p.objective(best.iterate.point) < p.objective(s.iterate.point):
        s.iterate.move_to(best.iterate.point, is_v_step=best.iterate.is_v_step)
        s.iterate.set_multipliers(best.iterate.lam)


def _descended(p: Problem, h: Oracle, s: State, target: Tensor) -> State | None:
    """Return a copy of the state after a jump to the target and the steps that follow it."""
    deadline.check()
    x = feasible_points.admissible(p, target)
    if x is None or not (point := h(x)).finite:
        return None
    s = s.copy()
    s.best.forget()  # Its ceiling would forbid the rise.
    s.history.forget()  # The valley has turned, and a new model finds its steep sides first.
    s.schedule.allow_quasi_newton(s.k)
    restarts.from_point(p, s, point, s.iterate.lam)
    s.phase.descend_quickly(p, h, s, _STEPS)
    return s
