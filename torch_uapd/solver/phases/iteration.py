"""One step of the paper's Algorithm 1. The phases that use it differ only in their `Policy`."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ...common.oracle import CAUSES, LineSearchError, Oracle, Point
from ...projection.problem import Problem
from ..line_search.secant import Secant, audit, secant
from ..state import Phase, State
from ..state.tangents import Tangents

# M can grow by 2¹⁰⁰ within one step before the step fails.
MAX_TRIALS = 100
_DOES_NOT_FALL = f"Even over the shortest, the loss did not follow its gradient. {CAUSES}"
_NOT_FINITE = (
    "The loss or its gradient is NaN or infinite right beside the parameters. Keep them in its "
    "domain with a prox set, or start elsewhere."
)


class Trial(NamedTuple):
    """The step sizes of one trial of the line search."""

    alpha: float
    tau: float  # α/γ, the step of v
    sigma: float  # α/β, the step of λ
    delta: float


class AcceptedTrial(NamedTuple):
    """The trial of a step that the line search has accepted."""

    origin: Tensor  # x before it
    end: Tensor  # x after it
    line: Secant  # from y to the trial's x
    fraction: float  # the weight of v in y and in x
    curvature: float  # along that line


class Policy:
    """The paper's rules. The phases of the default mode override some of them."""

    def trial(self, s: State) -> Trial:
        step_sizes = s.step_sizes
        alpha = math.sqrt(step_sizes.gamma / (step_sizes.M + step_sizes.N / step_sizes.beta))
        delta = (
            step_sizes.D
            * step_sizes.beta
            / step_sizes.beta_start
            / (1 + alpha)
            / (step_sizes.j + 1)
        )
        return Trial(alpha, alpha / step_sizes.gamma, alpha / step_sizes.beta, delta)

    def shorten(self, p: Problem, s: State, at_y: Point, tau: float) -> float:
        """Return τ, now that the gradient at y is known."""
        return tau

    def larger_norm(self, p: Problem, s: State, v: Tensor, Av: Tensor) -> float | None:
        """Return a larger N, if the move to v shows that it does not bound ‖A‖²."""
        return None

    def inspect(self, p: Problem, h: Oracle, s: State, line: Secant) -> None:
        """Record what a trial shows of h's shape."""

    def error(self, p: Problem, s: State, line: Secant) -> float:
        """Return h(x) − h(y) − ⟨∇h(y), x − y⟩."""
        return line.error

    def distance(self, p: Problem, s: State, v: Tensor, fraction: float, line: Secant) -> float:
        """Return ‖x − y‖."""
        return p.geometry.norm(line.move)

    def tolerance(self, delta: float) -> float:
        return delta

    def destination(self, p: Problem, s: State, trial: Point) -> Point:
        """Return where x goes, now that the trial is accepted."""
        return trial

    def reject(self, p: Problem, s: State, curvature: float) -> None:
        """Shorten the step, after a trial that met this curvature: inf if it was not finite."""
        s.step_sizes.set_constants(M=2 * s.step_sizes.M)


def advance(p: Problem, h: Oracle, s: State, policy: Policy) -> AcceptedTrial | None:
    """Search for M, then update x, v, λ, β and γ. Return None if an exact v step fails."""
    geometry = p.geometry
    system = p.system
    mu = p.mu
    now = s.iterate
    for _ in range(MAX_TRIALS):
        s.counts.add(trials=1)
        alpha, tau, sigma, delta = policy.trial(s)
        fraction = alpha / (1 + alpha)

        # Algorithm 2
        at_y = now.point if now.v is now.x else h(now.x.lerp(now.v, fraction))
        was_finite = at_y.finite
        if not was_finite:
            policy.reject(p, s, math.inf)
            continue
        tau = policy.shorten(p, s, at_y, tau)
        lam_hat = now.lam
        if p.has_dual_steps:
            assert now.Av is not None
            lam_hat = system.ascend(now.lam, now.Av, sigma * p.row_scaling.W)
        centre = geometry.mirror(now.v)
        if mu:  # The two Bregman terms merge into one, of weight μ + γ/α.
            tau = tau / (1 + mu * tau)
            centre = centre.lerp(geometry.mirror(at_y.x), mu * tau)
        v, lam_hat, _, solved, took_barrier = p.v_step.take(centre, at_y.gradient, lam_hat, tau)
        s.counts.add(barrier_solves=took_barrier)
        if not solved:
            return None
        lam = lam_hat
        Av = None
        if p.has_dual_steps:
            Av = system.apply(v)
            lam = system.ascend(now.lam, Av, sigma * p.row_scaling.W)
            if N := policy.larger_norm(p, s, v, Av):
                s.step_sizes.set_constants(N=N)
                continue
        at_x = h(now.x.lerp(v, fraction))
        was_finite = at_x.finite
        if not was_finite:
            policy.reject(p, s, math.inf)
            continue

        # The line search's test
        line = secant(at_y, at_x)
        audit(p, h, s, line)
        policy.inspect(p, h, s, line)
        error = policy.error(p, s, line)
        distance = policy.distance(p, s, v, fraction, line)
        allowed = s.step_sizes.M / 2 * distance * distance + policy.tolerance(delta) / 2
        if error <= allowed and math.isfinite(error - allowed):
            origin = now.x
            end = policy.destination(p, s, at_x)
            now.advance(end, v, Av, lam, lam_hat, fraction)
            s.step_sizes.accept(alpha, delta, mu)
            met = line.slope_change / distance / distance if distance else 0.0
            s.metric.note_step(met)
            return AcceptedTrial(origin, end.x, line, fraction, met)
        curvature = 2 * error / distance / distance if distance else 0.0
        policy.reject(p, s, curvature if math.isfinite(curvature) else math.inf)
    last_trial = _DOES_NOT_FALL if was_finite else _NOT_FINITE
    raise LineSearchError(f"No step was acceptable in {MAX_TRIALS} trials. {last_trial}")


@dataclass
class Averaging(Phase):
    """A phase that averages h's tangents as x averages v.

    At a kink no single gradient becomes small, but this mean does, so the stopping test uses it.
    """

    mean_slope: Tensor | None = None
    mean_value: float = 0.0  # at x

    def mean_tangent(self, point: Point) -> Tangents | None:
        if self.mean_slope is None or self.mean_slope.equal(point.gradient):
            return None
        one = point.x.new_ones(1)
        return Tangents(point.x[None], self.mean_slope[None], self.mean_value * one, one)

    def average(self, step: AcceptedTrial) -> None:
        line = step.line
        tangent = line.start.value + line.start_slope
        if step.end is not line.end.x:
            tangent += float(line.start.gradient.dot(step.end - line.end.x))
        if self.mean_slope is None:
            self.mean_slope = line.start.gradient
            self.mean_value = tangent
        else:
            moved = self.mean_value + float(self.mean_slope.dot(step.end - step.origin))
            self.mean_value = moved + step.fraction * (tangent - moved)
            self.mean_slope = self.mean_slope.lerp(line.start.gradient, step.fraction)
