"""Quasi-Newton steps, which replace the paper's iteration for as long as they make progress."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ....common import devices, roundoff
from ....common.oracle import Oracle
from ....projection.problem import Problem
from ...scaling.norms import MEASURE_EVERY
from ...state import Outcome, Phase, State
from . import bfgs, search

# The phase goes on while, within this many steps or a quarter of the run, it halves the residual
# or lowers h by this fraction.
_PATIENCE, _FALL = 40, 0.01
# The metric is out of date once the steps meet this many times its curvature, or this many poles.
_DRIFT, _POLES = 1e3, 2


@dataclass
class QuasiNewton(Phase):
    uses_model = is_superlinear = True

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
        if residual <= self.kkt / 2 or value < self.value - _FALL * abs(value):
            self.kkt = min(self.kkt, residual)
            self.value = value
            self.k_progress = s.k
        # This phase has no β, so it reports the fraction of the cycle's residual that is left.
        s.step_sizes.contract(max(residual / (self.kkt_start or math.inf), p.eps**2))
        return Outcome.STEPPED

    def has_levelled_off(self, p: Problem, s: State) -> bool:
        change = abs(self.value - s.iterate.value)
        return not s.metric.kinks and change <= roundoff.significant(p.eps) * abs(self.value)

    def wants_new_metric(self, s: State, is_scheduled: bool) -> bool:
        k_probed = s.metric.k_probed or 0
        is_outdated = self.poles > _POLES or 0 < _DRIFT * s.metric.L < s.step_sizes.M
        if is_outdated and s.k >= 1.1 * k_probed + 4:
            return True
        return is_scheduled and not (k_probed and s.k - self.k_progress < 2 * MEASURE_EVERY)

    def leave(self, p: Problem, s: State, outcome: Outcome) -> None:
        # A kink may have inflated M.
        s.step_sizes.set_constants(M=min(s.step_sizes.M, self.M_start))
        if outcome is Outcome.SLOW:
            s.schedule.allow_quasi_newton(s.k + _patience(s))
        else:
            s.schedule.pause_quasi_newton(s.k)

    def _note_pole(self) -> None:
        self.poles += 1


def _patience(s: State) -> int:
    return max(_PATIENCE, s.steps_since_start // 4)
