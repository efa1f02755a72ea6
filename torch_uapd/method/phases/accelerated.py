"""A cycle of the paper's iteration: when it is over, and what it teaches the next."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

from ..core.iteration import Averaging, advance
from ..core.local import Local
from ..core.shape import note_shape
from ..core.tangent import Secant
from ..oracle import Oracle, Point
from ..scaling.residuals import MEASURE_EVERY, measure, share_left
from ..state import Outcome, State
from ..subproblem.problem import Problem

# Restart once the KKT residual has fallen this far, or this far and rises, or the cycle is this
# share of the run. PDQP and MPAX use the same constants.
_SUFFICIENT, _NECESSARY, _LONGEST = 0.2, 0.8, 0.36
# At a kink, too small a guess of the distance to the solution traps x. So the guess is this
# multiple of the last cycle's move, and falls no faster than the KKT residual, or than this share.
_AHEAD, _SHRINK = 4, 0.5


@dataclass(kw_only=True)
class Accelerated(Averaging, Local):
    x_start: Tensor
    lam_start: Tensor
    kkt_start: float
    kkt: float
    averages_tangents: bool = True
    kinks: int = 0  # trials in which h was far from quadratic

    @classmethod
    def begin(cls, s: State, kkt: float, is_smooth: bool) -> Accelerated:
        return cls(
            x_start=s.x,
            lam_start=s.iterate.lam,
            kkt_start=kkt,
            kkt=kkt,
            averages_tangents=not is_smooth,
        )

    def step(self, p: Problem, h: Oracle, s: State) -> Outcome:
        if s.pace.j and s.pace.j % MEASURE_EVERY == 0:
            s.pace.expect(max(s.pace.distance, p.geometry.distance(s.iterate.v, self.x_start)))
            previous, self.kkt = self.kkt, measure(p, s)
            if self._is_over(p, s, previous):
                self._teach_next_cycle(p, s)
                return Outcome.CYCLE_OVER
        self.relax(p, s)
        if (step := advance(p, h, s, self)) is None:
            return Outcome.OFF_ROWS
        if not self.kinks:
            # A move that was rounded away has not shown that h is flat.
            met = step.curvature if step.curvature or step.line.move.any() else s.metric.L
            s.pace.recover(max(met, s.sizes.G / s.sizes.R if s.sizes.R else 0.0))
        if self.averages_tangents:
            self.average(step)
        return Outcome.STEPPED

    def error(self, p: Problem, s: State, line: Secant) -> float:
        error = super().error(p, s, line)
        self.kinks += abs(2 * error - line.bend) > abs(line.bend) / 4
        note_shape(p, s, line)
        return error

    def tolerance(self, delta: float) -> float:
        """A smooth h needs none, and with it M would fall until x began to oscillate."""
        return delta if self.kinks else 0.0

    def destination(self, p: Problem, s: State, trial: Point) -> Point:
        """Hold x rather than let it rise above the first feasible iterate. v moves on.

        The Lyapunov inequality holds all the more, and v can still find the way round a kink.
        """
        if not p.exact or p.objective(trial) <= s.best.limit(p.eps):
            return trial
        s.checks.doubt()  # Or else the loss has changed.
        return s.iterate.point

    def _is_over(self, p: Problem, s: State, previous_kkt: float) -> bool:
        return (
            self.kkt <= _SUFFICIENT * self.kkt_start
            or previous_kkt < self.kkt <= _NECESSARY * self.kkt_start
            or s.pace.j >= _LONGEST * s.steps_since_start
            or _is_frozen(p, s)
        )

    def _teach_next_cycle(self, p: Problem, s: State) -> None:
        """Set ω and the distance to the solution from how far x and λ̄ moved."""
        pace, sizes = s.pace, s.sizes
        moved, left = p.geometry.distance(s.x, self.x_start), share_left(self.kkt, self.kkt_start)
        pace.expect(max(_AHEAD * moved, pace.distance * min(_SHRINK, left)))
        if p.has_dual_steps:
            dual_moved = p.row_norm((s.iterate.lam_mean - self.lam_start) / p.W)
            if dual_moved > 4 * p.eps * sizes.G:
                if moved > p.eps * sizes.R:
                    pace.balance(math.sqrt(pace.omega * dual_moved / moved))
            elif p.dual_residual(s.x, s.iterate.lam_mean, pace.omega) > 100 * p.eps * sizes.R:
                pace.balance(4 * pace.omega)  # λ's steps are lost in its rounding.


def _is_frozen(p: Problem, s: State) -> bool:
    """Whether a long cycle's α has become so small that rounding keeps x from following v."""
    alpha = s.pace.alpha
    return alpha < 0.02 and alpha * p.geometry.distance(s.iterate.v, s.x) <= p.eps * s.sizes.R / 4
