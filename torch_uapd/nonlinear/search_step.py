"""The non-linear rows in a step with a line search: the method of multipliers.

On a fixed loss the solver minimises the augmented Lagrangian. Once it has gained most of what it
can, the multipliers are updated, and the penalties are raised if the violation has not fallen
enough. The solver is told only that its loss has changed, and keeps its metric and history.
"""

from __future__ import annotations

import math
from functools import cache

import torch
from torch import Tensor

from ..common.devices import on_host
from ..common.oracle import Oracle, Point
from ..common.randomness import draws
from ..projection import feasible_points
from ..projection.problem import Problem
from ..report import Status
from ..solver import driver, entry, restarts
from ..solver.scaling.probes import typical
from ..solver.state import State
from ..solver.stopping.decision import Verdict, decide_outer
from . import batches, penalties, scales
from .objective import Objective
from .penalties import ByName
from .scales import LEAST_SCALE
from .state import Rows, Updates

_NOT_FINITE = (
    "{} is NaN or infinite at the current parameters, so there is no step to take. Check the data, "
    "and start where it is defined."
)
_ENOUGH = 0.25  # The penalties are raised unless an update has cut the gap to this fraction.
# An update is due once the last steps have gained less than this fraction of what it would add.
_SETTLED = 0.03
_LEAST_STEPS = 3
_RUNAWAY = 100  # The loss is running away at a gap of so many sizes, and so many times the last.
_MAX_FAILURES = 9  # updates in a row that do not halve the gap
_NEARBY = 0.3  # The scales are measured again once an entry has moved by this fraction.


