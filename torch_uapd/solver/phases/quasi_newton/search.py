"""The line search of a quasi-Newton step, and the update of the model from its result."""

from __future__ import annotations

import math
from collections.abc import Callable

from torch import Tensor

from ....common import roundoff
from ....common.oracle import Oracle
from ....projection.problem import Problem
from ...line_search.kinks import note_shape
from ...line_search.secant import Secant, audit, differs, rounding, secant
from ...state import State
from ..local import least_M
from . import bfgs

_MAX_TRIALS = 10  # After so many the model is wrong, and another phase takes over.
_DECAY = 4  # Where h is linear, each step divides M by this, so that the steps grow.
_COSTLY_DECAY = 1000  # A step that needed the barrier method divides it by this, to save solves.
# The pairs, not M, set the length of a step if the model's curvature along it is this multiple of
# M.
_STIFF = 100
_TO_BOUNDARY = 0.9  # of the way to a boundary of Q on which h or its gradient is infinite
# A slope that grows by this multiple of the error means a pole. For a quadratic it is 2.
_POLE = 100
# On a non-convex h a step is at most this fraction of ‖x‖: a longer one can saturate a network.
_LONGEST = 0.25


def stay(p: Problem, h: Oracle, s: State, lam: Tensor) -> bool:
    """Take a step of length zero, if the model's step is mere rounding. Return whether that worked.

    Such a move would add a meaningless pair to the history, and spoil a warm start.
    """
    now = s.iterate
    s.counts.add(trials=1)
    point = h(now.x)
    if not point.finite or differs(p, s, point.value, now.value):
        return False
    now.set_multipliers(lam)
    s.checks.confirm(s.k)
    return True


def backtrack(
    p: Problem,
    h: Oracle,
    s: State,
    found: bfgs.Search,
    length: float,
    note_pole: Callable[[], None],
) -> bool:
    """Search along the line to the model's minimiser, `length` away. Return whether x has moved."""
    now = s.iterate
    start = s.iterate.point
    (proposal, _, barrier_solves) = found
    t = proposal.reach
    noise = rounding(p, s)
    R = s.norms.R
    if not proposal.decrease > 0 or length <= p.eps * R:
        return False
    if not s.metric.convex and length > _LONGEST * R > 0:
        t = min(t, _LONGEST * R / length)
    first = None
    for trial in range(_MAX_TRIALS):
        s.counts.add(trials=1)
        line = secant(start, h(proposal.v if t == 1 else now.x.lerp(proposal.v, t)))
        if not math.isfinite(line.error + line.slope_change) or _has_met_a_pole(line, noise):
            note_pole()
            s.step_sizes.note_pole()
            t = _TO_BOUNDARY if t == 1 and p.geometry.terms else t / 2 ** (2 + trial)
            continue
        if not line.is_consistent(noise) and differs(p, s, h(now.x).value, now.value):
            return False  # The closure has changed since x was evaluated.
        audit(p, h, s, line)
        note_shape(p, h, s, line, first)
        first = first or line
        # A linear h is its own tangent, so any error is the rounding of its value or its gradient.
        is_exact = s.metric.is_linear and line.end.gradient.equal(start.gradient)
        if is_exact or line.stable_error(noise) <= 0.999 * t * proposal.gain:  # Armijo's test
            if _raises_objective(p, s, line, noise):
                return False
            now.move_to(line.end, is_v_step=t == 1)
            now.set_momentum(p, now.x)
            now.set_multipliers(proposal.lam)
            if abs(2 * line.error - line.slope_change) + noise < 0.01 * line.slope_change:
                s.checks.confirm(s.k)  # Another loss would not fit the last one's parabola.
            is_set_by_pairs = proposal.curvature > _STIFF * s.step_sizes.M * length * length
            if is_set_by_pairs and not trial and _is_linear(p, line):
                s.history.forget()  # The pairs' curvature shortened the step, but h has none here.
            fell_short = not trial and line.slope_change < t * proposal.gain / 2
            decay = _COSTLY_DECAY if barrier_solves and not s.metric.kinks else _DECAY
            _update_model(p, s, line, proposal, _DECAY * t if trial else decay, fell_short)
            return True
        t *= max(0.01, min(0.5 ** max(1, trial), _best_fraction(line, t * proposal.gain, noise)))
    return False


