"""Algorithm 1 with local constants, restarted whenever its KKT residual has fallen enough."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

from ...common import roundoff
from ...common.oracle import Oracle, Point
from ...projection.problem import Problem
from ..line_search.kinks import note_shape
from ..line_search.secant import Secant
from ..scaling.norms import measure
from ..state import Outcome, Shortcut, State
from ..state.scales import MEASURE_EVERY
from .iteration import Averaging, advance
from .local import Local

# The two rules for a restart, with the constants that PDQP and MPAX use.
_SUFFICIENT_FALL = 0.2  # Restart once the KKT residual has fallen to this fraction.
_LONGEST_CYCLE = 0.36  # Restart once the cycle is this fraction of the run.
# At a kink, x stalls if the distance to the solution is underestimated. So the estimate is this
# multiple of the last cycle's move.
_AHEAD = 4
_STEPS_TO_FIND_SUPPORT = 32  # Further attempts on the support come each time the run has doubled.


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
        if s.step_sizes.j and s.step_sizes.j % MEASURE_EVERY == 0:
            s.step_sizes.set_distance(
                max(s.step_sizes.distance, p.geometry.distance(s.iterate.v, self.x_start))
            )
            self.kkt = measure(p, s)
            is_long = s.step_sizes.j >= _LONGEST_CYCLE * s.steps_since_start
            if is_long or self.kkt <= _SUFFICIENT_FALL * self.kkt_start:
                self._prepare_next_cycle(p, s)
                return Outcome.CYCLE_OVER
        self.relax(p, s)
        step = advance(p, h, s, self)
        if step is None:
            return Outcome.PROJECTION_FAILED
        if not self.kinks:
            # A move that was rounded away has not shown that h is flat.
            met = step.curvature if step.curvature or step.line.move.any() else s.metric.L
            s.step_sizes.recover(max(met, s.norms.G / s.norms.R if s.norms.R else 0.0))
        if self.averages_tangents:
            self.average(step)
        return Outcome.STEPPED

    def due_shortcut(self, p: Problem, s: State) -> Shortcut | None:
        """Dual steps find a sparse solution's support early, and then converge slowly."""
        steps = s.steps_since_start
        is_due = p.has_dual_steps and steps >= _STEPS_TO_FIND_SUPPORT and steps.bit_count() == 1
        return Shortcut.SUPPORT if is_due else None

    def looks_smooth(self, s: State) -> bool:
        return s.step_sizes.j > 0 and not self.kinks

    def inspect(self, p: Problem, h: Oracle, s: State, line: Secant) -> None:
        error = self.error(p, s, line)
        self.kinks += abs(2 * error - line.slope_change) > abs(line.slope_change) / 4
        note_shape(p, h, s, line)

    def tolerance(self, delta: float) -> float:
        """A smooth h needs none, and with it M would fall until x began to oscillate."""
        return delta if self.kinks else 0.0

    def destination(self, p: Problem, s: State, trial: Point) -> Point:
        """Keep x if the trial would raise f above the ceiling. v is updated all the same.

        The Lyapunov inequality still holds, and v can still pass a kink.
        """
        if not p.exact or p.objective(trial) <= s.best.limit(p.eps):
            return trial
        s.checks.request_check()  # The rise may also mean that the loss has changed.
        return s.iterate.point

    def _prepare_next_cycle(self, p: Problem, s: State) -> None:
        """Set ω and the distance to the solution from how far x and λ̄ moved."""
        step_sizes = s.step_sizes
        rows = p.row_scaling
        moved = p.geometry.distance(s.x, self.x_start)
        step_sizes.set_distance(_AHEAD * moved)
        if p.has_dual_steps:
            dual_moved = rows.norm((s.iterate.lam_mean - self.lam_start) / rows.W)
            if dual_moved > roundoff.typical(p.eps) * s.norms.G and moved > p.eps * s.norms.R:
                step_sizes.balance(math.sqrt(step_sizes.omega * dual_moved / moved))
