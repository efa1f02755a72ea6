"""Collects evidence that h has kinks, from the trials of the line search, at no extra call."""

from __future__ import annotations

from ...projection.problem import Problem
from ..state import State
from .secant import Secant, rounding

# The longest move, relative to ‖x‖, that can show a kink. Over a longer one a smooth h may look the
# same.
_SHORT = 1e-2


def note_shape(p: Problem, s: State, line: Secant, longer: Secant | None = None) -> None:
    """Record whether h looks quadratic on this move, or has a kink.

    `longer` is an earlier trial on the same ray.
    """
    misfit, noise = abs(2 * line.error - line.slope_change), 4 * rounding(p, s)
    if misfit + noise < 0.01 * line.slope_change:
        s.metric.note_parabola()
        return
    # An error beyond the slope's change is rounding in h.
    is_vee = (
        line.rise > 0 and line.is_v_shaped(noise / 2) and line.error <= 1.01 * line.slope_change
    )
    is_sharp = is_vee or (longer and _jumps(p, s, line, longer))
    if is_sharp and p.geometry.norm(line.move) <= _SHORT * s.norms.R:
        s.metric.note_kink()


def confirm_kinks(p: Problem, s: State, line: Secant) -> None:
    """Count any departure from a quadratic as a kink. Many kinks together look nearly quadratic."""
    if abs(2 * line.error - line.slope_change) > 0.02 * line.slope_change + 4 * rounding(p, s):
        s.metric.note_kink()
    else:
        note_shape(p, s, line)


def _jumps(p: Problem, s: State, line: Secant, longer: Secant) -> bool:
    """Whether the gradient changes almost as much over a short move as over a long one."""
    geometry = p.geometry
    near, far = (geometry.dual_norm(a.end.gradient - a.start.gradient) for a in (line, longer))
    noise = 100 * p.eps * (s.norms.G + s.metric.L * s.norms.R)
    is_part = 3 * geometry.norm(line.move) < geometry.norm(longer.move)
    return is_part and near > 0.7 * far + noise