def _is_linear(p: Problem, line: Secant) -> bool:
    return not line.slope_change > roundoff.typical(p.eps) * abs(line.start_slope)


def _has_met_a_pole(line: Secant, noise: float) -> bool:
    """Whether h's slope has exploded while h itself has not, as −log w does beside zero."""
    return line.slope_change > _POLE * (abs(line.error) + abs(line.start_slope) + noise)


def _raises_objective(p: Problem, s: State, line: Secant, noise: float) -> bool:
    """Whether f rises, as it can if rounding has spoilt the model's minimiser."""
    if line.rise <= 0 and not p.has_penalty:
        return False
    before = p.objective(line.start)
    after = p.objective(line.end)
    # The rows hold only so well.
    slack = noise + roundoff.significant(p.eps) * s.norms.G * s.norms.R
    return after > min(before + slack, s.best.limit(p.eps))


def _best_fraction(line: Secant, gain: float, noise: float) -> float:
    """Return where f is least on a rejected move, along which its tangent falls by `gain`.

    As in Moré and Thuente's search, that is the minimum of the cubic through both values and
    slopes, or halfway to it from the parabola's, if that comes first.
    """
    error = line.stable_error(noise) / gain
    parabola = 1 / (2 * error)
    square = 3 * error - line.slope_change / gain  # f/gain = −t + square·t² + (error − square)·t³
    root = square * square + 3 * (error - square)
    if not 0 < root < math.inf or square + math.sqrt(root) <= 0:
        return parabola
    cubic = 1 / (square + math.sqrt(root))
    return min(cubic, (cubic + parabola) / 2)


def _update_model(
    p: Problem, s: State, line: Secant, proposal: bfgs.Proposal, decay: float, fell_short: bool
) -> None:
    """Add the step to the history, and set M to the curvature that it met."""
    floor = min(s.step_sizes.M, least_M(p, s))
    if _is_linear(p, line):
        # An entry that a bound holds cannot be lost to rounding, however large its gradient is.
        moving = p.geometry.dual_norm(line.start.gradient * (line.move != 0))
        if 0 < moving < s.norms.G:
            floor = max(min(floor, least_M(p, s) * moving / s.norms.G), 1 / p.longest_step)
        is_linear_program = p.has_exact_rows and not p.is_plane and s.metric.is_linear
        is_unsolved = s.norms.residual > roundoff.significant(p.eps) * s.norms.G
        if is_linear_program and is_unsolved and s.norms.R:  # Take the longest step at once.
            floor = min(floor, least_M(p, s) / 100)
            decay = math.inf
        # A step that was cut short raises M, but at most until a step would be lost to rounding.
        most = max(s.step_sizes.M, s.norms.G / (p.eps * s.norms.R)) if s.norms.R else math.inf
        s.step_sizes.set_constants(M=max(min(s.step_sizes.M / decay, most), floor))
        return
    scale = line.slope_change**-0.5
    move = line.move * scale
    change = (line.end.gradient - line.start.gradient).mul_(scale)
    if p.is_plane:
        change = p.plane.tangent(change)[0]
    length = p.geometry.norm(move)
    curvature = 1 / length / length
    s.metric.note_step(curvature)
    # An entry that leaves a bound has no pairs yet, so M alone sets its step. Use the lower
    # estimate.
    is_held_back = fell_short and not p.is_plane
    M = curvature if is_held_back else _free_norm(p, s, proposal, move, change) / length
    s.step_sizes.set_constants(M=max(M, floor))
    if -line.rise > roundoff.worst(p.eps) * abs(line.start.value):
        s.metric.note_descent(curvature, length / scale / (s.norms.R or math.inf))
    s.history.remember(move, change, bfgs.capacity(p, move))


def _free_norm(
    p: Problem, s: State, proposal: bfgs.Proposal, move: Tensor, change: Tensor
) -> float:
    """Return the norm of the part of the gradient's change that could move x in the next step.

    That leaves out the entries that a prox term kept fixed, and what the active rows absorb.
    """
    norm = p.geometry.dual_norm(change * (move != 0) if p.geometry.terms else change)
    if proposal.step is None or not p.has_exact_rows:
        return norm
    square = float(p.v_step.sensitivity(proposal.step, 1 / s.step_sizes.M, change.double()[None]))
    return min(norm, max(math.sqrt(max(square, 0.0)), 1 / p.geometry.norm(move)))
