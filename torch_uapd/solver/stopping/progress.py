"""Follows the progress of a run, and says when the convergence test is worth its closure calls.

Everything here costs a comparison of a few numbers in each step.
"""

from __future__ import annotations

import math
from collections import deque

from ...common import roundoff
from ...projection.problem import Problem
from ..state import State
from ..state.scales import MEASURE_EVERY
from .stationarity import cancelling_fraction, last_stationarity

# The run is idle once the objective has not fallen by more than its rounding for this many steps.
_IDLE_STEPS = 20
# It has stalled after the work of this many steps without progress, which is a fall of f by the
# phase's `least_progress`, or a halving of `stationarity`.
_STALLED_STEPS = 2000
_STALLED_FACTOR = 3  # A long run gets this multiple of the steps before its last progress.
_FROZEN_STEPS = 200  # If f has not fallen at all, this many suffice, or as many as came before.
_NOISE_MULTIPLE = 16  # A possible decrease below this multiple of f's noise is not waited for.


class _LastFall:
    """The last step at which a number fell by a given amount."""

    def __init__(self, k: int) -> None:
        self.level = math.inf
        self.k = k

    def observe(self, k: int, value: float, amount: float, either_way: bool = False) -> None:
        change = self.level - value
        if (abs(change) if either_way else change) > amount:
            self.level = value
            self.k = k


class ProgressTracker:
    """Serves one call to `solve`, from the state after its first step."""

    def __init__(self, s: State, tol: float) -> None:
        self._tol = tol
        self._first = s.k - 1
        self._beyond_rounding = _LastFall(s.k)  # This and the next two are falls of f.
        self._beyond_tol = _LastFall(s.k)
        self._at_all = _LastFall(s.k)
        self._stationarity = _LastFall(s.k)
        self._barrier_solves = s.counts.barrier_solves  # at the last progress
        self._residuals = deque([math.inf], maxlen=4)
        self._f = math.inf  # after the last step
        self._noise = 0.0  # the most that rounding has raised f
        self._k_test = self._k_idle_test = s.k  # the first steps at which a test may come
        self.looks_converged = False

    def observe(self, p: Problem, s: State, f: float) -> None:
        """Note a step, after which the objective is f."""
        norms = s.norms
        stationarity = last_stationarity(p, s)
        self.looks_converged = self._looks_converged(p, s, f, stationarity)
        error_of_x = roundoff.typical(p.eps) * norms.R
        noise = roundoff.typical(p.eps) * abs(f) + error_of_x * (norms.G + s.metric.L * error_of_x)
        # Under dual steps f may also rise to its optimum, from points that are infeasible.
        self._beyond_rounding.observe(s.k, f, noise, p.has_dual_steps)
        self._at_all.observe(s.k, f, roundoff.typical(p.eps) * abs(f), p.has_dual_steps)
        fraction = s.phase.least_progress(self._tol)
        self._beyond_tol.observe(s.k, f, noise + fraction * abs(f), p.has_dual_steps)
        self._stationarity.observe(s.k, stationarity, stationarity)  # It has halved.
        if s.k in (self._beyond_tol.k, self._stationarity.k):
            self._barrier_solves = s.counts.barrier_solves

    def is_test_due(self, s: State, has_shrunk: bool) -> bool:
        """`has_shrunk` says that x has become much smaller, so that the answer may be zero."""
        at_kink = s.k % _IDLE_STEPS == 0 and s.phase.mean_tangent(s.iterate.point) is not None
        is_worth_it = s.k >= self._k_test and (self.looks_converged or at_kink or has_shrunk)
        return is_worth_it or self._is_due_as_idle(s)

    def note_test(self, s: State) -> bool:
        """Put off the next test, for longer as the run grows. Return whether the run is idle."""
        steps = s.k - self._first
        self._k_test = s.k + s.phase.steps_between_tests() + steps // 50
        if is_idle := self._is_due_as_idle(s):
            self._k_idle_test = s.k + MEASURE_EVERY + steps // 8
        return is_idle

    def has_stalled(self, p: Problem, s: State) -> bool:
        k_progress = max(self._beyond_tol.k, self._stationarity.k)
        solves = s.counts.barrier_solves - self._barrier_solves
        work = s.k - k_progress + solves * p.plan.steps_per_barrier_solve
        is_over = work >= max(_STALLED_STEPS, _STALLED_FACTOR * (k_progress - self._first))
        k_any = max(self._at_all.k, k_progress)
        is_frozen = s.k - k_any >= max(_FROZEN_STEPS, k_any - self._first)
        is_over |= is_frozen and not s.phase.is_working_in_place(s)
        return is_over and not s.phase.is_stochastic

    def _is_due_as_idle(self, s: State) -> bool:
        is_idle = s.phase.is_idle(s, has_f_settled=s.k - self._beyond_rounding.k >= _IDLE_STEPS)
        return is_idle and s.k >= self._k_idle_test

    def _looks_converged(self, p: Problem, s: State, f: float, stationarity: float) -> bool:
        """Whether the phase finds the stationarity small, and ‖r‖‖x‖ is small beside f."""
        norms = s.norms
        self._residuals.append(norms.residual)
        self._noise = max(self._noise, s.phase.noise_in_rise(p, s, f - self._f))
        self._f = f
        objective = max(abs(f), cancelling_fraction(p, s) * norms.G * norms.R)
        negligible = self._tol * objective + _NOISE_MULTIPLE * self._noise
        return (
            s.phase.is_worth_testing(stationarity, self._tol, self._residuals[0], s)
            and (norms.residual - roundoff.typical(p.eps) * norms.G) * norms.R <= negligible
        )
