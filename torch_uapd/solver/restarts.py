"""The ways to restart a run. Each forgets what no longer holds, and then opens a new cycle.

A cycle is the steps between two restarts. It starts with v = x and λ = λ̄.
"""

from __future__ import annotations

from torch import Tensor

from ..common.oracle import NOT_FINITE, Oracle, Point
from ..projection import feasible_points
from ..projection.problem import Problem
from . import changes, entry, transitions
from .changes import Change
from .phases.local import least_M
from .scaling import metric
from .scaling.norms import guess_constants, measure
from .state import Outcome, State


def restart(p: Problem, s: State) -> None:
    """Restart from x, in the same metric."""
    s.counts.add(restarts=1)
    _open_cycle(p, s)


def from_point(p: Problem, s: State, point: Point, lam: Tensor) -> None:
    """Continue from a point and multipliers that were found outside the phases."""
    s.iterate.move_to(point)
    s.iterate.set_multipliers(lam)
    _open_cycle(p, s)


def from_lower_point(p: Problem, s: State, point: Point) -> None:
    """Jump to a lower point, where h's curvature is unknown. No later iterate may be higher."""
    if p.exact:
        s.best.set_ceiling(p.objective(point))
    s.metric.expire()
    s.history.forget()
    s.iterate.move_to(point)
    _with_new_step_sizes(p, s, 0.0)


def as_nonconvex(p: Problem, s: State) -> None:
    """Restart without the phases and tests that assume a convex h."""
    s.metric.note_concavity()
    restart(p, s)


def as_smooth(p: Problem, s: State) -> None:
    """Restart without bundle steps, which were chosen for kinks that h does not have here."""
    s.metric.forget_kinks()
    s.schedule.allow_quasi_newton(s.k)
    restart(p, s)


def with_metric(p: Problem, s: State, T: Tensor | None, L: float) -> None:
    """Record h's curvature L in the metric T, and restart if that metric is new."""
    s.norms.measure(p, s.iterate.point)
    s.metric.probed(L, s.k)
    if T is s.metric.T:
        return
    if s.phase.has_stalled(s):  # Otherwise new metrics could keep it going for ever.
        s.phase.leave(p, s, Outcome.SLOW)
    s.metric.replace(T, like=s.x)
    p = s.view(p)
    s.norms.change_units(p.geometry.norm(s.x))
    if p.is_plane and p.system.rows:  # Its gradient changes were projected in the old metric.
        s.history.forget()
    earlier = s.phase
    _with_new_step_sizes(p, s, L)
    s.phase.inherit(earlier)


def afresh(
    p: Problem, h: Oracle, s: State, x: Tensor, change: Change, quasi_newton_delay: int = 0
) -> None:
    """Project x and evaluate it, for a first step, a new loss or another kind of v step."""
    if not s.has_started:
        s.checks.note_first_call(s.k)
        s.schedule.allow_exact_steps()
        s.step_sizes.mark_M_untested()
    if change is not Change.NONE:
        s.best.forget()
    _enter_at(p, h, s, x)
    p = s.view(p)
    if change is Change.BATCHES_ENDED:
        transitions.to_unstarted(s)
    if change is Change.BATCHES_BEGAN or (p.options.stochastic and not s.has_started):
        s.metric.expire()
        s.history.forget()
        transitions.to_mini_batches(s, changes.check_repeatable(p, h, s))
    s.schedule.start(s.k)
    s.schedule.allow_quasi_newton(s.k + quasi_newton_delay)
    s.checks.allow_audit(s.k)
    s.metric.forget_steps()
    s.step_sizes.set_distance(0.0)
    guess_constants(p, s)
    _open_cycle(p, s)
    if s.k == 0:
        s.step_sizes.override(p.options.gamma0, p.options.delta)


def after_edit(p: Problem, h: Oracle, s: State, x: Tensor) -> None:
    """Continue from an x that the user has set. On mini-batches, v moves with it."""
    if not (s.has_started and p.options.adaptive):
        reset(s, x, s.iterate.lam)
        return
    change = changes.check_if_due(p, h, s)
    old = s.copy()
    s.best.forget()
    afresh(p, h, s, x, change)
    if old.phase.is_stochastic and change is Change.NONE:
        p = s.view(p)
        now = s.iterate
        before = old.iterate
        transitions.back_to(s, old.phase)
        s.step_sizes.continue_from(old.step_sizes.j)
        # The noise is measured against the last batch.
        now.move_to(now.point._replace(gradient=before.point.gradient))
        now.set_momentum(p, p.geometry.start(now.x + (before.v - before.x)))


