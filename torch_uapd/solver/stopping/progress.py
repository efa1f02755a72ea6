"""Follows the progress of a run, and says when the convergence test is worth its closure calls.

Everything here costs a comparison of a few numbers in each step.
"""

from __future__ import annotations

import math
from collections import deque

from ...common import roundoff
from ...projection.problem import Problem
from ..line_search.secant import rounding
from ..scaling.norms import MEASURE_EVERY
from ..state import State
from .stationarity import cancelling_fraction, last_stationarity

# The run is idle once the objective has not fallen by more than its rounding for this many steps.
_IDLE_STEPS = 20
# It has stalled after the work of this many steps without progress, and this multiple of the steps
# before. Progress is a fall of f by `tol`, or in a bundle by this fraction, or of `stationarity`.
_STALLED_STEPS, _STALLED_FACTOR, _BUNDLE_FALL = 2000, 3, 0.05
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
        self._beyond_rounding, self._beyond_tol = _LastFall(s.k), _LastFall(s.k)  # of f
        self._at_all = _LastFall(s.k)
        self._stationarity = _LastFall(s.k)
        self._barrier_solves = s.counts.barrier_solves  # at the last progress
        self._residuals = deque([math.inf], maxlen=4)
        self._f, self._noise = math.inf, 0.0  # the last f, and the most that rounding has raised it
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
        fraction = self._tol if s.phase.tangents is None else _BUNDLE_FALL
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
        self._k_test = s.k + (1 if s.phase.uses_model else MEASURE_EVERY) + steps // 50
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
        is_over |= is_frozen and (s.phase.tangents is None or s.phase.has_stalled(s))
        return is_over and not s.phase.is_stochastic

    def _is_due_as_idle(self, s: State) -> bool:
        if s.phase.tangents is None:
            is_idle = s.k - self._beyond_rounding.k >= _IDLE_STEPS
        else:  # A bundle can improve its model for a long time without moving x.
            is_idle = s.phase.has_stalled(s)
        return is_idle and s.k >= self._k_idle_test

    def _looks_converged(self, p: Problem, s: State, f: float, stationarity: float) -> bool:
        """Whether the last step's residual is small, and has been for a few steps.

        An error along a direction of low curvature shows only once the others are solved. So wait
        while the residual is collapsing, and while ‖r‖‖x‖ is large beside f and its noise.
        """
        norms = s.norms
        is_superlinear = s.phase.is_superlinear
        self._residuals.append(norms.residual)
        is_collapsing = is_superlinear and 10 * norms.residual < self._residuals[0]
        if is_superlinear and self._noise < f - self._f <= rounding(p, s):
            self._noise = f - self._f
        self._f = f
        objective = max(abs(f), cancelling_fraction(p, s) * norms.G * norms.R)
        if s.phase.tangents is not None:  # A bundle measures no curvature, so its gap alone counts.
            stationarity = 0.0
        negligible = self._tol * objective + _NOISE_MULTIPLE * self._noise
        return (
            stationarity <= (self._tol**1.5 if is_collapsing else self._tol)
            and (norms.residual - roundoff.typical(p.eps) * norms.G) * norms.R <= negligible
        )
