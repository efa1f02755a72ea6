"""Evidence of kinks, from trials that are made anyway."""

from __future__ import annotations

from ..state import State
from ..subproblem.problem import Problem
from .tangent import Secant, rounding

_SHORT = 1e-2  # of ‖x‖. Over a longer move a smooth h, too, can look like a kink.


def note_shape(p: Problem, s: State, line: Secant, longer: Secant | None = None) -> None:
    """Note whether h is a parabola on this move, or has a corner though the move is short.

    `longer` is an earlier trial on the same ray.
    """
    misfit, noise = abs(2 * line.error - line.bend), 4 * rounding(p, s)
    if misfit + noise < 0.01 * line.bend:
        s.metric.note_parabola()
        return
    # h turns upwards early and then runs straight. A pole or a high power bends late, if it rises.
    # An error beyond the bend is rounding in h.
    is_vee = line.rise > 0 and 5 / 8 * line.bend + noise / 2 < line.error <= 1.01 * line.bend
    is_sharp = is_vee or (longer and _jumps(p, s, line, longer))
    if is_sharp and p.geometry.norm(line.move) <= _SHORT * s.sizes.R:
        s.metric.note_kink()


def confirm_kinks(p: Problem, s: State, line: Secant) -> None:
    """Where kinks are known, any misfit speaks for them: many of them look like a parabola."""
    if abs(2 * line.error - line.bend) > 0.02 * line.bend + 4 * rounding(p, s):
        s.metric.note_kink()
    else:
        note_shape(p, s, line)


def _jumps(p: Problem, s: State, line: Secant, longer: Secant) -> bool:
    """Whether the gradient changes as much over a part of the way. Rounding in h cannot hide it."""
    geometry = p.geometry
    near, far = (geometry.dual_norm(a.end.gradient - a.start.gradient) for a in (line, longer))
    noise = 100 * p.eps * (s.sizes.G + s.metric.L * s.sizes.R)
    is_part = 3 * geometry.norm(line.move) < geometry.norm(longer.move)
    return is_part and near > 0.7 * far + noise
