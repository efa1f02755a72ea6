"""Quasi-Newton steps, which replace the paper's iteration for as long as they make progress."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ....common import devices, roundoff
from ....common.oracle import Oracle
from ....projection.problem import Problem
from ...line_search import kinks
from ...line_search.secant import rounding
from ...scaling import probes
from ...state import Outcome, Phase, Shortcut, State
from ...state.scales import MEASURE_EVERY
from . import bfgs, search

_PATIENCE = 40  # It ends after so many steps without progress, or a quarter of the run if more.
_LEAST_FALL = 0.01  # Progress is a fall of h by this fraction, or a halving of the residual.
_MOST_DRIFT = 1e3  # The metric is out of date once the steps meet this many times its curvature.
_MOST_POLES = 2  # It is also out of date after more poles than this.
_COLLAPSE = 10  # The residual is collapsing if it has fallen by this factor within a few steps.


@dataclass
class QuasiNewton(Phase):
    M_start: float
    kkt_start: float
    # As they were at the last progress:
    kkt: float
    value: float
    k_progress: int
    poles: int = 0  # trials at which h or its slope was not finite, or nearly

    @staticmethod
    def is_possible(p: Problem, s: State) -> bool:
        return (
            not p.has_dual_steps
            and bfgs.room(p, len(s.x)) >= bfgs.LEAST_PAIRS
            and (p.is_plane or not devices.is_limited(s.x.device))  # The others need float64.
            and all(term.prox._has_derivative for term in p.geometry.terms)
        )

    @classmethod
    def begin(cls, s: State, kkt: float) -> QuasiNewton:
        return cls(s.step_sizes.M, kkt, kkt, s.iterate.value, s.k)

    def step(self, p: Problem, h: Oracle, s: State) -> Outcome:
        if s.k - self.k_progress > _patience(s):
            return Outcome.SLOW
        s.norms.measure(p, s.iterate.point)
        found = bfgs.propose(p, s)
        residual = found.residual
        s.norms.note_residual(residual)
        s.counts.add(barrier_solves=found.barrier_solves)
        length = p.geometry.distance(found.proposal.v, s.x)
        if residual < self.kkt / 2 and length <= roundoff.repeatable(p.eps) * s.norms.R:
            has_stepped = search.stay(p, h, s, found.proposal.lam)
        else:
            has_stepped = search.backtrack(p, h, s, found, length, self._note_pole)
        if not has_stepped:
            s.history.forget()
            return Outcome.FAILED
        value = s.iterate.value
        if residual <= self.kkt / 2 or value < self.value - _LEAST_FALL * abs(value):
            self.kkt = min(self.kkt, residual)
            self.value = value
            self.k_progress = s.k
        # This phase has no β, so it reports the fraction of the cycle's residual that is left.
        s.step_sizes.contract(max(residual / (self.kkt_start or math.inf), p.eps**2))
        return Outcome.STEPPED

    def descend_quickly(self, p: Problem, h: Oracle, s: State, steps: int) -> None:
        for _ in range(steps):
            if self.step(p, h, s) is not Outcome.STEPPED:
                return

    def is_metric_due(self, s: State, is_scheduled: bool) -> bool:
        k_probed = s.metric.k_probed
        if k_probed is None:
            return is_scheduled
        is_outdated = self.poles > _MOST_POLES or 0 < _MOST_DRIFT * s.metric.L < s.step_sizes.M
        if is_outdated and s.k >= 1.1 * k_probed + 4:
            return True
        return is_scheduled and not (k_probed and s.k - self.k_progress < 2 * MEASURE_EVERY)

    def due_shortcut(self, p: Problem, s: State) -> Shortcut | None:
        """The whole Hessian of n parameters costs n steps. So try it after n, 2n, 4n and so on.

        It helps only if the history is too short to hold as much.
        """
        n = len(s.x)
        pairs = s.history.moves
        rounds, rest = divmod(s.steps_since_start, n)
        if rest or rounds.bit_count() != 1 or pairs is None:
            return None
        is_smooth = s.metric.convex and not s.metric.kinks
        return Shortcut.NEWTON if is_smooth and bfgs.capacity(p, pairs[-1]) < n else None

    def leave(self, p: Problem, s: State, outcome: Outcome) -> None:
        # A kink may have inflated M.
        s.step_sizes.set_constants(M=min(s.step_sizes.M, self.M_start))
        if outcome is Outcome.SLOW:
            s.schedule.allow_quasi_newton(s.k + _patience(s))
        else:
            s.schedule.pause_quasi_newton(s.k)

    def diagnose(self, p: Problem, h: Oracle, s: State, outcome: Outcome) -> Shortcut | None:
        """The steps end at a kink, and are slow in a flat valley or in an outdated metric."""
        if _is_at_unnoticed_kink(p, h, s):
            s.metric.set_kinks_assumed()
        elif outcome is Outcome.SLOW and self._has_levelled_off(p, s):
            return Shortcut.VALLEY
        elif outcome is Outcome.SLOW and not s.metric.has_jump:  # Other steps would be no faster.
            s.schedule.allow_quasi_newton(s.k)
            s.metric.expire()
        return None

    def steps_between_tests(self) -> int:
        return 1

    def is_worth_testing(self, stationarity: float, tol: float, earlier: float, s: State) -> bool:
        """An error of low curvature shows only once the others are gone, so let a collapse end."""
        is_collapsing = _COLLAPSE * s.norms.residual < earlier
        return stationarity <= (tol**1.5 if is_collapsing else tol)

    def noise_in_rise(self, p: Problem, s: State, rise: float) -> float:
        return rise if 0 < rise <= rounding(p, s) else 0.0  # Its line search allows no real rise.

    def inverse_step(self, s: State) -> float:
        return s.step_sizes.M

    def _has_levelled_off(self, p: Problem, s: State) -> bool:
        """Whether its steps still move x on a smooth h, although h hardly changes any more."""
        change = abs(self.value - s.iterate.value)
        return not s.metric.kinks and change <= roundoff.significant(p.eps) * abs(self.value)

    def _note_pole(self) -> None:
        self.poles += 1


def _is_at_unnoticed_kink(p: Problem, h: Oracle, s: State) -> bool:
    """Whether the gradient jumps beside x. The line search may have met too few kinks to say so."""
    is_known = s.metric.has_kinks or s.metric.is_linear
    if is_known or not (s.metric.convex and kinks.may_suspect(s)):
        return False
    line = probes.kinked_move(p.euclidean, h, s.iterate.point)
    return line is not None and kinks.verify(p.euclidean, h, s, line)


def _patience(s: State) -> int:
    return max(_PATIENCE, s.steps_since_start // 4)
