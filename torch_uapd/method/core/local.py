"""The default mode's line search, with local values of M and ‖A‖."""

from __future__ import annotations

import math

from torch import Tensor

from ..state import State
from ..subproblem.problem import Problem
from .iteration import Policy
from .tangent import Secant, rounding


def least_M(p: Problem, s: State) -> float:
    """Return the M at which a step gets so long that it rounds x away. A linear h goes there."""
    G, R = s.sizes.G, s.sizes.R
    least = G / R * p.eps**0.3 if G and R else s.pace.M
    return max(least, 1 / p.longest_step)


class Local(Policy):
    """In Euclidean geometry the Lyapunov inequality still holds."""

    def relax(self, p: Problem, s: State) -> None:
        s.pace.relax(least_M(p, s), p.has_dual_steps)

    def larger_norm(self, p: Problem, s: State, v: Tensor, Av: Tensor) -> float | None:
        now = s.iterate
        assert now.Av is not None
        image, move = p.row_norm(Av - now.Av), p.geometry.distance(v, now.v)
        allowed = math.sqrt(s.pace.N) * move + 8 * p.eps * p.row_norm(now.Av)
        if not image > allowed or move <= p.eps * s.sizes.R:
            return None
        return 1.2 * (image / move) ** 2

    def error(self, p: Problem, s: State, line: Secant) -> float:
        return line.stable_error(rounding(p, s))

    def distance(self, p: Problem, s: State, v: Tensor, share: float, line: Secant) -> float:
        if p.geometry.is_bregman:  # The proof needs only the divergence, which can be far larger.
            return share * p.geometry.distance(v, s.iterate.v)
        return super().distance(p, s, v, share, line)

    def reject(self, p: Problem, s: State, curvature: float) -> None:
        if curvature == math.inf and not p.geometry.is_bregman:  # v may have left h's domain.
            s.iterate.set_momentum(p, s.x)
        s.pace.reject(curvature)