def reset(s: State, x: Tensor, lam: Tensor) -> None:
    """Let the next step start afresh from x and λ. The metric and M are kept."""
    s.iterate.place(x)
    s.iterate.set_multipliers(lam)
    s.best.forget()
    transitions.to_unstarted(s)


def step_to(s: State, point: Point) -> None:
    """Count a step that another method has taken. The solver's next one starts afresh."""
    distance = float((point.x - s.x).norm())
    M = float(point.gradient.norm()) / distance if distance else 0.0
    forget_curvature(s)
    s.step_sizes.change_units(M)
    s.iterate.move_to(point)
    reset(s, point.x, s.iterate.lam_mean)
    s.counts.open_step()
    s.counts.add(trials=1)
    s.counts.close_step()


def forget_curvature(s: State) -> None:
    """Prepare for a jump to a point where h may be very different."""
    s.metric.adopt(None)
    s.metric.expire()
    s.history.forget()
    s.step_sizes.change_units(0.0)
    s.norms.change_units(0.0)


def discard_multipliers(s: State) -> None:
    """Reset λ, which diverges on an infeasible problem and would spoil a warm start."""
    reset(s, s.x, 0 * s.iterate.lam)
    s.step_sizes.balance(0.0)


def may_be_exact(p: Problem, s: State) -> bool:
    """Whether the v step should now meet the constraints itself."""
    return s.k >= max(s.schedule.k_exact, p.plan.steps_before_exact)


def _with_new_step_sizes(p: Problem, s: State, L: float) -> None:
    s.step_sizes.change_units(L)
    s.schedule.allow_quasi_newton(s.k)
    guess_constants(p, s)
    restart(p, s)


def _enter_at(p: Problem, h: Oracle, s: State, x: Tensor) -> None:
    """Project x. If that fails, or h is not finite there, take dual steps for now."""
    exact = may_be_exact(p, s)
    point = entry.find(p.variant(s.metric.T, exact), h, x)
    if point is not None and exact and p.system.rows and s.k == 0 and metric.looks_badly_scaled(x):
        # The nearest point may have moved a small entry by far more than its own size.
        other = entry.find(p.unscaled.in_metric(metric.of_sizes(p, x)), h, x)
        point = other if other is not None and p.objective(other) < p.objective(point) else point
    if exact and p.system.rows and s.metric.T is None:
        point = _with_columns_scaled(p, h, s, x, point)
    if point is None and exact and p.system.rows:
        exact = False
        point = entry.find(p.variant(s.metric.T, exact), h, x)
        s.schedule.postpone_exact_steps(s.k)
    if point is None:
        raise FloatingPointError(NOT_FINITE)
    best = s.best  # Dual steps may have left a better feasible point behind.
    if exact and best.x is not None and best.objective < p.objective(point):
        point = entry.find(p.variant(s.metric.T, exact), h, best.x) or point
    s.iterate.move_to(point)
    if exact:
        s.best.set_ceiling(p.objective(point))
    s.schedule.choose_v_step(exact)


def _with_columns_scaled(
    p: Problem, h: Oracle, s: State, x: Tensor, first: Point | None
) -> Point | None:
    """Project x again if columns in very different units have spoilt the first projection.

    A point that misses the rows may lie below the minimum, and the run would then never leave it.
    """
    if first is not None and feasible_points.meets_rows(p, first.x, roundings=4):
        return first
    T = metric.of_columns(p, x)
    if first is not None and not metric.units_differ(p, T):
        return first
    second = entry.find(p.variant(T, exact=True), h, x)
    if second is None:
        return first
    s.metric.adopt(T)
    return second


def _open_cycle(p: Problem, s: State) -> None:
    now = s.iterate
    step_sizes = s.step_sizes
    # If quasi-Newton steps were only slow, and no kink has been met since, try them again.
    was_smooth = s.phase.looks_smooth(s)
    if was_smooth and not s.schedule.pause:
        s.schedule.allow_quasi_newton(s.k)
    step_sizes.set_constants(M=max(step_sizes.M, least_M(p, s)))
    if p.has_dual_steps:
        step_sizes.open_with_dual_steps(s.metric.L, s.steps_since_start)
    else:
        step_sizes.open_without_dual_steps()
    now.set_multipliers(now.lam_mean)
    now.set_momentum(p, p.geometry.start(now.x) if p.geometry.is_bregman else now.x)
    transitions.open_cycle(p, s, measure(p, s), was_smooth)
