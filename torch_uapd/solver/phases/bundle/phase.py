"""Proximal bundle steps, for a convex h with kinks.

At a kink one tangent says little, but the maximum of the recent ones is an accurate model. Each
step tries the model's proximal point, moves there if f falls, and keeps the new tangent either way.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ....common import devices
from ....common.oracle import Oracle, Point
from ....projection.problem import Problem
from ...line_search.kinks import confirm_kinks
from ...line_search.secant import Secant, audit, differs, rounding, secant
from ...scaling import metric
from ...state import Outcome, Phase, State
from ...state.tangents import Tangents
from . import cutting_planes

MAX_TANGENTS = 400  # Each step solves a quadratic program with so many variables.
MAX_ENTRIES = 2**20  # in the tangents' slopes
MAX_PARAMETERS = 2**12  # Beyond this, too few tangents fit to model h.
_IDLE = 30  # A tangent is dropped once it has had no weight for this many steps.
_SERIOUS = 0.1  # x moves if f falls by this fraction of the predicted decrease.
_GOOD = 0.5  # M may fall too if f falls by this fraction.
_STREAK = 3  # M changes after this many steps in a row of one kind.
# Short steps give a weak bound, so M decays while the gap is this multiple of the predicted
# decrease.
_GAP_RATIO = 100
_DECAY = 0.97  # of M, in each such step
_FEW = 8  # The first tangents, by which a metric that is far off is replaced.
_FIRST_REACH = 1e-2  # of ‖x‖
_LEAST_FALL = 0.05  # Only this relative fall of f counts as progress: the steps are costly.
_PATIENCE = 60  # steps for halving the gap, and two more for each tangent that fits


def _least_M(p: Problem, s: State) -> float:
    """Return the M at which float64 would begin to round the model's minimiser away."""
    G = s.norms.G
    R = s.norms.R
    return max(1e-5 * G / R if G and R else s.step_sizes.M, 1 / p.longest_step)


