"""Quasi-Newton steps, which replace the paper's iteration for as long as they make progress."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from ... import devices
from ..core.local import least_M
from ..core.shape import note_shape
from ..core.tangent import Secant, audit, differs, rounding, secant
from ..oracle import Oracle
from ..scaling.residuals import MEASURE_EVERY, share_left
from ..state import Outcome, Phase, State
from ..subproblem.problem import Problem
from . import bfgs

_MAX_TRIALS = 10
# Where h is linear M falls by this factor in each step, and faster if a step takes the barrier.
# After a step that had to be shortened, it first rises as far.
_DECAY, _COSTLY_DECAY = 4, 1000
_STIFF = 100  # The pairs rule a step along which the model bends this many times as much as M.
_TO_BOUNDARY = 0.9  # of the way to a boundary of Q on which h or its gradient is infinite
_POLE = 100  # The slope of a quadratic grows by twice its error.
# On a non-convex h a step is at most this share of ‖x‖: a longer one can saturate a network.
_LONGEST = 0.25
# The phase goes on while, within this many steps or a quarter of the run, it halves the residual
# or lowers h by this share.
_PATIENCE, _FALL = 40, 0.01


def is_possible(p: Problem, s: State) -> bool:
    return (
        not p.has_dual_steps
        and bfgs.room(p, len(s.x)) >= bfgs.LEAST_PAIRS
        and (p.is_plane or not devices.is_limited(s.x.device))  # The others need float64.
        and all(term.prox._has_derivative for term in p.geometry.terms)
    )


def patience(s: State) -> int:
    return max(_PATIENCE, s.steps_since_start // 4)


@dataclass
class QuasiNewton(Phase):
    M_start: float
    kkt_start: float
    # As they were at the last progress:
    kkt: float
    value: float
    k_progress: int
    poles: int = 0  # trials that were not finite, or nearly

    @classmethod
    def begin(cls, s: State, kkt: float) -> QuasiNewton:
        return cls(s.pace.M, kkt, kkt, s.iterate.value, s.k)

    def step(self, p: Problem, h: Oracle, s: State) -> Outcome:
        if s.k - self.k_progress > patience(s):
            return self._leave(s, Outcome.SLOW)
        s.sizes.measure(p, s.iterate.point)
        found = bfgs.propose(p, s)
        s.sizes.note_residual(found.residual)
        s.counts.add(barrier_solves=found.barrier_solves)
        length = p.geometry.distance(found.proposal.v, s.x)
        if found.residual < self.kkt / 2 and length <= p.eps**0.75 * s.sizes.R:
            has_stepped = _stay(p, h, s, found.proposal.lam)
        else:
            has_stepped = _search(p, h, s, found, length, self.note_pole)
        if not has_stepped:
            s.history.forget()
            return self._leave(s, Outcome.FAILED)
        residual, value = s.sizes.residual, s.iterate.value
        if residual <= self.kkt / 2 or value < self.value - _FALL * abs(value):
            self.kkt, self.value, self.k_progress = min(self.kkt, residual), value, s.k
        # β stands for the share of the cycle's error that is left. Here it is measured.
        s.pace.contract(max(residual / (self.kkt_start or math.inf), p.eps**2))
        return Outcome.STEPPED

    def note_pole(self) -> None:
        self.poles += 1

    def is_going_well(self, s: State) -> bool:
        return s.k - self.k_progress < 2 * MEASURE_EVERY

    def has_helped(self, p: Problem, s: State) -> bool:
        """Whether the residual has halved, and is still above its rounding."""
        noise = 16 * p.eps * (s.sizes.G + s.metric.L * s.sizes.R)
        return noise < self.kkt < self.kkt_start / 2

    def _leave(self, s: State, outcome: Outcome) -> Outcome:
        s.pace.assume(M=min(s.pace.M, self.M_start))
        s.pace.expect(s.pace.distance * share_left(self.kkt, self.kkt_start))
        return outcome


def _stay(p: Problem, h: Oracle, s: State, lam: Tensor) -> bool:
    """Take a step of length zero after one that has landed on the answer, so that x is tested.

    A move that is all but rounding would only spoil the history for a warm start.
    """
    now = s.iterate
    s.counts.add(trials=1)
    if not (point := h(now.x)).finite or differs(p, point.value, now.value):
        return False
    now.set_multipliers(lam)
    s.checks.confirm(s.k)
    return True


def _search(
    p: Problem,
    h: Oracle,
    s: State,
    found: bfgs.Search,
    length: float,
    note_pole: Callable[[], None],
) -> bool:
    """Try to move x towards the minimiser of the model, this far away. Return whether it worked."""
    now, start, (proposal, _, barrier_solves) = s.iterate, s.iterate.point, found
    t, noise, R = proposal.reach, rounding(p, s), s.sizes.R
    if not proposal.worth > 0 or length <= p.eps * R:
        return False
    if not s.metric.convex and length > _LONGEST * R > 0:
        t = min(t, _LONGEST * R / length)
    first = None
    for trial in range(_MAX_TRIALS):
        s.counts.add(trials=1)
        line = secant(start, h(proposal.v if t == 1 else now.x.lerp(proposal.v, t)))
        if not math.isfinite(line.error + line.bend) or _has_met_a_pole(line, noise):
            note_pole()
            s.pace.note_pole()
            t = _TO_BOUNDARY if t == 1 and p.geometry.terms else t / 2 ** (2 + trial)
            continue
        if not line.is_consistent(noise) and differs(p, h(now.x).value, now.value):
            return False  # The closure has changed since x was evaluated.
        audit(p, h, s, line)
        note_shape(p, s, line, first)
        first = first or line
        if line.stable_error(noise) <= 0.999 * t * proposal.gain:  # Armijo's test
            if _does_harm(p, s, line, noise):
                return False
            now.move_to(line.end, is_v_step=t == 1)
            now.set_momentum(p, now.x)
            now.set_multipliers(proposal.lam)
            if abs(2 * line.error - line.bend) + noise < 0.01 * line.bend:
                s.checks.confirm(s.k)  # Another loss would not fit the last one's parabola.
            is_ruled_by_pairs = proposal.bend > _STIFF * s.pace.M * length * length
            if is_ruled_by_pairs and not trial and _is_linear(p, line):
                s.history.forget()  # Its curvature has held the step back, and is not there.
            fell_short = not trial and line.bend < t * proposal.gain / 2
            decay = _COSTLY_DECAY if barrier_solves and not s.metric.kinks else _DECAY
            _learn_from(p, s, line, _DECAY * t if trial else decay, fell_short)
            return True
        t *= max(0.01, min(0.5 ** max(1, trial), _best_share(line, t * proposal.gain, noise)))
    return False


def _is_linear(p: Problem, line: Secant) -> bool:
    return not line.bend > 4 * p.eps * abs(line.start_slope)


def _has_met_a_pole(line: Secant, noise: float) -> bool:
    """Whether h's slope has exploded while h itself has not, as −log w does beside zero."""
    return line.bend > _POLE * (abs(line.error) + abs(line.start_slope) + noise)


