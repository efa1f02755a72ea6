"""Proximal bundle steps, for a convex h with kinks.

At a kink one tangent says little, but the maximum of the recent ones is an accurate model. Each
step tries the model's proximal point, moves there if f falls, and keeps the new tangent either way.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ... import devices
from ..core.shape import confirm_kinks
from ..core.tangent import Secant, audit, differs, rounding, secant
from ..oracle import Oracle, Point
from ..state import Outcome, Phase, State
from ..subproblem import cutting_planes
from ..subproblem.problem import Problem

# The bundle holds at most this many tangents, and this many numbers in their slopes.
MAX_TANGENTS, MAX_ENTRIES = 400, 2**20
MAX_PARAMETERS = 2**12
_IDLE = 30  # A tangent goes once it has had no share for this many steps.
_SERIOUS, _GOOD = 0.1, 0.5  # x moves if f falls by the first share of the promise
_STREAK = 3  # M changes after this many steps in a row of one kind.
# Short steps cannot prove much: while the gap is this many times the promise, M falls.
_LOPSIDED, _DECAY = 100, 0.97
_FIRST_REACH = 1e-2  # of ‖x‖
_PATIENCE = 60  # steps for halving the gap, and two more for each tangent that fits


def is_possible(p: Problem, s: State) -> bool:
    return (
        s.metric.convex
        and not s.pace.has_poles
        and s.k >= s.schedule.k_bundle
        and len(s.x) <= MAX_PARAMETERS
        and not (p.has_dual_steps or devices.is_limited(s.x.device))
        and all(term.prox._has_derivative for term in p.euclidean.geometry.terms)
    )


def _least_M(p: Problem, s: State) -> float:
    """Return the M at which float64 would begin to round the model's minimiser away."""
    G, R = s.sizes.G, s.sizes.R
    return max(1e-5 * G / R if G and R else s.pace.M, 1 / p.longest_step)


