"""What `solve` does after each step: it keeps the best point, and runs the monitor's checks."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor

from ..common.options import default_tolerance
from ..evaluation.closure import Closure
from ..nonlinear import penalties
from ..nonlinear.search_step import is_review_due
from ..report import Stats, Status
from ..solver import restarts
from ..solver.line_search.secant import differs
from ..solver.monitor import Monitor
from ..solver.scaling.norms import measure
from ..solver.state import State
from ..solver.state.scales import MEASURE_EVERY
from ..solver.stopping.decision import Evidence, Verdict, decide
from ..solver.stopping.feasibility import is_feasible
from . import reporting
from .run import Run

Answer = TypeVar("Answer")
_DISTANT_VIOLATION = 100  # in tolerances. A few dual steps do not mend one that large.


class Supervisor:
    """Serves one call to `solve`. With a tolerance of 0 it gives no verdict."""

    def __init__(self, run: Run, closure: Closure | None, tol: float | None) -> None:
        self._run = run
        self._closure = closure
        self._ranks = run.ranks
        self._tol = default_tolerance(run.problem.eps) if tol is None else tol
        self._setup = run.setup
        self._k_update = run.lagrangian.state.updates.k
        # It is made after a step, because the ranks may hold different parameters before one.
        self._monitor: Monitor | None = None
        # The objective and x of the best point so far that meets the non-linear rows too.
        self._least: tuple[float, Tensor] | None = None
        self._stall: Verdict | None = None  # the solver's, while a library tries again
        self._k_near = 0  # the first step at which x may be feasible
        if run.state.has_started:
            run.state.checks.request_check()  # The closure may be another than in the last call.

    @torch.no_grad()
    def review(self) -> Verdict | None:
        """Take note of a step, and say if it was the last."""
        run = self._run
        if run.setup is not self._setup:  # A callback or a step hook has changed the problem.
            self._monitor = None
            self._setup = run.setup
            self._least = None
            return None
        if run.lagrangian:
            self._consider_with_rows()
        if run.proposer and run.lagrangian and (run.proposer.is_running or run.proposer.residuals):
            self._monitor = None
            if run.proposer.residuals:
                self._stall = None
            if not run.proposer.is_unchanged(run.setup, run.lagrangian):
                return None
            evidence = Evidence(run.proposer.residuals)
            return self._reported(decide(evidence, self._tol)) if self._tol else None
        if self._stall is not None:  # The library has found no feasible point either.
            return self._stall
        k = run.lagrangian.state.updates.k
        if k != self._k_update:  # New multipliers: a new loss.
            self._monitor = None
            self._k_update = k
            return None
        p = run.problem
        s = run.state
        f = self._objective()
        if f < s.best.objective and not s.phase.is_stochastic and self._is_feasible():
            s.best.consider(s.x, s.iterate.value, f)
        if not self._tol:
            return None
        monitor = self._monitor = self._monitor or Monitor(s, f, self._tol)
        monitor.observe(p, s, f)
        is_due = monitor.is_check_due(p, s) or is_review_due(run.lagrangian.state.updates)
        is_due = self._ranks.as_first(is_due)
        verdict = self._aside(partial(self._check, monitor)) if is_due else None
        has_stalled = verdict and verdict.status is Status.stalled and run.lagrangian
        if has_stalled and run.proposer and run.proposer.may_try_again():
            self._stall = verdict
            return None
        return self._reported(verdict)

    @torch.no_grad()
    def show_best(self, may_call: bool) -> None:
        """Leave the best feasible point in the parameters. The next step goes on from x."""
        run = self._run
        if run.lagrangian:  # The solver's best point is that of the augmented loss.
            if may_call:
                self._return_to_least()
            return
        if not self._ranks.as_first(self._has_been_lower()):
            return
        if stats := self._aside(lambda s: self._show(s, may_call)):
            self._report(replace(stats, closure_calls=run.state.counts.calls))

    @torch.no_grad()
    def shows_feasible(self) -> bool:
        """Whether the parameters meet the hard rows."""
        p = self._run.problem
        return is_feasible(p, self._run.state.shown, self._tol or default_tolerance(p.eps))

    def unmet_rows(self) -> list[str]:
        """Name the non-linear rows that are violated by more than the tolerance."""
        eps = self._run.problem.eps
        f = self._run.stats.objective
        named = []
        for name, rows in self._run.lagrangian.state.rows.items():
            if rows.scales is not None:
                is_unmet = penalties.unmet(rows, self._tol or default_tolerance(eps), eps, f)
                named += [f"row {row} of {name!r}" for row in is_unmet.nonzero()[:, 0].tolist()]
        return named

    def _reported(self, verdict: Verdict | None) -> Verdict | None:
        """Show the stationarity that the verdict rests on."""
        if verdict and verdict.residuals:
            self._report(replace(self._run.stats, stationarity=verdict.residuals.stationarity))
        return verdict

    def _consider_with_rows(self) -> None:
        run = self._run
        least = math.inf if self._least is None else self._least[0]
        if run.state.phase.is_stochastic:
            self._least = None
        elif run.stats.objective < least and not self.unmet_rows() and self._is_feasible():
            self._least = run.stats.objective, run.state.x

    def _return_to_least(self) -> None:
        run = self._run
        least = self._least

        def go_back(s: State) -> None:
            assert least is not None
            restarts.reset(s, least[1], s.iterate.lam_mean)

        if self._ranks.as_first(least is not None and least[1] is not run.state.x):
            run.attempt(go_back, self._closure, is_aside=True)

    def _has_been_lower(self) -> bool:
        p = self._run.problem
        s = self._run.state
        if s.best.x is None or s.best.x is s.x or not p.options.adaptive:
            return False
        return not (self._objective() <= s.best.objective and self._is_feasible())

    def _objective(self) -> float:
        s = self._run.state
        return s.iterate.value + self._run.problem.penalty(s.x)

    def _is_feasible(self) -> bool:
        p = self._run.problem
        x = self._run.state.x
        k = self._run.state.k
        tol = self._tol or default_tolerance(p.eps)
        if p.exact or k < self._k_near:
            return p.exact
        # This is asked after every dual step, so one product rules out what it can.
        violation = p.row_scaling.violation(x)
        allowed = tol * p.geometry.norm(x)
        if violation > _DISTANT_VIOLATION * allowed:
            self._k_near = k + MEASURE_EVERY
        return violation <= allowed and is_feasible(p, x, tol)

    def _show(self, s: State, may_call: bool) -> Stats | None:
        p = self._run.problem
        best = s.best
        there = s.copy()
        if best.x is None:  # The user has set the parameters.
            return None
        point = s.iterate.point._replace(x=best.x, value=best.value)
        if may_call:
            point = self._run.setup.evaluator(best.x)
        if differs(p, s, point.value, best.value):
            best.forget()  # It was the best for another loss.
            return None
        best.show(True)
        there.iterate.move_to(point)
        measure(p, there)
        stats = reporting.stats(self._run.setup, there, self._run.lagrangian)
        return stats if may_call else replace(stats, stationarity=math.nan)

    def _check(self, monitor: Monitor, s: State) -> Verdict | None:
        setup = self._run.setup
        verdict = monitor.check(s.view(setup.problem), setup.evaluator, s)
        return (
            self._run.search_step(s, self._tol).review(verdict) if self._run.lagrangian else verdict
        )

    def _aside(self, work: Callable[[State], Answer]) -> Answer | None:
        """Do work between steps, unless the user has set the parameters since the last one."""
        return self._run.attempt(
            lambda s: work(s) if s.has_started else None, self._closure, is_aside=True
        )

    def _report(self, stats: Stats) -> None:
        self._run.resume(self._run.setup, self._run.engine, stats)
