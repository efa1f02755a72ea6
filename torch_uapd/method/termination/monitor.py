"""Decides, between steps, whether a run is over."""

from __future__ import annotations

import math

from torch import Tensor

from ..oracle import Oracle
from ..phases.bundle import Bundle
from ..phases.stochastic import Stochastic
from ..state import State
from ..subproblem.problem import Problem
from . import certificates
from .convergence import Convergence
from .feasibility import infeasibility
from .findings import Finding, Verdict
from .stationarity import ROUNDINGS, estimate

# The run is idle once the objective has not fallen by more than its rounding for this many steps.
_IDLE_STEPS = 20
# The run has stalled once nothing has improved for this many steps, and this multiple of the rest.
_STALLED_STEPS, _STALLED_FACTOR = 2000, 3
_STALLED_BARRIER_SOLVES = 100  # or for this many v steps that took the barrier method
# Searches for a certificate of failure come after this many steps, and then this factor apart ...
_FIRST_SEARCH, _SEARCH_FACTOR = 10, 1.5
# ... and each may take this many steps of its own, or a quarter of the run's.
_SEARCH_STEPS = 100
_ROOM = 0.1  # It ends at a point with this share of the run's violation, which is then not stuck.


class _Fall:
    """When a number last fell by a given amount."""

    def __init__(self, k: int) -> None:
        self.level, self.k = math.inf, k

    def observe(self, k: int, value: float, amount: float, either_way: bool = False) -> None:
        change = self.level - value
        if (abs(change) if either_way else change) > amount:
            self.level, self.k = value, k


class Monitor:
    """Watches one call to `solve`. Most steps cost it a comparison of a few numbers."""

    def __init__(self, s: State, tol: float) -> None:
        self._tol, self._first, self._convergence = tol, s.k, Convergence(s, tol)
        self._any_fall, self._real_fall, self._closer = _Fall(s.k), _Fall(s.k), _Fall(s.k)
        self._barrier_solves = s.counts.barrier_solves  # at the last progress
        self._earlier, self._k_search = s.iterate, s.k + _FIRST_SEARCH
        self._nearest = s.x  # the point of least violation so far
        self._is_feasible = False

    def observe(self, p: Problem, s: State, f: float) -> None:
        """Note the progress of a step, after which the objective is f."""
        if s.k == self._first + 1:  # Before a step, the ranks may hold different parameters.
            self._earlier, self._nearest = s.iterate, s.x
        self._convergence.observe(p, s, f)
        sizes = s.sizes
        blur = ROUNDINGS * p.eps * sizes.R
        rounding = ROUNDINGS * p.eps * abs(f) + blur * (sizes.G + s.metric.L * blur)
        # Under dual steps f may also rise to its optimum, from points that are infeasible.
        self._any_fall.observe(s.k, f, rounding, p.has_dual_steps)
        self._real_fall.observe(s.k, f, rounding + self._tol * abs(f), p.has_dual_steps)
        self._closer.observe(s.k, value := estimate(p, s), value / 4)
        if s.k in (self._real_fall.k, self._closer.k):
            self._barrier_solves = s.counts.barrier_solves

    def wants_a_look(self, p: Problem, s: State) -> bool:
        return self._may_have_converged(p, s) or s.k >= self._k_search or self._has_stalled(s)

    def look(self, p: Problem, h: Oracle, s: State) -> Finding:
        """Say how the run has ended, or what keeps it from ending. This may call the closure."""
        found: Finding = None
        if self._may_have_converged(p, s):
            found = self._convergence.look(p, h, s, self._is_idle(s))
        if found is None and s.k >= self._k_search:
            found = self._search(p, h, s)
        return Verdict("stalled") if found is None and self._has_stalled(s) else found

    def _may_have_converged(self, p: Problem, s: State) -> bool:
        is_fixed = s.checks.is_confirmed and not isinstance(s.phase, Stochastic)
        is_due = self._convergence.is_due(s, self._is_idle(s))
        return is_due and (is_fixed or not p.options.adaptive)

    def _is_idle(self, s: State) -> bool:
        if isinstance(s.phase, Bundle):  # It can learn for a long time without moving x.
            return s.phase.is_spent(s)
        return s.k - self._any_fall.k >= _IDLE_STEPS

    def _has_stalled(self, s: State) -> bool:
        progress = max(self._real_fall.k, self._closer.k)
        patience = max(_STALLED_STEPS, _STALLED_FACTOR * (progress - self._first))
        barrier_solves = s.counts.barrier_solves - self._barrier_solves
        idle = s.k - progress >= patience or barrier_solves >= _STALLED_BARRIER_SOLVES
        return idle and self._is_feasible and not isinstance(s.phase, Stochastic)

    def _search(self, p: Problem, h: Oracle, s: State) -> Verdict | None:
        earlier, self._earlier = self._earlier, s.iterate.copy()
        self._k_search = self._first + int(_SEARCH_FACTOR * (s.k - self._first))
        steps = max(_SEARCH_STEPS, (s.k - self._first) // 4)
        is_random = isinstance(s.phase, Stochastic)
        end = None if is_random else certificates.ray(p, s, earlier, steps)
        falls = end is not None and certificates.falls_steadily(p, h, s, end)

        if not self._is_feasible and p.has_exact_rows:
            self._consider(p, p.nearest_feasible(self._nearest.to(s.x)).v)
        self._is_feasible |= not p.system.rows
        # A ray needs a feasible point to start from, and a failed projection is suspicious.
        suspect = falls or s.schedule.k_exact or p.violation(s.x) >= 0.9 * p.violation(earlier.x)
        if suspect and not self._is_feasible:
            enough = 0.0 if falls or s.schedule.k_exact else _ROOM * p.violation(s.x)
            self._consider(p, certificates.least_violation(p, self._nearest, steps, enough))
            rows = certificates.conflict(p, s, earlier, self._nearest, self._tol)
            if rows is not None and not self._is_feasible:
                return Verdict("infeasible", rows=rows)
        return Verdict("unbounded") if falls and self._is_feasible else None

    def _consider(self, p: Problem, x: Tensor) -> None:
        """Take x as the witness of feasibility. The run's own x may be too far out to be one."""
        self._nearest = x
        self._is_feasible = infeasibility(p, x.to(p.system.lb)) <= self._tol