@dataclass
class Bundle(Phase):
    # For each tangent: where it touches h, and h's slope and value there.
    origins: Tensor
    slopes: Tensor
    values: Tensor
    shares: Tensor  # in the mean tangent of the last step
    idle: Tensor  # the steps since it had any
    k_progress: int
    gap_start: float = math.inf
    gap: float = math.inf  # at the last progress
    streak: int = 0  # steps in a row that moved x; if negative, that did not

    @classmethod
    def begin(cls, p: Problem, s: State) -> Bundle:
        x, value, gradient = s.iterate.point
        if s.sizes.R and s.sizes.G:  # At a kink the M of other steps is far too high.
            s.pace.assume(M=min(s.pace.M, s.sizes.G / s.sizes.R / _FIRST_REACH))
        one = x.new_ones(1, dtype=torch.float64)
        return cls(x.double()[None], gradient.double()[None], value * one, one, 0 * one, s.k)

    def step(self, p: Problem, h: Oracle, s: State) -> Outcome:
        now, own, p = s.iterate, p.geometry, p.euclidean
        if not s.metric.kinks:
            return Outcome.SLOW
        s.sizes.measure(p, now.point)
        x, errors, tau = now.x.double(), self.errors(now.point), 1 / s.pace.M
        mixture = cutting_planes.minimise(
            p, x, self.slopes, errors.clamp(min=0), self.shares, now.lam.double(), tau
        )
        if not (mixture.step.solved and math.isfinite(promise := mixture.promise)):
            return Outcome.FAILED
        self.shares, length = mixture.shares, p.geometry.distance(mixture.step.v, x)
        now.set_multipliers(mixture.step.lam.to(now.lam))
        self._note_gap(p, s, length / tau, max(0.0, promise - length * length / tau), length)
        s.counts.add(trials=1, barrier_solves=mixture.step.took_barrier)

        noise = cutting_planes.rounding(p, x, self.shares @ self.slopes.abs(), tau)
        if promise <= 2 * p.eps * abs(now.value) + noise or length <= p.eps * s.sizes.R:
            s.pace.assume(M=max(s.pace.M / 10, _least_M(p, s)))  # No trial could show the fall.
            s.checks.doubt()  # Nor would any show that the closure has changed.
            return Outcome.STEPPED
        if s.k - self.k_progress > self._patience:
            return Outcome.SLOW
        v = mixture.step.v.to(now.x)  # Entropy geometry keeps even this off the boundary.
        line = secant(now.point, h(own.prox(own.mirror(v), 0.0) if own.is_bregman else v))
        if not line.end.finite:
            s.pace.assume(M=10 * s.pace.M)
            return Outcome.STEPPED
        audit(p, h, s, line)
        if self.is_above(p, s, line.end):
            if not differs(p, h(now.x).value, now.value):
                s.metric.note_concavity()
            return Outcome.FAILED
        confirm_kinks(p, s, line)
        self._add(line.end)
        self._decide(p, s, line, promise)
        if self.streak < -_STREAK and mixture.gap > promise + noise:
            s.pace.assume(M=10 * s.pace.M)  # The step is too long for the model to be solved.
            self.streak = 0
        return Outcome.STEPPED

    def errors(self, point: Point) -> Tensor:
        """Return how far each tangent lies below h at this point."""
        return point.value - self.values - (self.slopes * (point.x - self.origins)).sum(1)

    def is_above(self, p: Problem, s: State, point: Point) -> bool:
        """Whether a tangent lies above h at this point, or this point's at another's origin."""
        moves, gradient = self.origins - point.x, point.gradient.double()
        back = self.values - point.value - moves @ gradient
        terms = (self.slopes.abs() + gradient.abs()) * (self.origins.abs() + point.x.abs())
        noise = 32 * p.eps * (terms.sum(1) + self.values.abs() + abs(point.value))
        return bool((self.errors(point).minimum(back) < -noise - 4 * rounding(p, s)).any())

    def is_spent(self, s: State) -> bool:
        """Whether more steps are unlikely to narrow the gap."""
        return s.k - self.k_progress >= self._patience // 2

    @property
    def _capacity(self) -> int:
        n = self.slopes.shape[1]
        return min(2 * n + _IDLE, MAX_TANGENTS, MAX_ENTRIES // n)

    @property
    def _patience(self) -> int:
        return _PATIENCE + 2 * self._capacity

    def _note_gap(self, p: Problem, s: State, force: float, slack: float, length: float) -> None:
        """Record the mean tangent's bound on f(x) − f*, within the distance ‖x‖."""
        reach = max(s.sizes.R, length)
        gap = force * reach + slack
        s.sizes.note_residual(gap / reach if reach else 0.0)
        self.gap_start = gap if self.gap_start == math.inf else self.gap_start
        if gap < self.gap / 2:
            self.gap, self.k_progress = gap, s.k
        s.pace.contract(max(gap / (self.gap_start or math.inf), p.eps**2))

    def _add(self, point: Point) -> None:
        idle = (self.idle + 1).masked_fill_(self.shares > 0, 0.0)
        parts = [self.origins, self.slopes, self.values, self.shares, idle]
        if len(idle) >= self._capacity or idle.max() >= _IDLE:
            order = (idle - self.shares).argsort(stable=True)[: self._capacity - 1]
            kept = order[idle[order] < _IDLE].sort().values
            parts = [part.index_select(0, kept) for part in parts]
        origins, slopes, values, shares, idle = parts
        self.origins = torch.cat([origins, point.x.double()[None]])
        self.slopes = torch.cat([slopes, point.gradient.double()[None]])
        self.values = torch.constant_pad_nd(values, (0, 1), point.value)
        self.shares = torch.constant_pad_nd(shares / shares.sum(), (0, 1))
        self.idle = torch.constant_pad_nd(idle, (0, 1))

    def _decide(self, p: Problem, s: State, line: Secant, promise: float) -> None:
        """Move x or not, and set M by Kiwiel's rules."""
        M, kept = s.pace.M, (p.objective(line.start) - p.objective(line.end)) / promise
        if s.sizes.residual * s.sizes.R > _LOPSIDED * promise:
            M *= _DECAY
        fitted = 2 * M * (1 - kept)  # A parabola through both points would have this.
        if kept >= _SERIOUS:
            if kept >= _GOOD and self.streak > 0:
                M = max(fitted, M / 10)
            elif self.streak > _STREAK:
                M /= 2
            self.streak = max(self.streak, 0) + 1
            s.iterate.move_to(line.end, is_v_step=True)
            s.iterate.set_momentum(p, line.end.x)
        else:
            if line.bend - line.error > 10 * promise and self.streak < -_STREAK:
                M, self.streak = min(fitted, 10 * M), 0
            self.streak = min(self.streak, 0) - 1
        s.pace.assume(M=max(M, _least_M(p, s)))
