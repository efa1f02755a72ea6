"""Algorithm 1 on mini-batches, with step sizes and a metric that average the noise out."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from torch import Tensor

from ...common.oracle import Oracle, Point, finite_point
from ...projection.problem import Problem
from ..line_search.secant import Secant
from ..scaling.norms import measure
from ..state import Outcome, Phase, State
from ..state.scales import MEASURE_EVERY
from .iteration import Trial, advance
from .local import Local

# α = 8/j makes x the mean of about the last eighth of the v's. The noise is averaged alike.
_MEMORY = 8
# The current batch counts this much in its own step, so that a rare large gradient is clipped.
_OWN_BATCH = 256
# An entry with less than this fraction of the mean variance gets no longer step.
_VARIANCE_FLOOR = 0.01


@dataclass
class Stochastic(Phase):
    is_stochastic = True

    x_start: Tensor
    repeatable: bool  # whether two calls in one step agree
    noise: float = 0.0
    variance: Tensor | None = None
    radius: float = 0.0

    def step(self, p: Problem, h: Oracle, s: State) -> Outcome:
        policy = _Noisy(self)
        now = s.iterate
        if now.v is now.x:  # The gradient at x is from the last batch.
            now.move_to(finite_point(h, now.x))
        policy.relax(p, s)
        step = advance(p, h, s, policy)
        if step is None:
            return Outcome.PROJECTION_FAILED
        s.step_sizes.set_for_batch(s.step_sizes.M, step.fraction)
        j = s.step_sizes.j
        self.noise += (policy.batch_noise - self.noise) * min(1.0, _MEMORY / j)
        self.radius = max(self.radius, p.geometry.distance(now.v, self.x_start))
        square = policy.change.square_()
        self.variance = (
            square if self.variance is None else self.variance.lerp(square, min(1.0, 2 / j))
        )
        if j >= _MEMORY and j.bit_count() == 1 and not p.geometry.is_bregman:
            self._rescale(p, s, self.variance)
        if j % MEASURE_EVERY == 1:
            measure(s.view(p), s)
        return Outcome.STEPPED

    def is_metric_due(self, s: State, is_scheduled: bool) -> bool:
        return False  # It scales by the gradients' variance instead.

    def yields_to_bundle(self) -> bool:
        return False

    def restarted(self, s: State) -> Stochastic:
        return replace(self, x_start=s.x)

    def trusted_step(self, j: int, noise: float) -> float:
        return self.radius / math.sqrt(j * noise) if self.radius and j and noise > 0 else math.inf

    def _rescale(self, p: Problem, s: State, variance: Tensor) -> None:
        """Give each entry a step of 1/√variance, as Adam does, and keep the noise's total size."""
        variance = p.geometry.even_out(variance / variance.mean())
        T = (variance + _VARIANCE_FLOOR).rsqrt_()
        T *= p.geometry.raised(variance).sum() / T.dot(variance)
        if T.isfinite().all():
            s.metric.adopt(T)
            self.radius = s.view(p).geometry.distance(s.iterate.v, self.x_start)


class _Noisy(Local):
    """M is searched on the current batch, and τ is at most radius/√(j·noise).

    That is AdaGrad's rule for the noise alone, with the distance travelled as its scale.
    """

    def __init__(self, phase: Stochastic) -> None:
        self._phase = phase

    def trial(self, s: State) -> Trial:
        step_sizes = s.step_sizes
        phase = self._phase
        alpha = min(1.0, _MEMORY / (step_sizes.j + 1))
        tau = min(
            (1 + alpha) / (2 * alpha * step_sizes.M), phase.trusted_step(step_sizes.j, phase.noise)
        )
        return Trial(alpha, tau, 1 / (2 * tau * step_sizes.N) if step_sizes.N else 0.0, 0.0)

    def shorten(self, p: Problem, s: State, at_y: Point, tau: float) -> float:
        j = s.step_sizes.j
        noise = self._phase.noise
        self.change = at_y.gradient - s.iterate.point.gradient
        self.batch_noise = p.geometry.dual_norm(self.change) ** 2 / 2
        fraction = min(1.0, _OWN_BATCH / (j + 1))
        return min(tau, self._phase.trusted_step(j, noise + fraction * (self.batch_noise - noise)))

    def error(self, p: Problem, s: State, line: Secant) -> float:
        return super().error(p, s, line) if self._phase.repeatable else 0.0
