"""How far a point x is from stationary, from what can be computed without calling the closure.

The objective is f = h + g, with the loss h and the prox terms g, under linear constraints on Ax.
Norms are in the diagonal metric T: ‖x‖² = Σ xⱼ²/Tⱼ for a point, and ‖r‖² = Σ Tⱼrⱼ² for a gradient.
One proximal step of length τ from x gives a point v, multipliers λ, and a subgradient q of g at v:

    z = x − τT(∇h + Aᵀλ),    v = prox(z),    q = T⁻¹(z − v)/τ

These give a subgradient r of the Lagrangian, and a slack that is zero at a solution:

    r     = ∇h + q + Aᵀλ
    slack = (g(x) − g(v) − ⟨q, x − v⟩) + |⟨λ, Ax − active bounds⟩|

For a convex h, any τ and any feasible u, f(x) − f(u) ≤ ‖r‖·‖x − u‖ + slack. `subgradient` finds r
and the slack. The other functions supply parts of the ratio that a smooth loss's stopping test
compares with `tol`. It estimates the distance to the solution, relative to the size of x:

    stationarity = (‖r‖ + slack/‖x‖) / (curvature·size of x + c·size of the terms that cancel in r)

The second term, with c from `cancelling_fraction`, sets the scale where h has no curvature.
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
from ...projection.projector import ProxResult
from ..phases.quasi_newton.phase import QuasiNewton
from ..scaling.probes import typical
from ..state import State

# c where quasi-Newton steps apply. They can make r tiny, so c need matter only if h is linear.
_QUASI_NEWTON_FRACTION = 1e-3
# c for other steps, whose accuracy is limited by the curvature of g or by the error of λ.
_FIRST_ORDER_FRACTION = 0.3
# The longest τ, in units of 1/L for h's curvature L. A longer step is hard to solve.
_MAX_STEP_TIMES_CURVATURE = 1e4
# τ is long enough that the step's rounding adds at most this fraction of the cancelling terms to r.
_MAX_STEP_ROUNDING = 1e-7
# A long step is longer by ε to this power: 24 times in float32, and 1,400 times in float64.
_LONG_STEP_POWER = -0.2
# x's size counts as at most this multiple of the norm that it would have if all entries were as
# large as the median. A few huge entries would otherwise loosen the test for the others.
_MAX_SIZE_OVER_MEDIAN = 2


class Subgradient(NamedTuple):
    """r and the slack at a point x. What rounding can explain has been subtracted from both."""

    r: Tensor
    terms: Tensor  # |∇h| + |q| + |A|ᵀ|λ|: the size of what each entry of r adds up
    norm: float  # ‖r‖
    slack: float
    lam: Tensor  # λ
    v: Tensor  # where the proximal step ended
    R: float  # ‖x‖
    cancelling: float  # the size of the terms that cancel in r, as one number
    v_norm: float = 0.0  # ‖v‖, which stands in for ‖x‖ at x = 0

    def gap(self, distance: float) -> float:
        """Return how much lower f can be within this distance, if h is convex."""
        return self.norm * distance + self.slack

    def rounding(self, move: Tensor, eps: float) -> float:
        """Return how far f may change over this move by the slope that r leaves out as rounding."""
        return roundoff.typical(eps) * float(self.terms @ move.abs())

    def relative(self, scale: float, noise: float = 0.0) -> float:
        """Return (‖r‖ + slack/‖x‖ − noise) / scale, or 0 if the noise explains it all."""
        error = self.norm + ratio(self.slack, self.R or self.v_norm) - noise
        return ratio(max(0.0, error), scale) if math.isfinite(error + scale) else math.inf


def subgradient(
    p: Problem, point: Point, lam: Tensor, L: float, is_long: bool = False, error: float = 0.0
) -> Subgradient | None:
    """Find r and the slack, with no mirror map. Return None if they cannot be trusted.

    `lam` is a first guess of λ, and L is h's curvature, or 0 if that is unknown. `is_long` asks for
    a longer τ, which moves error from r to the slack. That helps beside a curved set or a rounded
    vertex, where the slack is negligible. The point's gradient may be the slope of a tangent that
    lies `error` below h at x. That is added to the slack.
    """
    x = point.x
    R = p.geometry.norm(x)
    penalty = p.geometry.value(x)
    G = max(p.geometry.dual_norm(point.gradient), p.penalty_slope(x))
    if not G:  # With no gradient, zero multipliers are optimal.
        zero = torch.zeros_like(x)
        return Subgradient(zero, zero, 0.0, error, torch.zeros_like(lam), x, R, 0.0)

    cancelling = _cancelling_terms(p, point, penalty) / R if R else G
    tau = _step_length(p, R, G, L, cancelling, is_long)
    step = p.v_step.take(x, point.gradient, lam, tau)
    if not step.solved:
        return None

    q = p.geometry.lowered(step.z - step.v) / tau
    r, terms = _add_up(p, point.gradient, q, step.lam)
    if p.system.rows and _multipliers_hide_gradient(p, terms, q, R, G, L):
        # Dependent rows may have kept huge multipliers from the first guess, so try without one.
        can_retry = p.exact and bool(lam.any())
        return subgradient(p, point, 0 * lam, L, is_long, error) if can_retry else None

    slack = error + _prox_slack(p, x, penalty, step.v, q) + _row_slack(p, x, step)
    # q is a difference of z and v, so where it is not zero it also has the rounding of z.
    rounded_terms = terms + p.geometry.lowered(step.z.abs() * (q != 0)) / tau
    slack_terms = float(rounded_terms @ (x.abs() + step.v.abs()))
    if error:  # It is a difference of values of h.
        slack_terms += abs(point.value)
    if not math.isfinite(slack + slack_terms):
        return None

    rounding = roundoff.typical(p.eps)
    r = r.sign() * (r.abs() - rounding * rounded_terms).clamp_(min=0)
    slack = max(0.0, slack - rounding * slack_terms)
    norm = p.geometry.dual_norm(r)
    v_norm = p.geometry.norm(step.v)
    return Subgradient(r, terms, norm, slack, step.lam, step.v, R, cancelling, v_norm)


def cancelling_fraction(p: Problem, s: State) -> float:
    """Return c, which is smaller for steps that can reach a higher accuracy."""
    return _QUASI_NEWTON_FRACTION if QuasiNewton.is_possible(p, s) else _FIRST_ORDER_FRACTION


def typical_size(p: Problem, x: Tensor, counted: Tensor) -> float:
    """Return ‖x‖, or less if a few of the entries in the mask `counted` make up most of it."""
    R = p.geometry.norm(x) or 1.0
    shares = (x / R) * p.geometry.lowered(x / R) * counted  # each entry's fraction of ‖x‖²
    if_all_were_median = math.sqrt(typical(shares) * int(shares.count_nonzero()))
    return R * min(1.0, _MAX_SIZE_OVER_MEDIAN * if_all_were_median)


def last_stationarity(p: Problem, s: State) -> float:
    """Estimate the stationarity at no cost, from the norms and curvatures that steps recorded."""
    norms = s.norms
    curvature = min(s.metric.mu, s.metric.least_curvature)
    return ratio(norms.residual, curvature * norms.R + cancelling_fraction(p, s) * norms.G)


def ratio(error: float, size: float) -> float:
    """Return error/size, where 0/0 is 0 and any other error over no size is infinite."""
    if error == 0:
        return 0.0
    return error / size if size > 0 else math.inf


def _cancelling_terms(p: Problem, point: Point, penalty: float) -> float:
    """Return ‖x‖ times the size of the terms that cancel in r. `penalty` is g(x).

    These are h's gradient and the slopes of g and of the soft rows, weighted by |x|. The factor 2
    stands for the forces of the constraints, which balance them at a solution.
    """
    of_loss = float(point.gradient.abs() @ point.x.abs())
    return 2 * (of_loss + abs(penalty) + soft.variable_cost(p.system, point.x))


def _step_length(
    p: Problem, R: float, G: float, L: float, cancelling: float, is_long: bool
) -> float:
    """Return τ. A short step rounds λ coarsely, and a long one is hard to solve.

    With R = ‖x‖ and a gradient of norm G, τ = R/G moves x by its own size, and its rounding adds
    about ε·G to r. τ is longer if that is large beside the terms that cancel, as it is when a tiny
    entry has a large gradient. A floor on the slope keeps τ finite if nothing cancels.
    """
    slope = min(G, max(cancelling * _MAX_STEP_ROUNDING / p.eps, roundoff.significant(p.eps) * G))
    reach = (R or 1.0) * (p.eps**_LONG_STEP_POWER if is_long else 1.0)
    return min(reach / slope, _MAX_STEP_TIMES_CURVATURE / L if L else math.inf, p.longest_step)


def _add_up(p: Problem, gradient: Tensor, q: Tensor, lam: Tensor) -> tuple[Tensor, Tensor]:
    """Return r and the size of its terms. The equal T⁻¹(x − v)/τ would round a small r away."""
    system = p.system
    r = gradient + q
    terms = gradient.abs() + q.abs()
    if system.rows:
        # Over thousands of rows, a float32 sum would err by far more than the usual rounding.
        wide = system.widest
        r[system.columns] += wide.A.adjoint(lam.to(wide.lb)).to(r)
        terms[system.columns] += system.column_terms(lam)
    return r, terms


def _multipliers_hide_gradient(
    p: Problem, terms: Tensor, q: Tensor, R: float, G: float, L: float
) -> bool:
    """Whether λ is so large that the rounding of Aᵀλ exceeds the gradient's norm G."""
    # An entry on a bound absorbs any gradient, so its terms hide nothing.
    free = terms * (q == 0) if p.geometry.is_entrywise else terms
    rounding = roundoff.repeatable(p.eps) * p.geometry.dual_norm(free)
    return rounding > G + roundoff.significant(p.eps) * L * R


def _prox_slack(p: Problem, x: Tensor, penalty: float, v: Tensor, q: Tensor) -> float:
    """Return how far g(x), which is `penalty`, lies above g's tangent at v."""
    if not p.geometry.terms:
        return 0.0
    return abs(penalty - p.geometry.value(v) - float(q @ (x - v)))


def _row_slack(p: Problem, x: Tensor, step: ProxResult) -> float:
    """Return the complementarity gap of the hard rows, plus that of the rows with a penalty."""
    system = p.system
    if not system.rows:
        return 0.0
    Ax = system.apply(x)
    # An exact step shows how near the bounds a point can be: rounded data may leave a gap.
    bounds = system.apply(step.v) if p.exact else system.active_bound(step.lam, Ax)
    hard_lam = step.lam if system.penalty is None else step.lam * system.penalty.isinf()
    return abs(float(hard_lam @ (Ax - bounds))) + soft.gap(system, x, step.lam)
