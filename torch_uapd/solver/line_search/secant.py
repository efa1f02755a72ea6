"""Compares h with its tangent between two points, and checks that the gradient fits the loss."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

from torch import Tensor

from ...common import roundoff
from ...common.oracle import CAUSES, Oracle, Point
from ...projection import feasible_points
from ...projection.problem import Problem
from ..state import State

_COARSEST_SUM = 1e-6  # PyTorch adds up 16-bit numbers in float32.
# The audit shortens the step by these factors. A wrong gradient errs by the same ratio at each.
_AUDIT_FRACTIONS = (1 / 8, 1 / 24, 1 / 72, 1 / 216)
# It looks for a jump of h over these multiples of the step, which may itself lie between two jumps.
_JUMP_FACTORS = (1, 64, 4096)
_MAX_EXTENSION = 0.1  # of ‖x‖. The step is extended no further, as h may be undefined there.
_JUMP_HALVINGS = 28  # A mismatch that survives this many halvings of the move is a jump.


class Secant(NamedTuple):
    """h between two points."""

    start: Point
    end: Point
    move: Tensor
    start_slope: float
    end_slope: float

    @property
    def rise(self) -> float:
        return self.end.value - self.start.value

    @property
    def error(self) -> float:
        """How far h lies above its tangent at the start."""
        return self.rise - self.start_slope

    @property
    def slope_change(self) -> float:
        """The change of the slope along the move. It is twice the error if h is quadratic."""
        return self.end_slope - self.start_slope

    @property
    def mismatch(self) -> float:
        """How far the rise exceeds what the mean of the two slopes predicts."""
        return self.error - self.slope_change / 2

    def stable_error(self, noise: float) -> float:
        """Return `error`, or its estimate from the gradients if it is below the noise of h."""
        return self.error if abs(self.error) > noise else self.slope_change / 2

    def is_v_shaped(self, noise: float) -> bool:
        """Whether the slope rises early and is then constant, as it does past a kink.

        The error is then nearly the slope's change. It is half of that for a quadratic, and less
        for a pole or a high power.
        """
        return self.error > 5 / 8 * self.slope_change + noise

    def is_consistent(self, noise: float) -> bool:
        """Whether h rises as its slopes say. For a convex h the rise lies between them."""
        low, high = sorted((self.start_slope, self.end_slope))
        margin = 0.1 * max(-low, high) + noise
        return low - margin <= self.rise <= high + margin


def secant(start: Point, end: Point) -> Secant:
    move = end.x - start.x
    return Secant(start, end, move, start.gradient.dot(move).item(), end.gradient.dot(move).item())


def rounding(p: Problem, s: State) -> float:
    """Return the rounding error of h: from its own size, and from terms that cancel in it."""
    cancelling = max(s.step_sizes.M, s.metric.L) * s.norms.R * s.norms.R
    return roundoff.worst(p.eps) * (abs(s.iterate.value) + cancelling)


def differs(p: Problem, s: State, a: float, b: float) -> bool:
    """Whether two losses at one point differ by more than a new order of summation explains.

    A sum inside h, such as a prediction, errs as if x were off by a few roundings. That changes
    each term of h by its own slope, which is up to √(L·h) even where the slopes cancel. The larger
    `rounding` would also hide the difference between two mini-batches of a network.
    """
    fraction = roundoff.worst(min(p.eps, _COARSEST_SUM))
    shift = fraction * s.norms.R
    L = max(s.step_sizes.M, s.metric.L)
    slope = s.norms.G + math.sqrt(L) * math.sqrt(abs(b)) + L * shift
    return not abs(a - b) <= fraction * abs(b) + slope * shift


def _is_concave(p: Problem, s: State, line: Secant) -> bool:
    excess = -line.slope_change - 0.01 * abs(line.start_slope)
    if not excess > 0:
        return False
    gradient_noise = s.norms.G + max(s.step_sizes.M, s.metric.L) * s.norms.R
    # Within rounding of a kink, the gradient may be the one of its other side.
    misplaced = float((line.end.gradient - line.start.gradient).abs() @ line.start.x.abs())
    return excess > roundoff.worst(p.eps) * (
        gradient_noise * p.geometry.norm(line.move) + misplaced
    )


def audit(p: Problem, h: Oracle, s: State, line: Secant) -> None:
    """Record a concavity of h, and raise if the gradient does not belong to the loss.

    A non-convex or a noisy loss can look inconsistent too. But the first becomes consistent as the
    step gets shorter and the second errs at random, while a wrong gradient stays wrong by the same
    ratio. So does the gradient of a term that is rounded coarsely, such as a huge multiple of a
    difference that cancels: its value is constant between jumps. A jump of h excuses the gradient.
    """
    if s.metric.convex and _is_concave(p, s, line):
        s.metric.note_concavity()
    noise = 4 * rounding(p, s)
    if s.k < s.checks.k_audit or line.is_consistent(noise):
        return
    # Each entry of the gradient is a long sum. Its rounding also errs by one ratio at any length,
    # and shows where the terms of the slope cancel.
    terms = float(line.start.gradient.abs() @ line.move.abs())
    if line.is_consistent(noise + roundoff.significant(p.eps) * terms):
        return
    s.checks.allow_audit(s.k + 1 + s.steps_since_start // 2)
    start = h(line.start.x)
    ratios = []
    shorts = []
    for fraction in _AUDIT_FRACTIONS:
        short = secant(start, h(start.x.add(line.move, alpha=fraction)))
        if not short.end.finite or short.is_consistent(noise) or not short.rise:
            return
        ratios.append((short.start_slope + short.end_slope) / 2 / short.rise)
        shorts.append(short)
    if abs(shorts[-1].rise) > abs(shorts[-2].rise) / 2:  # Only rounding fails to shrink.
        return
    last = ratios[-1]
    if not all(abs(ratio - last) < 0.1 * min(abs(last), abs(last - 1)) for ratio in ratios[1:]):
        return
    least = abs(shorts[1].mismatch) / 2
    most = max(1.0, _MAX_EXTENSION * s.norms.R / (p.geometry.norm(line.move) or math.inf))
    factors = sorted({min(factor, most) for factor in _JUMP_FACTORS})
    for factor, sign in itertools.product(factors, (1, -1)):
        end = feasible_points.towards(p, start.x, start.x.add(line.move, alpha=factor))
        if end is not None and _loss_jumps(p, h, secant(start, h(end)), sign, least):
            return
    if _is_zero_to_rounding(p, h, start):
        return
    raise RuntimeError(
        f"The gradient disagrees with the loss: it predicts {last:.3g} times the change "
        f"that the loss shows. {CAUSES}"
    )


def _is_zero_to_rounding(p: Problem, h: Oracle, point: Point) -> bool:
    """Whether h is below the rounding of its value at the origin.

    A loss that flattens, as the logistic one on separable data, then has terms whose value has been
    rounded to zero and others whose gradient has. `rounding` misses that, as no curvature is left.
    """
    origin = feasible_points.towards(p, point.x, 0 * point.x)
    if origin is None or not (there := h(origin)).finite:
        return False
    return abs(point.value) <= roundoff.worst(p.eps) * abs(there.value)


def _loss_jumps(p: Problem, h: Oracle, line: Secant, sign: int, least: float) -> bool:
    """Whether h jumps in the direction `sign` on this move, by more than `least` and its rounding.

    Bisection follows the mismatch. That of a continuous h shrinks with the length, whatever its
    gradient is.
    """
    for _ in range(_JUMP_HALVINGS):
        middle = h(line.start.x.add(line.move, alpha=0.5))
        if not (middle.finite and line.end.finite):
            return False
        halves = secant(line.start, middle), secant(middle, line.end)
        line = max(halves, key=lambda half: sign * half.mismatch)
    size = abs(line.end.value) + float(line.end.gradient.abs() @ line.end.x.abs())
    return sign * line.mismatch > max(least, 4 * roundoff.worst(p.eps) * size)
