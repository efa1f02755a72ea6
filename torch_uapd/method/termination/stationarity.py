"""How far a point is from stationary, by what can be computed at it without the closure.

For a convex h, any z and any λ, f(x) − f(z) is at most ‖r‖·‖x − z‖ + slack, where r is a
subgradient of the Lagrangian.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..oracle import Point
from ..phases import quasi_newton
from ..scaling.probes import typical
from ..state import State
from ..subproblem import soft
from ..subproblem.problem import Problem

ROUNDINGS = 4
# The forces that cancel in r count for this share of their size. Quasi-Newton steps can make r so
# small that h's curvature says it all, unless h is linear. Other steps are held back by the bends
# of g and Q, or by the error of λ.
_FINE_SHARE, _COARSE_SHARE = 1e-3, 0.3
_STEP = 1e4  # in units of 1/L


class Model(NamedTuple):
    """A linear function below h: its slope, and how far below h it is at the point."""

    gradient: Tensor
    error: float


class Balance(NamedTuple):
    """The forces on a point. Each entry of r, and the slack, are net of their own rounding."""

    r: Tensor
    terms: Tensor  # the size of what each entry of r adds up
    norm: float
    slack: float
    lam: Tensor
    v: Tensor  # the proximal step that revealed them
    R: float  # ‖x‖
    cancelling: float  # the size of the forces that cancel in r

    def gap(self, distance: float) -> float:
        """Return how much lower f can be within this distance, if h is convex."""
        return self.norm * distance + self.slack

    def relative(self, force: float, noise: float = 0.0) -> float:
        """Return the residual and the slack relative to a force, forgiving this much noise."""
        error = self.norm + (self.slack and _ratio(self.slack, self.R)) - noise
        return _ratio(max(0.0, error), force) if math.isfinite(error + force) else math.inf


def models(s: State) -> Iterator[Model]:
    """Yield h's tangent at x, and the mean of the cycle's tangents, which works at a kink."""
    now = s.iterate
    yield Model(now.point.gradient, 0.0)
    if mean := s.phase.mean_tangent:
        yield Model(mean[0], abs(now.value - mean[1]))


def balance(
    p: Problem, point: Point, model: Model, lam: Tensor, L: float, reach: float = 1.0
) -> Balance | None:
    """Return None if the proximal step cannot be taken. The geometry must be Euclidean."""
    geometry, system, x, gradient = p.geometry, p.system, point.x, model.gradient
    R, penalty, rounding = geometry.norm(x), geometry.value(x), ROUNDINGS * p.eps
    G = max(geometry.dual_norm(gradient), p.pull(x))
    if not G:  # Nothing pulls on x, so nothing needs to hold it.
        zero = torch.zeros_like(x)
        return Balance(zero, zero, 0.0, model.error, torch.zeros_like(lam), x, R, 0.0)
    # Any step gives a valid bound. A short one rounds λ coarsely, and a long one is hard to solve.
    tau = min(reach * (R or 1.0) / G, _STEP / L if L else math.inf, p.longest_step)
    step = p.minimise(x, gradient, lam, tau)
    if not step.solved:
        return None
    # Summed from the forces: x − v would round a weak one away.
    held = geometry.lowered(step.z - step.v) / tau
    r, terms, slack = gradient + held, gradient.abs() + held.abs(), model.error
    work = 2 * (float(gradient.abs() @ x.abs()) + abs(penalty) + soft.work(system, x))
    blur = geometry.lowered(step.z.abs() * (held != 0)) / tau
    if geometry.terms:
        slack += abs(penalty - geometry.value(step.v) - float(held @ (x - step.v)))
    if system.rows:
        Ax = system.apply(x)
        r += system.adjoint(step.lam, x)
        terms[system.columns] += system.column_terms(step.lam)
        if p.eps**0.75 * geometry.dual_norm(terms * (held == 0)) > G + p.eps**0.5 * L * R:
            return None  # The multipliers have run off, and their rounding would hide the gradient.
        # An exact step shows how near the bounds a point can be: rounded data may leave a gap.
        bounds = system.apply(step.v) if p.exact else system.pressed_bound(step.lam, Ax)
        held_fast = step.lam if system.penalty is None else step.lam * system.penalty.isinf()
        slack += abs(float(held_fast @ (Ax - bounds))) + soft.gap(system, x, step.lam)
    r = r.sign() * (r.abs() - rounding * (terms + blur)).clamp_(min=0)
    noise = float((terms + blur) @ (x.abs() + step.v.abs())) + (
        abs(point.value) if model.error else 0.0
    )
    if not math.isfinite(slack + noise):
        return None
    slack = max(0.0, slack - rounding * noise)
    cancelling = work / R if R else G
    return Balance(r, terms, geometry.dual_norm(r), slack, step.lam, step.v, R, cancelling)


def share_of_cancelling(p: Problem, s: State) -> float:
    return _FINE_SHARE if quasi_newton.is_possible(p, s) else _COARSE_SHARE


def typical_size(p: Problem, x: Tensor, counted: Tensor) -> float:
    """Return ‖x‖, or less if a few of the entries that count make up most of it."""
    squares = (x / (R := p.geometry.norm(x) or 1.0)) * p.geometry.lowered(x / R) * counted
    return R * min(1.0, 2 * math.sqrt(typical(squares) * int(squares.count_nonzero())))


def estimate(p: Problem, s: State) -> float:
    """Return the stationarity that the last residual and the last step's curvature suggest."""
    sizes = s.sizes
    force = min(s.metric.mu, s.metric.softest) * sizes.R + share_of_cancelling(p, s) * sizes.G
    return _ratio(sizes.residual, force)


def _ratio(error: float, size: float) -> float:
    return 0.0 if error == 0 else error / size if size > 0 else math.inf
