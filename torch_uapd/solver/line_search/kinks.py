"""Collects evidence that h has kinks, which are jumps of its gradient.

The trials of the line search suggest kinks at no extra call. But a steep penalty such as relu(·)²
looks the same over a move that is longer than its curved part. So before h first counts as kinked,
a few calls look for the jump itself.
"""

from __future__ import annotations

import math

from ...common import roundoff
from ...common.oracle import Oracle
from ...projection.problem import Problem
from ..state import State
from .secant import Secant, rounding, secant

# The longest move that suggests a kink, as a smooth h often looks the same over a longer one. It is
# relative to the largest ‖x‖ so far, because the kink may be at x = 0. While x is 0 it is no limit.
_MAX_KINK_MOVE = 1e-2
# A jump is located to within ε to this power, of ‖x‖. That is still 200 roundings in float32.
_RESOLUTION_POWER = 2 / 3
# A move is cut no nearer to an end than this fraction, as the kink's position is an estimate.
_LEAST_CUT = 0.01
# The slope's change is compared between two moves whose lengths differ by at least this factor.
_MIN_LENGTH_RATIO = 16


def note_shape(p: Problem, h: Oracle, s: State, line: Secant, longer: Secant | None = None) -> None:
    """Record whether h looks quadratic on this move, or has a kink.

    `longer` is an earlier trial on the same ray.
    """
    misfit = abs(2 * line.error - line.slope_change)
    noise = 4 * rounding(p, s)
    if misfit + noise < 0.01 * line.slope_change:
        s.metric.note_parabola()
        return
    # An error beyond the slope's change is rounding in h.
    is_vee = (
        line.rise > 0 and line.is_v_shaped(noise / 2) and line.error <= 1.01 * line.slope_change
    )
    is_sharp = is_vee or (longer and _jumps(p, s, line, longer))
    if is_sharp and p.geometry.norm(line.move) <= _MAX_KINK_MOVE * (s.norms.R_max or math.inf):
        _note_kink(p, h, s, line)


def confirm_kinks(p: Problem, h: Oracle, s: State, line: Secant) -> None:
    """Count any departure from a quadratic as a kink. Many kinks together look nearly quadratic."""
    if abs(2 * line.error - line.slope_change) > 0.02 * line.slope_change + 4 * rounding(p, s):
        _note_kink(p, h, s, line)
    else:
        note_shape(p, h, s, line)


def may_suspect(s: State) -> bool:
    """Whether signs of kinks count. They do not for a while after a search has found no jump."""
    return s.metric.has_jump or s.k >= s.checks.k_jump


def verify(p: Problem, h: Oracle, s: State, line: Secant) -> bool:
    """Whether h is known to have a jump of its gradient, after a search on this move if need be."""
    if s.metric.has_jump or _contains_jump(p, h, s, line):
        s.metric.note_jump()
    else:
        s.checks.allow_jump_search(s.k + 1 + s.steps_since_start // 2)
    return s.metric.has_jump


def _note_kink(p: Problem, h: Oracle, s: State, line: Secant) -> None:
    if not may_suspect(s):
        return
    s.metric.note_kink()
    if s.metric.has_kinks and not verify(p, h, s, line):
        s.metric.discard_kinks()


def _contains_jump(p: Problem, h: Oracle, s: State, line: Secant) -> bool:
    """Whether the slope's change survives as the move is narrowed down to its most curved part.

    At a kink it stays the same. If h's curvature is bounded, it shrinks with the length.
    """
    length = p.geometry.norm(line.move)
    shortest = min(p.eps**_RESOLUTION_POWER * max(s.norms.R, length), length / _MIN_LENGTH_RATIO)
    # Lengths are now fractions of the whole move, and each change is per whole move.
    shortest /= length or math.inf
    width = 1.0
    changes = {width: line.slope_change}
    is_slow = False
    while width > shortest and line.slope_change > 0:
        # The two tangents cross at a lone kink, and in the middle of a parabola.
        crossing = 0.5 if is_slow else 1 - line.error / line.slope_change
        margin = max(_LEAST_CUT, shortest / width / 2)
        cut = min(max(crossing, margin), 1 - margin)
        middle = h(line.start.x.add(line.move, alpha=cut))
        if not middle.finite:
            return False
        parts = (secant(line.start, middle), cut), (secant(middle, line.end), 1 - cut)
        line, share = max(parts, key=lambda part: part[0].slope_change / part[1] ** 2)
        is_slow = share > 0.5  # Halve it next, as rounding may have misplaced the crossing.
        width *= share
        changes[width] = line.slope_change / width
    wider = min((each for each in changes if each >= _MIN_LENGTH_RATIO * width), default=1.0)
    return changes[width] > changes[wider] * math.sqrt(width / wider)


def _jumps(p: Problem, s: State, line: Secant, longer: Secant) -> bool:
    """Whether the gradient changes almost as much over a short move as over a long one."""
    geometry = p.geometry
    near, far = (geometry.dual_norm(a.end.gradient - a.start.gradient) for a in (line, longer))
    noise = roundoff.accumulated(p.eps) * (s.norms.G + s.metric.L * s.norms.R)
    is_part = 3 * geometry.norm(line.move) < geometry.norm(longer.move)
    return is_part and near > 0.7 * far + noise
