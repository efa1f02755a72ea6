"""The default mode's line search, with local values of M and ‖A‖."""

from __future__ import annotations

import math

from torch import Tensor

from ...common import roundoff
from ...projection.problem import Problem
from ..line_search.secant import Secant, rounding
from ..state import State
from .iteration import Policy

_LONGEST_STEP_POWER = 0.3  # A step is at most ‖x‖ over ε to this power, so x keeps most digits.


def least_M(p: Problem, s: State) -> float:
    """Return a lower limit for M, below which a step is so long that x is lost to rounding."""
    G = s.norms.G
    R = s.norms.R
    least = G / R * p.eps**_LONGEST_STEP_POWER if G and R else s.step_sizes.M
    return max(least, 1 / p.longest_step)


class Local(Policy):
    """Lets M and ‖A‖² fall as well as rise.

    The one-step Lyapunov inequality still holds in Euclidean geometry. In another, the line search
    measures distance by the symmetrised Bregman divergence, which is a heuristic.
    """

    def relax(self, p: Problem, s: State) -> None:
        s.step_sizes.relax(least_M(p, s), p.has_dual_steps)

    def larger_norm(self, p: Problem, s: State, v: Tensor, Av: Tensor) -> float | None:
        now = s.iterate
        assert now.Av is not None
        image = p.row_scaling.norm(Av - now.Av)
        move = p.geometry.distance(v, now.v)
        rounding = roundoff.worst(p.eps) * p.row_scaling.norm(now.Av)
        allowed = math.sqrt(s.step_sizes.N) * move + rounding
        if not image > allowed:
            return None
        return 1.2 * (image / move) ** 2

    def error(self, p: Problem, s: State, line: Secant) -> float:
        return line.stable_error(rounding(p, s))

    def distance(self, p: Problem, s: State, v: Tensor, fraction: float, line: Secant) -> float:
        # The proof needs only the Bregman divergence, which can far exceed the norm.
        if p.geometry.is_bregman:
            return fraction * p.geometry.distance(v, s.iterate.v)
        return super().distance(p, s, v, fraction, line)

    def reject(self, p: Problem, s: State, curvature: float) -> None:
        if curvature == math.inf and not p.geometry.is_bregman:  # v may have left h's domain.
            s.iterate.set_momentum(p, s.x)
        s.step_sizes.reject(curvature)
