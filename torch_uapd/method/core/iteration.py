"""One step of Algorithm 1. Its users differ only in their policy."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ..oracle import Oracle, Point
from ..state import Phase, State
from ..subproblem.problem import Problem
from .tangent import LineSearchError, Secant, audit, secant

# M can grow by 2¹⁰⁰ within one step before the step fails.
MAX_TRIALS = 100


class Trial(NamedTuple):
    """The sizes of one trial."""

    alpha: float
    tau: float  # α/γ, the step of v
    sigma: float  # α/β, the step of λ
    delta: float


class Step(NamedTuple):
    """An accepted trial."""

    origin: Tensor  # x before it
    end: Tensor  # x after it
    line: Secant  # from y to the trial's x
    share: float  # of v in both
    curvature: float  # along that line


class Policy:
    """The paper's rules. The phases of the default mode override some of them."""

    def trial(self, s: State) -> Trial:
        pace = s.pace
        alpha = math.sqrt(pace.gamma / (pace.M + pace.N / pace.beta))
        delta = pace.D * pace.beta / pace.beta_start / (1 + alpha) / (pace.j + 1)
        return Trial(alpha, alpha / pace.gamma, alpha / pace.beta, delta)

    def shorten(self, p: Problem, s: State, at_y: Point, tau: float) -> float:
        """Return τ, now that the gradient at y is known."""
        return tau

    def larger_norm(self, p: Problem, s: State, v: Tensor, Av: Tensor) -> float | None:
        """Return a larger N, if the move to v shows that it does not bound ‖A‖²."""
        return None

    def error(self, p: Problem, s: State, line: Secant) -> float:
        """Return h(x) − h(y) − ⟨∇h(y), x − y⟩."""
        return line.error

    def distance(self, p: Problem, s: State, v: Tensor, share: float, line: Secant) -> float:
        """Return ‖x − y‖."""
        return p.geometry.norm(line.move)

    def tolerance(self, delta: float) -> float:
        return delta

    def destination(self, p: Problem, s: State, trial: Point) -> Point:
        """Return where x goes, now that the trial is accepted."""
        return trial

    def reject(self, p: Problem, s: State, curvature: float) -> None:
        """Shorten the step, after a trial that met this curvature: inf if it was not finite."""
        s.pace.assume(M=2 * s.pace.M)


def advance(p: Problem, h: Oracle, s: State, policy: Policy) -> Step | None:
    """Search for M, then move x, v, λ, β and γ. Return None if an exact v step falls short."""
    geometry, system, mu, now = p.geometry, p.system, p.mu, s.iterate
    for _ in range(MAX_TRIALS):
        s.counts.add(trials=1)
        alpha, tau, sigma, delta = policy.trial(s)
        share = alpha / (1 + alpha)

        # Algorithm 2
        at_y = now.point if now.v is now.x else h(now.x.lerp(now.v, share))
        if not at_y.finite:
            policy.reject(p, s, math.inf)
            continue
        tau, lam_hat = policy.shorten(p, s, at_y, tau), now.lam
        if p.has_dual_steps:
            assert now.Av is not None
            lam_hat = system.ascend(now.lam, now.Av, sigma * p.W)
        centre = geometry.mirror(now.v)
        if mu:  # The two Bregman terms merge into one, of weight μ + γ/α.
            tau = tau / (1 + mu * tau)
            centre = centre.lerp(geometry.mirror(at_y.x), mu * tau)
        v, lam_hat, _, solved, took_barrier = p.minimise(centre, at_y.gradient, lam_hat, tau)
        s.counts.add(barrier_solves=took_barrier)
        if not solved:
            return None
        lam, Av = lam_hat, None
        if p.has_dual_steps:
            Av = system.apply(v)
            lam = system.ascend(now.lam, Av, sigma * p.W)
            if N := policy.larger_norm(p, s, v, Av):
                s.pace.assume(N=N)
                continue
        at_x = h(now.x.lerp(v, share))
        if not at_x.finite:
            policy.reject(p, s, math.inf)
            continue

        # The line search's test
        line = secant(at_y, at_x)
        audit(p, h, s, line)
        error, distance = policy.error(p, s, line), policy.distance(p, s, v, share, line)
        allowed = s.pace.M / 2 * distance * distance + policy.tolerance(delta) / 2
        if error <= allowed and math.isfinite(error - allowed):
            origin, end = now.x, policy.destination(p, s, at_x)
            now.advance(end, v, Av, lam, lam_hat, share)
            s.pace.accept(alpha, delta, mu)
            s.metric.note_step(met := line.bend / distance / distance if distance else 0.0)
            return Step(origin, end.x, line, share, met)
        curvature = 2 * error / distance / distance if distance else 0.0
        policy.reject(p, s, curvature if math.isfinite(curvature) else math.inf)
    raise LineSearchError(MAX_TRIALS)


@dataclass
class Averaging(Phase):
    """A phase that averages h's tangents as x averages v. They certify x at a kink."""

    mean_slope: Tensor | None = None
    mean_value: float = 0.0  # at x

    @property
    def mean_tangent(self) -> tuple[Tensor, float] | None:
        return None if self.mean_slope is None else (self.mean_slope, self.mean_value)

    def average(self, step: Step) -> None:
        line = step.line
        tangent = line.start.value + line.start_slope
        if step.end is not line.end.x:
            tangent += float(line.start.gradient.dot(step.end - line.end.x))
        if self.mean_slope is None:
            self.mean_slope, self.mean_value = line.start.gradient, tangent
        else:
            moved = self.mean_value + float(self.mean_slope.dot(step.end - step.origin))
            self.mean_value = moved + step.share * (tangent - moved)
            self.mean_slope = self.mean_slope.lerp(line.start.gradient, step.share)
