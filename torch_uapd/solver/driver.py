"""One step of the solver.

`h` is the loss, `s` the state, and `p` the prox terms and constraints. `s.view(p)` is `p` in the
state's metric T, a step factor for each entry. L is h's curvature in that metric, and 1/M the step
size. The v step is the proximal step within each iteration. An exact one meets the constraints by
a projection. A dual one only updates their multipliers.

A phase is a kind of step: accelerated gradient, quasi-Newton, bundle (for a non-smooth loss) or
mini-batch. A restart drops the momentum and picks the phase anew. The functions of `restarts` also
set a new point or a new metric, as their names say. A step first checks what may
call for a restart, and then lets the phase move x. If the phase cannot, it is paused, and another
is picked. The accelerated phase always steps or raises in the end, so that loop is finite.
"""

from __future__ import annotations

import torch

from ..common import roundoff
from ..common.oracle import Oracle
from ..projection.problem import Problem
from . import changes, newton, restarts, support, transitions, valley
from .changes import Change
from .line_search import kinks
from .scaling import metric
from .state import Outcome, Shortcut, State

_FIRST_ESTIMATE = 4  # The metric is first estimated at this step.
_ESTIMATE_FACTOR = 8  # It is estimated again each time the run has grown by this factor.
_SHORTCUTS = {
    Shortcut.SUPPORT: support.finish,
    Shortcut.NEWTON: newton.finish,
    Shortcut.VALLEY: valley.follow,
}


def step(p: Problem, h: Oracle, s: State) -> None:
    """Make one accepted iteration, and record it in `s`."""
    s.counts.open_step()
    if p.options.adaptive:
        _prepare(p, h, s)
    elif not s.has_started:
        transitions.to_paper(p, h, s)  # method="paper" has one phase, and no restarts
    while (outcome := s.phase.step(s.view(p), h, s)) is not Outcome.STEPPED:
        _recover(s.view(p), h, s, outcome)
    s.counts.close_step()


def _prepare(p: Problem, h: Oracle, s: State) -> None:
    """Restart if that is due. A restart may change the metric, so each call takes a new view."""
    change = changes.check_if_due(s.view(p), h, s) if s.has_started else Change.NEW_LOSS
    switches_v_step = s.schedule.exact != restarts.may_be_exact(s.view(p), s)
    if change is not Change.NONE or switches_v_step:
        # If the start's entries differ greatly in size, even the first steps need a metric.
        is_first = s.k == 0 and s.metric.k_probed is None and not p.options.stochastic
        needs_metric = is_first and metric.looks_badly_scaled(s.x)
        restarts.afresh(s.view(p), h, s, s.x, change)  # This projects x, and evaluates it again.
    else:
        needs_metric = _is_metric_due(s)
    if needs_metric:
        _estimate_metric(s.view(p), h, s)
    elif (T := s.phase.better_metric(s.view(p), s)) is not None:
        restarts.with_metric(s.view(p), s, T, L=0.0)
    if transitions.should_switch_to_bundle(s.view(p), s):
        restarts.restart(s.view(p), s)
    # This may move x to the solution. Only `solve`'s stopping test ends the run.
    if shortcut := s.phase.due_shortcut(s.view(p), s):
        _SHORTCUTS[shortcut](s.view(p), h, s)


def _is_metric_due(s: State) -> bool:
    k_probed = s.metric.k_probed or 0  # It is None if there is no estimate, or that has expired.
    return s.phase.is_metric_due(s, s.k >= max(_FIRST_ESTIMATE, _ESTIMATE_FACTOR * k_probed))


def _estimate_metric(p: Problem, h: Oracle, s: State) -> None:
    found = metric.estimate_curvature(p, h, s, near_solution=False)
    if found.lower_point:  # One of its probes was far lower than x.
        restarts.from_lower_point(p, s, found.lower_point)
    elif _looks_piecewise_linear(p, s, found.L) and kinks.may_suspect(s):
        s.metric.set_kinks_assumed()
        jumps = s.history.changes  # of the gradient. With no curvature, they show x's units.
        assert jumps is not None
        T = metric.of_few_slopes(p, torch.cat([jumps, s.iterate.point.gradient[None]]))
        restarts.with_metric(p, s, found.T if T is None else T, L=0.0)
    else:
        restarts.with_metric(p, s, found.T, found.L)


def _looks_piecewise_linear(p: Problem, s: State, L: float) -> bool:
    """Whether probes have met no curvature L, although longer steps have."""
    # The probes are relative to R = ‖x‖, so they show nothing once that has shrunk to nearly zero.
    is_probed = roundoff.significant(p.eps) * s.norms.R_max < s.norms.R
    return is_probed and not L and s.metric.convex and s.history.changes is not None


def _recover(p: Problem, h: Oracle, s: State, outcome: Outcome) -> None:
    """Restart after a phase has ended without a step."""
    if outcome is Outcome.PROJECTION_FAILED:
        _relax_projection(p, h, s)
        return
    s.phase.leave(p, s, outcome)
    if outcome is not Outcome.CYCLE_OVER:
        # A quasi-Newton or bundle model of h also fails if the loss has changed. Then take one
        # accelerated step before the next model, so that this loop ends.
        change = changes.check(p, h, s)
        if change is not Change.NONE:
            restarts.afresh(p, h, s, s.x, change, quasi_newton_delay=1)
            return
        if shortcut := s.phase.diagnose(p, h, s, outcome):
            _SHORTCUTS[shortcut](p, h, s)
    restarts.restart(p, s)


def _relax_projection(p: Problem, h: Oracle, s: State) -> None:
    """Try a better conditioned metric. If there is none, take dual steps for a while."""
    milder = metric.milder(s.metric.T)
    if milder is not None:
        restarts.with_metric(p, s, milder, s.metric.L or s.step_sizes.M)
    else:
        s.schedule.postpone_exact_steps(s.k)
        restarts.afresh(p, h, s, s.x, Change.NONE)
