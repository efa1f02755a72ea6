"""How far a point is from stationary, by what can be computed at it without the closure.

For a convex h, any z and any λ, f(x) − f(z) is at most ‖r‖·‖x − z‖ + slack, where r is a
subgradient of the Lagrangian.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...common import roundoff
from ...common.oracle import Point
from ...projection import soft
from ...projection.problem import Problem
from ..phases.quasi_newton.phase import QuasiNewton
from ..scaling.probes import typical
from ..state import State

# The terms that cancel in r add this fraction of their size to its scale. Quasi-Newton steps can
# make r tiny, so for them it matters only if h is linear. Other steps are limited by the curvature
# of g and Q, or by the error of λ.
_FINE_FRACTION = 1e-3
_COARSE_FRACTION = 0.3
_STEP = 1e4  # in units of 1/L
_STEP_ERROR = 1e-7  # relative to the terms that cancel


class Subgradient(NamedTuple):
    """A subgradient r of the Lagrangian at a point. r and the slack are net of their rounding."""

    r: Tensor
    terms: Tensor  # the size of what each entry of r adds up
    norm: float
    slack: float
    lam: Tensor
    v: Tensor  # the proximal step that gave it
    R: float  # ‖x‖
    cancelling: float  # the size of the terms that cancel in r
    v_norm: float = 0.0  # At x = 0, the slack is relative to this.

    def gap(self, distance: float) -> float:
        """Return how much lower f can be within this distance, if h is convex."""
        return self.norm * distance + self.slack

    def rounding(self, move: Tensor, eps: float) -> float:
        """Return how far f may change over this move by the slope that r leaves out as rounding."""
        return roundoff.typical(eps) * float(self.terms @ move.abs())

    def relative(self, scale: float, noise: float = 0.0) -> float:
        """Return the residual and the slack relative to this scale, forgiving this much noise."""
        error = self.norm + (self.slack and ratio(self.slack, self.R or self.v_norm)) - noise
        return ratio(max(0.0, error), scale) if math.isfinite(error + scale) else math.inf


def subgradient(
    p: Problem, point: Point, lam: Tensor, L: float, is_long: bool = False, error: float = 0.0
) -> Subgradient | None:
    """Find r by a proximal step, in Euclidean geometry. Return None if that step fails.

    The point's gradient may be the slope of a mean tangent, which lies `error` below h there.
    A long step turns r into slack, which is negligible beside a curved set or a rounded vertex.
    """
    geometry = p.geometry
    system = p.system
    x = point.x
    gradient = point.gradient
    R = geometry.norm(x)
    penalty = geometry.value(x)
    rounding = roundoff.typical(p.eps)
    G = max(geometry.dual_norm(gradient), p.penalty_slope(x))
    if not G:  # With no gradient, zero multipliers are optimal.
        zero = torch.zeros_like(x)
        return Subgradient(zero, zero, 0.0, error, torch.zeros_like(lam), x, R, 0.0)
    # Any step gives a valid bound. A short one rounds λ coarsely, and a long one is hard to solve.
    product = 2 * (float(gradient.abs() @ x.abs()) + abs(penalty) + soft.variable_cost(system, x))
    cancelling = product / R if R else G
    # The step's rounding adds about ε·G to r. Lengthen it if that is large beside the terms that
    # cancel, as it is when a tiny entry has a large gradient.
    usual = min(G, max(cancelling * _STEP_ERROR / p.eps, roundoff.significant(p.eps) * G))
    reach = (R or 1.0) * (p.eps**-0.2 if is_long else 1.0)
    tau = min(reach / usual, _STEP / L if L else math.inf, p.longest_step)
    step = p.v_step.take(x, gradient, lam, tau)
    if not step.solved:
        return None
    # Add up r from its terms, because x − v would lose a small one to rounding.
    of_g = geometry.lowered(step.z - step.v) / tau
    r = gradient + of_g
    terms = gradient.abs() + of_g.abs()
    slack = error
    of_rounding = geometry.lowered(step.z.abs() * (of_g != 0)) / tau
    if geometry.terms:
        slack += abs(penalty - geometry.value(step.v) - float(of_g @ (x - step.v)))
    if system.rows:
        Ax = system.apply(x)
        # Over thousands of rows, a float32 sum would err by far more than is forgiven below.
        wide = system.widest
        r[system.columns] += wide.A.adjoint(step.lam.to(wide.lb)).to(r)
        terms[system.columns] += system.column_terms(step.lam)
        # An entry on a bound absorbs any gradient, so its terms hide nothing.
        free = terms * (of_g == 0) if geometry.is_entrywise else terms
        if (
            roundoff.repeatable(p.eps) * geometry.dual_norm(free)
            > G + roundoff.significant(p.eps) * L * R
        ):
            # The multipliers are so large that their rounding would hide the gradient. Dependent
            # rows may have kept that size from the first guess, so try without one.
            can_retry = p.exact and bool(lam.any())
            return subgradient(p, point, 0 * lam, L, is_long, error) if can_retry else None
        # An exact step shows how near the bounds a point can be: rounded data may leave a gap.
        bounds = system.apply(step.v) if p.exact else system.active_bound(step.lam, Ax)
        hard_lam = step.lam if system.penalty is None else step.lam * system.penalty.isinf()
        slack += abs(float(hard_lam @ (Ax - bounds))) + soft.gap(system, x, step.lam)
    r = r.sign() * (r.abs() - rounding * (terms + of_rounding)).clamp_(min=0)
    noise = float((terms + of_rounding) @ (x.abs() + step.v.abs())) + (error and abs(point.value))
    if not math.isfinite(slack + noise):
        return None
    slack = max(0.0, slack - rounding * noise)
    norm = geometry.dual_norm(r)
    v_norm = geometry.norm(step.v)
    return Subgradient(r, terms, norm, slack, step.lam, step.v, R, cancelling, v_norm)


def cancelling_fraction(p: Problem, s: State) -> float:
    return _FINE_FRACTION if QuasiNewton.is_possible(p, s) else _COARSE_FRACTION


def typical_size(p: Problem, x: Tensor, counted: Tensor) -> float:
    """Return ‖x‖, or less if a few of the entries that count make up most of it."""
    squares = (x / (R := p.geometry.norm(x) or 1.0)) * p.geometry.lowered(x / R) * counted
    return R * min(1.0, 2 * math.sqrt(typical(squares) * int(squares.count_nonzero())))


def last_stationarity(p: Problem, s: State) -> float:
    """Return the stationarity that the last residual and the last step's curvature suggest."""
    norms = s.norms
    curvature = min(s.metric.mu, s.metric.least_curvature)
    return ratio(norms.residual, curvature * norms.R + cancelling_fraction(p, s) * norms.G)


def ratio(error: float, size: float) -> float:
    return 0.0 if error == 0 else error / size if size > 0 else math.inf