@dataclass
class Bundle(Phase):
    # For each tangent: where it touches h, and h's slope and value there.
    origins: Tensor
    slopes: Tensor
    values: Tensor
    weights: Tensor  # in the mean tangent of the last step
    idle: Tensor  # the steps since it had any weight
    k_progress: int
    gap_start: float = math.inf
    gap: float = math.inf  # at the last progress
    streak: int = 0  # steps in a row that moved x; if negative, that did not

    @staticmethod
    def is_possible(p: Problem, s: State) -> bool:
        return (
            s.metric.convex
            and not s.step_sizes.has_poles
            and s.k >= s.schedule.k_bundle
            and len(s.x) <= MAX_PARAMETERS
            and not (p.has_dual_steps or devices.is_limited(s.x.device))
            and all(term.prox._has_derivative for term in p.euclidean.geometry.terms)
        )

    @classmethod
    def begin(cls, p: Problem, s: State) -> Bundle:
        x, value, gradient = s.iterate.point
        if s.norms.R and s.norms.G:  # At a kink the M of other steps is far too high.
            s.step_sizes.set_constants(M=min(s.step_sizes.M, s.norms.G / s.norms.R / _FIRST_REACH))
        one = x.new_ones(1, dtype=torch.float64)
        return cls(x.double()[None], gradient.double()[None], value * one, one, 0 * one, s.k)

    def step(self, p: Problem, h: Oracle, s: State) -> Outcome:
        now = s.iterate
        own = p.geometry
        p = p.euclidean
        if not s.metric.kinks:
            return Outcome.SLOW
        s.norms.measure(p, now.point)
        x = now.x.double()
        errors = self.tangents.errors(now.point)
        tau = 1 / s.step_sizes.M
        mixture, barrier_solves = cutting_planes.minimise(
            p, x, self.slopes, errors.clamp(min=0), self.weights, now.lam.double(), tau
        )
        if not (mixture.step.solved and math.isfinite(predicted := mixture.predicted)):
            return Outcome.FAILED
        self.weights = mixture.weights
        length = p.geometry.distance(mixture.step.v, x)
        now.set_multipliers(mixture.step.lam.to(now.lam))
        self._note_gap(p, s, length / tau, max(0.0, predicted - length * length / tau), length)
        s.counts.add(trials=1, barrier_solves=barrier_solves)

        noise = cutting_planes.rounding(p, x, self.weights @ self.slopes.abs(), tau)
        if predicted <= 2 * p.eps * abs(now.value) + noise or length <= p.eps * s.norms.R:
            # A trial would change f by less than its rounding, so lengthen the step.
            s.step_sizes.set_constants(M=max(s.step_sizes.M / 10, _least_M(p, s)))
            s.checks.request_check()  # With no trial, nothing would reveal a new loss.
            return Outcome.STEPPED
        if s.k - self.k_progress > self._patience:
            return Outcome.SLOW
        # In entropy geometry, the prox below keeps v off the boundary.
        v = mixture.step.v.to(now.x)
        line = secant(now.point, h(own.prox(own.mirror(v), 0.0) if own.is_bregman else v))
        if not line.end.finite:
            s.step_sizes.set_constants(M=10 * s.step_sizes.M)
            return Outcome.STEPPED
        audit(p, h, s, line)
        if self.tangents.disprove_convexity(line.end, p.eps, rounding(p, s)):
            if not differs(p, s, h(now.x).value, now.value):
                s.metric.note_concavity()
            return Outcome.FAILED
        confirm_kinks(p, h, s, line)
        self._add(line.end)
        self._decide(p, s, line, predicted)
        if self.streak < -_STREAK and mixture.gap > predicted + noise:
            # The step is too long for the model to be solved.
            s.step_sizes.set_constants(M=10 * s.step_sizes.M)
            self.streak = 0
        return Outcome.STEPPED

    def leave(self, p: Problem, s: State, outcome: Outcome) -> None:
        s.schedule.pause_bundle(s.k)
        if outcome is Outcome.SLOW:  # Its x is usually far better than the next phase's first ones.
            s.best.set_ceiling(p.objective(s.iterate.point))

    def is_metric_due(self, s: State, is_scheduled: bool) -> bool:
        return is_scheduled and s.metric.k_probed is None  # Probes measure little at a kink.

    def yields_to_bundle(self) -> bool:
        return False

    def better_metric(self, p: Problem, s: State) -> Tensor | None:
        """Probes cannot find the units of a piecewise linear loss, but its slopes show them."""
        if len(self.slopes) == _FEW and self.idle.max() < _FEW:
            return metric.of_few_slopes(p, self.slopes)
        # Otherwise try a new metric only as a last resort, just before `has_stalled`.
        if s.k - self.k_progress != self._patience // 2 - 1 or p.geometry.is_bregman:
            return None
        return metric.of_slopes(p, self.slopes)

    def inherit(self, earlier: Phase) -> None:
        if (tangents := earlier.tangents) is not None:
            self.origins, self.slopes, self.values, self.weights = tangents
            self.idle = torch.zeros_like(self.weights)

    @property
    def tangents(self) -> Tangents:
        return Tangents(self.origins, self.slopes, self.values, self.weights)

    def has_stalled(self, s: State) -> bool:
        """Whether more steps are unlikely to narrow the gap."""
        return s.k - self.k_progress >= self._patience // 2

    def is_working_in_place(self, s: State) -> bool:
        """It can improve its model for a long time without moving x."""
        return not self.has_stalled(s)

    def is_idle(self, s: State, has_f_settled: bool) -> bool:
        return self.has_stalled(s)

    def least_progress(self, tol: float) -> float:
        return _LEAST_FALL

    def steps_between_tests(self) -> int:
        return 1

    def is_worth_testing(self, stationarity: float, tol: float, earlier: float, s: State) -> bool:
        return True  # The estimate needs a curvature, which it does not measure.

    @property
    def _capacity(self) -> int:
        n = self.slopes.shape[1]
        return min(2 * n + _IDLE, MAX_TANGENTS, MAX_ENTRIES // n)

    @property
    def _patience(self) -> int:
        return _PATIENCE + 2 * self._capacity

    def _note_gap(self, p: Problem, s: State, norm: float, slack: float, length: float) -> None:
        """Record the mean tangent's bound on f(x) − f*, within the distance ‖x‖."""
        reach = max(s.norms.R, length)
        gap = norm * reach + slack
        s.norms.note_residual(gap / reach if reach else 0.0)
        self.gap_start = gap if self.gap_start == math.inf else self.gap_start
        if gap < self.gap / 2:
            self.gap = gap
            self.k_progress = s.k
        s.step_sizes.contract(max(gap / (self.gap_start or math.inf), p.eps**2))

    def _add(self, point: Point) -> None:
        idle = (self.idle + 1).masked_fill_(self.weights > 0, 0.0)
        parts = [self.origins, self.slopes, self.values, self.weights, idle]
        if len(idle) >= self._capacity or idle.max() >= _IDLE:
            order = (idle - self.weights).argsort(stable=True)[: self._capacity - 1]
            kept = order[idle[order] < _IDLE].sort().values
            parts = [part.index_select(0, kept) for part in parts]
        origins, slopes, values, weights, idle = parts
        self.origins = torch.cat([origins, point.x.double()[None]])
        self.slopes = torch.cat([slopes, point.gradient.double()[None]])
        self.values = torch.constant_pad_nd(values, (0, 1), point.value)
        self.weights = torch.constant_pad_nd(weights / weights.sum(), (0, 1))
        self.idle = torch.constant_pad_nd(idle, (0, 1))

    def _decide(self, p: Problem, s: State, line: Secant, predicted: float) -> None:
        """Move x or not, and set M by Kiwiel's rules."""
        M = s.step_sizes.M
        ratio = (p.objective(line.start) - p.objective(line.end)) / predicted
        if s.norms.residual * s.norms.R > _GAP_RATIO * predicted:
            M *= _DECAY
        fitted = 2 * M * (1 - ratio)  # A parabola through both points would have this.
        if ratio >= _SERIOUS:
            if ratio >= _GOOD and self.streak > 0:
                M = max(fitted, M / 10)
            elif self.streak > _STREAK:
                M /= 2
            self.streak = max(self.streak, 0) + 1
            s.iterate.move_to(line.end, is_v_step=True)
            s.iterate.set_momentum(p, line.end.x)
        else:
            if line.slope_change - line.error > 10 * predicted and self.streak < -_STREAK:
                M = min(fitted, 10 * M)
                self.streak = 0
            self.streak = min(self.streak, 0) - 1
        s.step_sizes.set_constants(M=max(M, _least_M(p, s)))
