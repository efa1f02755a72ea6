"""The method of multipliers, for non-linear constraints lb ≤ c(x) ≤ ub on a fixed loss.

Each scalar constraint, or row, has a multiplier λ and a penalty ρ. Between updates the solver
minimises the augmented Lagrangian, whose gradient is ∇loss + Σ μ·∇c, with

    μ   = λ + ρ·(c − bound), or 0 if that has the wrong sign for the bound
    gap = |μ − λ| / ρ, which is the row's violation, or its slack if it has a multiplier

Gaps are relative to how far their rows change when x moves by its own size. Those sizes are
measured by probes, which cost calls of the closure. "The gap" is the largest over the rows.

| Event                                      | Method    | Effect                                  |
| ------------------------------------------ | --------- | --------------------------------------- |
| A new loss, or new rows                    | `start`   | Measure the sizes, and choose ρ         |
| The solver gains little, or has a verdict  | `update`  | λ ← μ. Raise ρ where the gap lags       |
| The gap explodes, or the loss has no bound | `go_back` | Return to the last update. Raise all ρ  |

Each of these restarts the solver, which keeps its metric and history except in `go_back`. Going
back counts as a failure, as does an update that has not halved the least gap so far. An update
that has halved it clears the count. After too many failures there are no more updates.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..common.oracle import Oracle, Point
from ..projection.problem import Problem
from ..solver import restarts
from ..solver.scaling.probes import typical
from ..solver.state import State
from . import first_point, penalties, scales
from .lagrangian import Lagrangian
from .objective import Objective
from .penalties import ByName
from .scales import LEAST_SCALE
from .state import Rows, Updates

# An update should cut the gap to this fraction. Otherwise the penalties are too low.
_WANTED_DECREASE = 0.25
# The solver has settled once it gains less, between two checks, than this fraction of what an
# update would add to the augmented Lagrangian. More exact minimisation would be wasted.
_SETTLED_GAIN = 0.03
# Checks are at least so many steps apart, because a single step may gain little by chance.
_LEAST_CHECK_INTERVAL = 3
# They are also this share of the steps since the last update apart, so that slow progress shows.
_CHECK_SHARE = 0.25
# A gap this many times both 1 and the last update's shows that the loss outweighs the penalties.
_RUNAWAY_FACTOR = 100
# After so many failures in a row the penalties are huge, and the rows probably conflict.
_MOST_FAILURES = 9


def has_failed(updates: Updates) -> bool:
    return updates.failures >= _MOST_FAILURES


def reset(lagrangian: Lagrangian) -> None:
    """Forget all but the multipliers. After a failed run those have diverged, and go too."""
    has_diverged = has_failed(lagrangian.state.updates)
    for name, rows in lagrangian.state.rows.items():
        lam = torch.zeros_like(rows.lam) if has_diverged else rows.without_penalties().dual
        lagrangian.update({name: Rows(rows.shape, rows.bounds, lam)})
    lagrangian.set_updates(**Updates()._asdict())


class MethodOfMultipliers:
    """Serves one step or one check. What lasts longer is in `s` and in the objective's Lagrangian.

    An argument `rows` holds each constraint's rows, with their values at the solver's x.

    Args:
        objective: Adds the rows' term to h, and records their values at each point.
        p: The linear constraints, the prox terms and the options.
        h: Evaluates the augmented Lagrangian.
        s: The solver's state. `s.k` counts its steps, and its λ is that of the linear constraints.
        tol: How exactly the rows are to hold, relative to their sizes.
    """

    def __init__(self, objective: Objective, p: Problem, h: Oracle, s: State, tol: float) -> None:
        self._objective = objective
        self._lagrangian = objective.lagrangian
        self._p = p
        self._h = h
        self._s = s
        self._tol = tol

    def start(self, is_solving: bool) -> None:
        """Find a first point, measure the sizes there, and choose the penalties."""
        objective = self._objective
        p = self._p
        h = self._h
        s = self._s
        reset(self._lagrangian)
        point = first_point.find(objective, p, h, s, is_solving)
        point = first_point.with_row_gradients(objective, p, h, s, point)
        rows = objective.store_values(h, point.x)
        least_scale = LEAST_SCALE * typical(point.x.abs())
        self._lagrangian.set_updates(least_scale=least_scale)
        self._restart_solver(point.x, s.iterate.lam, self._measure_sizes(point, rows))
        if not least_scale:  # x = 0 has no scale, so the probes have taken it to be 1.
            self._lagrangian.set_updates(least_scale=LEAST_SCALE)

    def update_if_due(self) -> None:
        """Before a step: go back if the gap has exploded, or update if the solver has settled."""
        s = self._s
        updates = self._updates
        rows = self._objective.store_values(self._h, s.x)
        if has_failed(updates) or self.rows_hold(rows):
            return
        if penalties.largest_gap(rows) > _RUNAWAY_FACTOR * max(updates.gap, 1.0):
            self.go_back()
        elif s.k >= updates.k_check:
            has_settled = self._has_settled(rows)
            self._set_next_check()
            if has_settled:
                self.update(rows)

    def update(self, rows: ByName) -> None:
        """Measure the sizes again, set λ to μ, and raise the penalties of the rows that lag."""
        rows = self.update_sizes(rows)
        gap = penalties.largest_gap(rows)
        new = {
            name: penalties.raised(part, self._is_lagging(part, gap))._replace(lam=part.dual)
            for name, part in rows.items()
        }
        self._update_failures(gap)
        self._restart_solver(self._s.x, self._s.iterate.lam_mean, new, gap)

    def go_back(self) -> None:
        """Return to the last update's x with higher penalties, as these leave no minimum nearby."""
        s = self._s
        updates = self._updates
        assert updates.x is not None
        rows = self._objective.store_values(self._h, updates.x)
        self._lagrangian.set_updates(failures=updates.failures + 1)
        restarts.forget_curvature(s)
        new = {name: penalties.raised(part, True) for name, part in rows.items()}
        self._restart_solver(updates.x, 0 * s.iterate.lam, new, updates.gap)

    def update_sizes(self, rows: ByName) -> ByName:
        """Measure the sizes at x, unless they are from there, and convert the recorded gaps."""
        updates = self._updates
        assert updates.x_sizes is not None
        if self._s.x.equal(updates.x_sizes):
            return rows
        with self._objective.loss_alone():
            new = self._measure_sizes(self._h(self._s.x), rows)
        self._lagrangian.update(new)
        factor = penalties.largest_gap(new) / (penalties.largest_gap(rows) or 1.0) or 1.0
        self._lagrangian.set_updates(gap=updates.gap * factor, least_gap=updates.least_gap * factor)
        return new

    def rows_hold(self, rows: ByName) -> bool:
        """Whether all gaps are within `tol`. While updates succeed, violations must be far less."""
        accuracy = 1.0 if self._updates.failures else penalties.ACCURACY
        return penalties.hold(rows, self._tol, self._p.eps, self._augmented_objective, accuracy)

    @property
    def _updates(self) -> Updates:
        return self._lagrangian.state.updates

    @property
    def _augmented_objective(self) -> float:
        """The augmented Lagrangian at x, with the prox terms."""
        return self._s.iterate.value + self._p.penalty(self._s.x)

    def _has_settled(self, rows: ByName) -> bool:
        """Whether the solver has gained little since the last check. The first one says no."""
        s = self._s
        # On a non-smooth loss the solver may collect tangents for many steps without moving x.
        if s.phase.is_working_in_place(s):
            return False
        decrease = self._updates.objective - self._p.objective(s.iterate.point)
        return decrease <= _SETTLED_GAIN * penalties.gain(rows)

    def _set_next_check(self) -> None:
        s = self._s
        interval = max(_LEAST_CHECK_INTERVAL, int(_CHECK_SHARE * (s.k - self._updates.k)))
        objective = self._p.objective(s.iterate.point)
        self._lagrangian.set_updates(objective=objective, k_check=s.k + interval)

    def _is_lagging(self, rows: Rows, gap: float) -> Tensor:
        """Return which of one constraint's rows need a higher ρ, given the largest gap of all.

        None does if that gap has fallen as wanted. Nor does a row that is two such falls ahead of
        it, or one within the tolerance, where a higher ρ would only magnify rounding errors.
        """
        is_slow = gap > _WANTED_DECREASE * self._updates.gap
        is_near_largest = penalties.relative_gaps(rows) > gap * _WANTED_DECREASE**2
        is_beyond = penalties.is_beyond(rows, self._tol, self._p.eps, self._augmented_objective)
        return is_near_largest & is_beyond & is_slow

    def _update_failures(self, gap: float) -> None:
        updates = self._updates
        if gap <= updates.least_gap / 2:
            self._lagrangian.set_updates(least_gap=gap, failures=0)
        else:
            self._lagrangian.set_updates(failures=updates.failures + 1)

    def _measure_sizes(self, point: Point, rows: ByName) -> ByName:
        """Probe around a point of the loss alone. Store its scale, and return rows with theirs."""
        found = scales.measure(self._objective, self._p, self._h, point, self._updates.least_scale)
        self._lagrangian.set_updates(x_sizes=point.x, loss_scale=found.loss)
        is_origin = not point.x.any()
        return {
            name: penalties.with_sizes(part, found.sizes[name], found.changes[name], is_origin)
            for name, part in rows.items()
        }

    def _restart_solver(
        self, x: Tensor, linear_lam: Tensor, rows: ByName, gap: float | None = None
    ) -> None:
        """Store these rows with the ρ that follows from their sizes, and minimise afresh from x.

        The next update compares its gap with `gap`, which by default is that of these rows.
        """
        s = self._s
        loss_scale = self._updates.loss_scale
        rows = {
            name: penalties.with_rho(part, loss_scale, len(x), self._p.eps)
            for name, part in rows.items()
        }
        self._lagrangian.update(rows)
        gap = penalties.largest_gap(rows) if gap is None else gap
        self._lagrangian.set_updates(k=s.k, x=x, gap=gap, k_check=s.k + 1, objective=math.inf)
        restarts.reset(s, x, linear_lam)