class SearchStep:
    """Serves one step or check of the solver. `tol` sets how exactly the rows are to hold."""

    def __init__(self, objective: Objective, p: Problem, h: Oracle, s: State, tol: float) -> None:
        self._objective = objective
        self._lagrangian = objective.lagrangian
        self._p = p
        self._h = h
        self._s = s
        self._tol = tol
        self._least_move = tol**1.5  # A shorter one, relative to x, cannot change a row's slope.

    @property
    def _updates(self) -> Updates:
        return self._lagrangian.state.updates

    @property
    def _f(self) -> float:
        """The augmented objective at x."""
        return self._s.iterate.value + self._p.penalty(self._s.x)

    def take(self, is_solving: bool) -> None:
        p = self._p
        s = self._s
        if p.options.stochastic or s.phase.is_stochastic:
            self._step_on_a_batch()
            return
        if self._needs_penalties():
            self._start(is_solving)
        elif s.has_started and s.checks.is_confirmed:  # An update could hide a change of batch.
            self._update_if_due()
        driver.step(p, self._h, s)

    def review(self, inner: Verdict | None) -> Verdict | None:
        """Return the verdict on the whole problem, given that on the augmented Lagrangian."""
        s = self._s
        status = inner and inner.status
        if inner is None and not is_review_due(self._updates):
            return None
        rows: ByName = self._objective.store_values(self._h, s.x)
        if self._needs_penalties():  # as on mini-batches
            return inner if status is Status.infeasible else None
        if status is Status.converged:  # Sizes from far away could be far too large.
            rows = self._with_present_sizes(rows, self._least_move)
        hold = self._hold(rows)
        is_over = has_failed(self._updates)
        verdict = decide_outer(inner, hold, is_over)
        if status is Status.unbounded and verdict is None:
            self._go_back()
        if verdict is None and inner is not None and s.has_started:  # Nothing has restarted it.
            self._update(rows)
        if verdict is not None:  # The next call to `solve` may be for another loss.
            self._lagrangian.schedule(k=-1)
        return verdict

    def _needs_penalties(self) -> bool:
        rows = self._lagrangian.state.rows.values()
        is_new = (r.averages or (r.scales is None and r.values is not None) for r in rows)
        return self._updates.k < 0 or any(is_new)

    def _hold(self, rows: ByName) -> bool:
        accuracy = 1.0 if self._updates.failures else penalties.ACCURACY
        return penalties.hold(rows, self._tol, self._p.eps, self._f, accuracy)

    def _step_on_a_batch(self) -> None:
        p = self._p
        h = self._h
        s = self._s
        lagrangian = self._lagrangian
        rows = lagrangian.state.rows
        lagrangian.update({name: part.without_penalties() for name, part in rows.items()})
        driver.step(p, h, s)
        point = s.iterate.point
        values = self._objective.values_at(h, s.x)
        rows = lagrangian.state.rows
        norms = batches.Norms(
            of_gradient=cache(lambda: float(point.gradient.norm())),
            of_x=cache(lambda: float(s.x.norm())),
        )
        # The next term is zero at x, so the solver still notices if the batches come to an end.
        loss = point.value - sum(rows[name].term(c) for name, c in values.items())
        s.iterate.move_to(point._replace(value=loss))
        arrays = {name: on_host(c).reshape(rows[name].shape) for name, c in values.items()}
        lagrangian.update({n: lagrangian.observed(n, c, norms) for n, c in arrays.items()})

    def first_point(self, is_solving: bool, needs_row_gradients: bool) -> Point:
        """Drop the penalties, and return the nearest point that meets the linear rows."""
        p = self._p
        h = self._h
        s = self._s
        lagrangian = self._lagrangian
        has_diverged = has_failed(self._updates)
        for name, part in lagrangian.state.rows.items():
            lam = torch.zeros_like(part.lam) if has_diverged else part.without_penalties().dual
            lagrangian.update({name: Rows(part.shape, part.bounds, lam)})
        lagrangian.schedule(**Updates()._asdict())
        exact = p.variant(s.metric.T, restarts.may_be_exact(p, s))
        with self._objective.loss_alone():
            point = entry.find(exact, h, s.x) or entry.find(p.variant(s.metric.T, False), h, s.x)
        if point is None:
            raise FloatingPointError(self._not_finite())
        rows = self._objective.store_values(h, point.x)
        if is_solving and (missing := lagrangian.bindings.keys() - rows.keys()):
            raise RuntimeError(
                f"The closure does not call enforce for {min(missing)!r}, so solve cannot meet it. "
                "Add constraint.enforce(values) to the loss, or give the constraint a fun."
            )
        return self._with_row_gradients(exact, point) if needs_row_gradients else point

    def _not_finite(self) -> str:
        """Name what is not finite at the parameters."""
        with self._objective.loss_alone():
            values = self._objective.values_at(self._h, self._s.x.clone())
        names = [name for name, part in values.items() if not part.isfinite().all()]
        return _NOT_FINITE.format(
            f"The constraint {names[0]!r}" if names else "The loss or its gradient"
        )

    def _with_row_gradients(self, p: Problem, point: Point) -> Point:
        """Move off a point where only a row's gradient is undefined, as a norm's is at zero."""
        x = point.x
        if self._h(x).finite:
            return point
        move = LEAST_SCALE * scales.first_scales(x) * draws(x, 1, seed=0)[0]
        nearby = feasible_points.start(p, x + move)
        if nearby is None or not self._h(nearby).finite:
            names = " or ".join(map(repr, self._lagrangian.bindings))
            raise FloatingPointError(_NOT_FINITE.format(f"The gradient of the constraint {names}"))
        with self._objective.loss_alone():
            return self._h(nearby)

    def _start(self, is_solving: bool) -> None:
        """Choose the penalties."""
        s = self._s
        point = self.first_point(is_solving, needs_row_gradients=True)
        rows = self._objective.store_values(self._h, point.x)
        least_scale = LEAST_SCALE * typical(point.x.abs())
        self._lagrangian.schedule(least_scale=least_scale)
        self._continue(point.x, s.iterate.lam, self._measured(point, rows))
        self._lagrangian.schedule(least_scale=least_scale or LEAST_SCALE)

    def _update_if_due(self) -> None:
        s = self._s
        updates = self._updates
        rows = self._objective.store_values(self._h, s.x)
        if has_failed(updates) or self._hold(rows):
            return
        if penalties.largest_gap(rows) > _RUNAWAY * max(updates.gap, 1.0):
            self._go_back()
        elif s.k >= updates.k_check:
            objective = self._p.objective(s.iterate.point)
            steps = s.k - updates.k
            self._lagrangian.schedule(
                objective=objective, k_check=s.k + max(_LEAST_STEPS, steps // 4)
            )
            # A bundle can improve its model for a long time without moving x.
            is_working = s.phase.tangents is not None and not s.phase.has_stalled(s)
            if updates.objective - objective <= _SETTLED * penalties.gain(rows) and not is_working:
                self._update(rows)

    def _update(self, rows: ByName) -> None:
        is_doubtful = self._updates.failures == 1  # Wrong sizes may be why the last one failed.
        rows = self._with_present_sizes(rows, self._least_move if is_doubtful else _NEARBY)
        updates = self._updates
        gap = penalties.largest_gap(rows)
        new = {}
        for name, part in rows.items():
            is_lagging = penalties.relative_gaps(part) > gap * _ENOUGH**2
            is_slow = is_lagging & (gap > _ENOUGH * updates.gap)
            # Within the tolerance a higher ρ would only magnify the rounding of the values in λ.
            is_slow &= penalties.is_beyond(part, self._tol, self._p.eps, self._f)
            new[name] = penalties.raised(part, is_slow)._replace(lam=part.dual)
        if gap <= updates.least_gap / 2:
            self._lagrangian.schedule(least_gap=gap, failures=0)
        else:
            self._lagrangian.schedule(failures=updates.failures + 1)
        self._continue(self._s.x, self._s.iterate.lam_mean, new, gap)

    def _go_back(self) -> None:
        """The augmented Lagrangian has no minimum nearby. Return to the last update's point."""
        s = self._s
        updates = self._updates
        assert updates.x is not None
        rows = self._objective.store_values(self._h, updates.x)
        self._lagrangian.schedule(failures=updates.failures + 1)
        restarts.forget_curvature(s)
        new = {name: penalties.raised(part, True) for name, part in rows.items()}
        self._continue(updates.x, 0 * s.iterate.lam, new, updates.gap)

    def _with_present_sizes(self, rows: ByName, nearby: float) -> ByName:
        """Measure the scales again if x has moved by this fraction, and convert the old gaps."""
        x = self._s.x
        updates = self._updates
        assert updates.x_sizes is not None
        moves = (x - updates.x_sizes).abs() / scales.entry_scales(x, updates.least_scale)
        if moves.max() <= nearby:
            return rows
        with self._objective.loss_alone():
            new = self._measured(self._h(x), rows)
        self._lagrangian.update(new)
        factor = penalties.largest_gap(new) / (penalties.largest_gap(rows) or 1.0) or 1.0
        self._lagrangian.schedule(gap=updates.gap * factor, least_gap=updates.least_gap * factor)
        return new

    def _measured(self, point: Point, rows: ByName) -> ByName:
        """Return the rows with their sizes around a point of the loss alone."""
        found = scales.measure(self._objective, self._p, self._h, point, self._updates.least_scale)
        self._lagrangian.schedule(x_sizes=point.x, loss_scale=found.loss)
        return {
            name: penalties.with_sizes(
                part, found.sizes[name], found.changes[name], not point.x.any()
            )
            for name, part in rows.items()
        }

    def _continue(self, x: Tensor, lam: Tensor, rows: ByName, gap: float | None = None) -> None:
        """Let the solver go on from x and the linear rows' λ, with these rows' new penalties."""
        s = self._s
        scale = self._updates.loss_scale
        rows = {
            name: penalties.with_rho(part, scale, len(x), self._p.eps)
            for name, part in rows.items()
        }
        self._lagrangian.update(rows)
        gap = penalties.largest_gap(rows) if gap is None else gap
        self._lagrangian.schedule(k=s.k, x=x, gap=gap, k_check=s.k + 1, objective=math.inf)
        restarts.reset(s, x, lam)


def has_failed(updates: Updates) -> bool:
    return updates.failures >= _MAX_FAILURES


def is_review_due(updates: Updates) -> bool:
    return updates.k >= 0 and has_failed(updates)
