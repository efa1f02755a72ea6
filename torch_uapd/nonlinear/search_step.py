"""The non-linear rows in a step with a line search: the method of multipliers.

On a fixed loss the solver minimises the augmented Lagrangian. Once it has gained most of what it
can, the multipliers are updated, and the penalties are raised if the violation has not fallen
enough. The solver is told only that its loss has changed, and keeps its metric and history.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial

from torch import Tensor

from ..common.oracle import Oracle, Point
from ..constraints.bounds import Bounds
from ..projection.problem import Problem
from ..report import Status
from ..solver import driver, entry, restarts
from ..solver.scaling.probes import typical
from ..solver.state import State
from ..solver.stopping.decision import Verdict, decide_outer
from . import batches, scales, sqp
from .objective import Objective
from .state import Rows, Updates

_NOT_FINITE = (
    "The loss, its gradient or a non-linear constraint is NaN or infinite at the current "
    "parameters, so there is no step to take. Check the data, and start where all are defined."
)
_FIRST_WEIGHT = 30  # A violation of a row's own size first costs this multiple of the loss's scale.
_ENOUGH, _RAISE = 0.25, 10  # The penalties are raised unless the gap has fallen to this fraction.
_MAX_FAILURES = 10
# An update is due once the last steps have gained less than this fraction of what it would add.
_SETTLED, _LEAST_STEPS = 0.03, 3
_RUNAWAY = (
    100  # A gap of this many sizes, and this multiple of the last, calls for higher penalties.
)
_ACCURACY, _ROUNDINGS = 0.01, 16  # Rows are met to this fraction of `tol`, or to their rounding.
_LEAST_SCALE = 1e-4  # of the first x, for the entries of one that tends to zero
_NEARBY = 0.1  # The sizes are measured again once x has moved by this fraction.
_FIRST_RETRY = 30  # Newton's method is tried again after so many steps, and as the run doubles.


class SearchStep:
    """Serves one step or check of the solver. `tol` sets how exactly the rows are to hold."""

    def __init__(self, objective: Objective, p: Problem, h: Oracle, s: State, tol: float) -> None:
        self._objective, self._lagrangian = objective, objective.lagrangian
        self._p, self._h, self._s, self._tol = p, h, s, tol

    def take(self, is_solving: bool) -> None:
        p, s = self._p, self._s
        if p.options.stochastic or s.phase.is_stochastic:
            self._step_on_a_batch()
            return
        if self._needs_penalties():
            self._start(is_solving)
        elif (
            s.has_started and s.checks.is_confirmed
        ):  # An update could hide that the batch has changed.
            self._update_if_due(is_solving)
        driver.step(p, self._h, s)

    def review(self, inner: Verdict | None) -> Verdict | None:
        """Return the verdict on the whole problem, given that on the augmented Lagrangian."""
        s, updates = self._s, self._lagrangian.state.updates
        if inner is None and not has_failed(updates):
            return None
        rows = self._objective.store_values(self._h, s.x)
        if self._needs_penalties():  # as on mini-batches
            return inner if inner is not None and inner.status is Status.infeasible else None
        if inner is not None and inner.status is Status.converged and self._has_moved():
            rows = self._with_new_sizes(rows)  # Those from far away could be far too large.
        verdict = decide_outer(inner, self._hold(rows), has_failed(updates))
        if verdict is None and inner is not None and inner.status is Status.unbounded:
            self._go_back(rows)
        elif verdict is None:
            self._update(rows)
        else:  # The next call to `solve` may be for another loss.
            self._lagrangian.schedule(k=-1)
        return verdict

    def _needs_penalties(self) -> bool:
        rows, _, updates, _ = self._lagrangian.state
        return updates.k < 0 or any(r.sizes is None and r.values is not None for r in rows.values())

    def _step_on_a_batch(self) -> None:
        p, h, s, lagrangian = self._p, self._h, self._s, self._lagrangian
        fixed = {n: r for n, r in lagrangian.state.rows.items() if r.averages is None}
        lagrangian.update({name: r._replace(rho=None, sizes=None) for name, r in fixed.items()})
        driver.step(p, h, s)
        point, values = s.iterate.point, self._objective.values_at(h, s.x)
        rows, norms = lagrangian.state.rows, (float(point.gradient.norm()), float(s.x.norm()))
        new = {n: batches.observed(rows[n], c, lambda: norms) for n, c in values.items()}
        # The new term is zero at x, so the solver still notices if the batches come to an end.
        loss = point.value - sum(rows[name].term(c) for name, c in values.items())
        s.iterate.move_to(point._replace(value=loss))
        lagrangian.update(new)

    def _start(self, is_solving: bool) -> None:
        """Choose the penalties, at the nearest point that meets the linear rows."""
        p, h, s, lagrangian = self._p, self._h, self._s, self._lagrangian
        keep = not has_failed(lagrangian.state.updates)  # Otherwise λ has diverged.
        old = lagrangian.state.rows
        lagrangian.update({n: Rows(r.shape, r.bounds, r.lam * keep) for n, r in old.items()})
        with self._objective.loss_alone():
            exact = p.variant(s.metric.T, restarts.may_be_exact(p, s))
            point = entry.find(exact, h, s.x) or entry.find(p.variant(s.metric.T, False), h, s.x)
        if point is None:
            raise FloatingPointError(_NOT_FINITE)
        rows = self._objective.store_values(h, point.x)
        if is_solving and (missing := lagrangian.bindings.keys() - rows.keys()):
            raise RuntimeError(
                f"The closure does not call enforce for {min(missing)!r}, so solve cannot meet it. "
                "Add constraint.enforce(values) to the loss, or give the constraint a fun."
            )
        least_scale = _LEAST_SCALE * (typical(point.x.abs()) or 1.0)
        lagrangian.schedule(**Updates(least_scale=least_scale * bool(point.x.any()))._asdict())
        if not (is_solving and self._finish_by_newton(point.x, rows)):
            self._choose_penalties(point, s.iterate.lam, rows)
        lagrangian.schedule(least_scale=least_scale)

    def _choose_penalties(self, point: Point, lam: Tensor, rows: Mapping[str, Rows]) -> None:
        """Go on from a point of the loss alone, with these multipliers for the linear rows."""
        least = self._lagrangian.state.updates.least_scale
        found, new = scales.measure(self._objective, self._p, self._h, point, least), {}
        for name, part in rows.items():
            assert part.values is not None
            sizes = found.rows[name]
            reach = sizes + part.bounds.excess(part.values).abs()
            rho = _FIRST_WEIGHT * found.loss / reach.where(reach > 0, 1.0).square()
            new[name] = part._replace(rho=rho, sizes=sizes)
        self._lagrangian.schedule(x_sizes=point.x)
        self._continue(point.x, lam, new, _relative_gap(new))

    def _finish_by_newton(self, x: Tensor, rows: Mapping[str, Rows]) -> bool:
        """Jump to a KKT point, if the rows' gradients are cheap and lead to one."""
        s, lagrangian = self._s, self._lagrangian
        lagrangian.schedule(k_newton=2 * s.k + _FIRST_RETRY)
        if not (self._objective.is_alone and sqp.is_possible(self._p, x, rows)):
            return False
        linearise = partial(self._objective.linearise, self._h, names=list(rows))
        bounds = Bounds.joined([part.bounds for part in rows.values()])
        if (found := sqp.minimise(self._p, linearise, x, bounds, self._tol)) is None:
            return False
        rows = self._objective.store_values(self._h, found.point.x)
        lams = found.lam.split([len(part.lam) for part in rows.values()])
        new = {n: part._replace(lam=lam) for (n, part), lam in zip(rows.items(), lams, strict=True)}
        if found.point.x is not x:
            restarts.forget_curvature(s)
        self._choose_penalties(found.point, found.linear_lam, new)
        return True

    def _update_if_due(self, is_solving: bool) -> None:
        s, updates = self._s, self._lagrangian.state.updates
        rows = self._objective.store_values(self._h, s.x)
        if has_failed(updates) or self._hold(rows):
            return
        if _relative_gap(rows) > _RUNAWAY * max(updates.gap, 1.0):
            self._go_back(rows)
        elif is_solving and s.k >= updates.k_newton and self._finish_by_newton(s.x, rows):
            return
        elif s.k >= updates.k_check:
            objective, steps = self._p.objective(s.iterate.point), s.k - updates.k
            # A bundle can improve its model for a long time without moving x.
            is_working = s.phase.tangents is not None and not s.phase.has_stalled(s)
            if updates.objective - objective <= _SETTLED * _gain(rows) and not is_working:
                self._update(rows)
            else:
                k_check = s.k + max(_LEAST_STEPS, steps // 4)
                self._lagrangian.schedule(objective=objective, k_check=k_check)

    def _update(self, rows: Mapping[str, Rows]) -> None:
        updates, gap, new = self._lagrangian.state.updates, _relative_gap(rows), {}
        is_slow = gap > _ENOUGH * updates.gap
        for name, part in rows.items():
            assert part.rho is not None
            is_raised = is_slow & (_relative_gaps(part) > _ENOUGH**2 * gap)
            new[name] = part._replace(
                lam=part.dual, rho=part.rho.where(~is_raised, part.rho * _RAISE)
            )
        if gap <= updates.least_gap / 2:
            self._lagrangian.schedule(least_gap=gap, failures=0)
        else:
            self._lagrangian.schedule(failures=updates.failures + 1)
        self._continue(self._s.x, self._s.iterate.lam_mean, new, gap)

    def _go_back(self, rows: Mapping[str, Rows]) -> None:
        """The augmented Lagrangian has no minimum nearby. Return to the last update's point."""
        s, updates = self._s, self._lagrangian.state.updates
        assert updates.x is not None
        new = {n: r._replace(rho=r.rho * _RAISE) for n, r in rows.items() if r.rho is not None}
        self._lagrangian.schedule(failures=updates.failures + 1)
        restarts.forget_curvature(s)
        self._continue(updates.x, 0 * s.iterate.lam, new, updates.gap)

    def _continue(self, x: Tensor, lam: Tensor, rows: Mapping[str, Rows], gap: float) -> None:
        s = self._s
        self._lagrangian.update(rows)
        self._lagrangian.schedule(k=s.k, x=x, gap=gap, k_check=s.k + 1, objective=math.inf)
        restarts.reset(s, x, lam)

    def _hold(self, rows: Mapping[str, Rows]) -> bool:
        return all(
            (_gaps(r) <= allowed_gap(r, self._tol, self._p.eps)).all() for r in rows.values()
        )

    def _has_moved(self) -> bool:
        x, updates = self._s.x, self._lagrangian.state.updates
        assert updates.x_sizes is not None
        unit = scales.entry_scales(x, updates.least_scale)
        return bool(((x - updates.x_sizes).abs() > _NEARBY * unit).any())

    def _with_new_sizes(self, rows: Mapping[str, Rows]) -> dict[str, Rows]:
        least = self._lagrangian.state.updates.least_scale
        found = scales.measure(self._objective, self._p, self._h, self._s.iterate.point, least)
        new = {name: part._replace(sizes=found.rows[name]) for name, part in rows.items()}
        self._lagrangian.update(new)
        self._lagrangian.schedule(x_sizes=self._s.x)
        return new


def has_failed(updates: Updates) -> bool:
    return updates.failures >= _MAX_FAILURES


def allowed_gap(rows: Rows, tol: float, eps: float) -> Tensor:
    assert rows.sizes is not None and rows.values is not None
    return max(_ACCURACY * tol, _ROUNDINGS * eps) * rows.sizes + 4 * eps * rows.values.abs()


def _gaps(rows: Rows) -> Tensor:
    """Return each row's violation, or its slack if it has a multiplier that it should not have."""
    assert rows.rho is not None
    return (rows.dual - rows.lam).abs_() / rows.rho


def _relative_gaps(rows: Rows) -> Tensor:
    assert rows.sizes is not None
    return _gaps(rows) / rows.sizes.where(rows.sizes > 0, 1.0)


def _relative_gap(rows: Mapping[str, Rows]) -> float:
    return max((float(_relative_gaps(r).max()) for r in rows.values() if len(r.lam)), default=0.0)


def _gain(rows: Mapping[str, Rows]) -> float:
    """Return how much an update would raise the augmented Lagrangian."""
    return sum(float((part.dual - part.lam).abs() @ _gaps(part)) for part in rows.values())