def _does_harm(p: Problem, s: State, line: Secant, noise: float) -> bool:
    """Whether f rises after all, as it can if rounding has spoilt the model's minimiser."""
    if line.rise <= 0 and not p.has_penalty:
        return False
    before, after = p.objective(line.start), p.objective(line.end)
    slack = noise + p.eps**0.5 * s.sizes.G * s.sizes.R  # The rows hold only so well.
    return after > min(before + slack, s.best.limit(p.eps))


def _best_share(line: Secant, gain: float, noise: float) -> float:
    """Return where f is least on a rejected move, along which its tangent falls by `gain`.

    As in Moré and Thuente's search, that is the minimum of the cubic through both values and
    slopes, or halfway to it from the parabola's, if that comes first.
    """
    error = line.stable_error(noise) / gain
    parabola = 1 / (2 * error)
    square = 3 * error - line.bend / gain  # f/gain = −t + square·t² + (error − square)·t³
    root = square * square + 3 * (error - square)
    if not 0 < root < math.inf or square + math.sqrt(root) <= 0:
        return parabola
    cubic = 1 / (square + math.sqrt(root))
    return min(cubic, (cubic + parabola) / 2)


def _learn_from(p: Problem, s: State, line: Secant, decay: float, fell_short: bool) -> None:
    """Add the step to the history, and set M to the curvature that it met."""
    bend, floor, sizes = line.bend, min(s.pace.M, least_M(p, s)), s.sizes
    if _is_linear(p, line):
        # On a linear h, the last stretch may have a slope that is tiny beside the whole gradient.
        if sizes.residual > p.eps**0.5 * sizes.G and sizes.R:
            floor = min(floor, max(sizes.residual / sizes.R, least_M(p, s) / 100))
            if p.has_exact_rows and not p.is_plane and s.metric.is_linear:
                floor, decay = min(floor, least_M(p, s) / 100), math.inf  # a linear program
        s.pace.assume(M=max(s.pace.M / decay, floor))
        return
    scale = bend**-0.5
    move, change = line.move * scale, (line.end.gradient - line.start.gradient).mul_(scale)
    if p.is_plane:
        change = p.along_plane(change)[0]
    # What happens to the entries that a prox term holds still says nothing about the next step.
    felt = change * (move != 0) if p.geometry.terms else change
    length = p.geometry.norm(move)
    s.metric.note_step(curvature := 1 / length / length)
    # Each entry that comes off a bound is a new direction, in which too high an M lets x crawl.
    is_held_back = fell_short and not p.is_plane
    s.pace.assume(M=max(curvature if is_held_back else p.geometry.dual_norm(felt) / length, floor))
    if -line.rise > 8 * p.eps * abs(line.start.value):
        s.metric.note_descent(curvature, length / scale / (sizes.R or math.inf))
    s.history.remember(move, change, bfgs.capacity(p, move))
