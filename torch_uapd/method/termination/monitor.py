"""Decides, between steps, whether a run is over."""

from __future__ import annotations

import math
from enum import Enum, auto
from typing import Literal, NamedTuple

from torch import Tensor

from ..oracle import Oracle
from ..phases.quasi_newton import QuasiNewton
from ..phases.stochastic import Stochastic
from ..scaling.residuals import MEASURE_EVERY
from ..state import State
from ..subproblem.problem import Problem
from . import certificates, stationarity
from .stationarity import Certificate

_KINK_EVERY = 50  # steps between tests of the mean tangent
# The objective has settled once it has not fallen for this many steps, and this share of the run.
_SETTLED_STEPS, _SETTLED_SHARE = 20, 0.2
# The run has stalled once nothing has improved for this many steps, and this multiple of the rest.
_STALLED_STEPS, _STALLED_FACTOR = 2000, 3
_STALLED_BARRIER_SOLVES = 100  # or for this many v steps that took the barrier method
# Searches for a certificate of failure come after this many steps, and then this factor apart ...
_FIRST_SEARCH, _SEARCH_FACTOR = 10, 1.5
# ... and each may take this many steps of its own, or a quarter of the run's.
_SEARCH_STEPS = 100


class Verdict(NamedTuple):
    status: Literal["converged", "infeasible", "unbounded", "stalled"]
    certificate: Certificate | None = None  # of convergence
    rows: Tensor | None = None  # each row's part in the infeasibility


class Test(Enum):
    """The test of convergence that x deserves."""

    STRICT = auto()
    LENIENT = auto()


class Monitor:
    """Watches one call to `solve`. Most steps cost it a comparison of a few numbers."""

    def __init__(self, s: State, tol: float) -> None:
        self._tol, self._first = tol, s.k
        self._objective = self._stationarity = math.inf  # as they were at the last progress
        self._k_fell = self._k_closer = self._k_test = s.k
        self._is_close, self._barrier_solves = False, s.counts.barrier_solves
        self._earlier, self._k_search = s.iterate, s.k + _FIRST_SEARCH
        self._nearest = s.x  # the point of least violation so far
        self._is_feasible = False

    def observe(self, p: Problem, s: State) -> None:
        """Note the progress of a step."""
        if s.k == self._first + 1:  # Before a step, the ranks may hold different parameters.
            self._earlier, self._nearest = s.iterate, s.x
        f, sizes, L = s.iterate.value + p.geometry.value(s.x), s.sizes, s.metric.L
        # Under dual steps f may also rise to its optimum, from points that are infeasible.
        change = abs(self._objective - f) if p.has_dual_steps else self._objective - f
        size = max(abs(f), p.eps * L * sizes.R * sizes.R)
        if change > self._tol * size + p.eps * sizes.G * sizes.R_max:
            self._objective, self._k_fell = f, s.k
        if (estimate := stationarity.estimate(p, s, f)) < 0.8 * self._stationarity:
            self._stationarity, self._k_closer = estimate, s.k
        if s.k in (self._k_fell, self._k_closer):
            self._barrier_solves = s.counts.barrier_solves
        self._is_close = s.k >= self._k_test and (
            estimate <= self._tol
            or (s.metric.k_probed is None and sizes.residual <= self._tol * s.pace.M * sizes.R)
            or (s.phase.mean_tangent is not None and s.k % _KINK_EVERY == 0)
        )

    def wants_a_look(self, s: State) -> bool:
        return self._is_close or s.k >= self._k_search or self._has_stalled(s)

    def choose_test(self, p: Problem, s: State) -> Test | None:
        """Return the test that x may pass. That needs no call to the closure."""
        repeats = s.checks.unchanged > 0 and not isinstance(s.phase, Stochastic)
        if not (self._is_close and (repeats or not p.options.adaptive)):
            return None
        steps = s.k - self._first
        self._k_test = s.k + (1 if isinstance(s.phase, QuasiNewton) else MEASURE_EVERY)
        self._k_test += steps // 50
        if stationarity.passes(p, s, self._tol, lenient=False):
            return Test.STRICT
        settled = s.k - self._k_fell >= max(_SETTLED_STEPS, _SETTLED_SHARE * steps)
        settled = settled and stationarity.is_resolved(p, s)
        if s.metric.k_probed is None:
            return Test.LENIENT if settled else Test.STRICT
        return Test.LENIENT if settled and stationarity.passes(p, s, self._tol, True) else None

    def verdict(self, p: Problem, h: Oracle, s: State, test: Test | None) -> Verdict | None:
        """Say how the run has ended, if it has. This may call the closure."""
        if test and (proof := stationarity.certify(p, h, s, self._tol, test is Test.LENIENT)):
            return Verdict("converged", proof)
        if s.k >= self._k_search and (verdict := self._search(p, h, s)):
            return verdict
        return Verdict("stalled") if self._has_stalled(s) else None

    def _has_stalled(self, s: State) -> bool:
        progress = max(self._k_fell, self._k_closer)
        patience = max(_STALLED_STEPS, _STALLED_FACTOR * (progress - self._first))
        barrier_solves = s.counts.barrier_solves - self._barrier_solves
        idle = s.k - progress >= patience or barrier_solves >= _STALLED_BARRIER_SOLVES
        return idle and self._is_feasible and not isinstance(s.phase, Stochastic)

    def _search(self, p: Problem, h: Oracle, s: State) -> Verdict | None:
        earlier, self._earlier = self._earlier, s.iterate.copy()
        self._k_search = self._first + int(_SEARCH_FACTOR * (s.k - self._first))
        steps = max(_SEARCH_STEPS, (s.k - self._first) // 4)
        is_random = isinstance(s.phase, Stochastic)
        end = None if is_random else certificates.distant_point(p, s, earlier)
        rate = 0.0 if end is None else certificates.falls_steadily(p, h, s, end)

        if not self._is_feasible and p.exact and p.system.rows:
            self._consider(p, p.nearest_feasible(self._nearest.to(s.x)).v)
        self._is_feasible |= not p.system.rows
        # A ray needs a feasible point to start from, and a failed projection is suspicious.
        suspect = rate or s.schedule.k_exact or p.violation(s.x) >= 0.9 * p.violation(earlier.x)
        if suspect and not self._is_feasible:
            self._consider(p, certificates.least_violation(p, self._nearest, steps))
            rows = certificates.conflict(p, s, earlier, self._nearest, self._tol)
            if rows is not None and not self._is_feasible:
                return Verdict("infeasible", rows=rows)

        if end is not None and rate and self._is_feasible:
            if not certificates.stays_feasible(p, s, end, rate):
                end = certificates.least_violation(p, end, steps).to(s.x)
                rate = certificates.falls_steadily(p, h, s, end)
            if rate and certificates.stays_feasible(p, s, end, rate):
                return Verdict("unbounded")
        return None

    def _consider(self, p: Problem, x: Tensor) -> None:
        """Take x as the witness of feasibility. The run's own x may be too far out to be one."""
        self._nearest, x = x, x.to(p.system.lb)
        self._is_feasible = stationarity.infeasibility(p, x, p.geometry.norm(x)) <= self._tol
