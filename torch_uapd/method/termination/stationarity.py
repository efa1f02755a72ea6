"""The test behind `converged`. It is unaffected by the units of the loss, the rows and x.

For a convex h, any z and any λ, f(x) − f(z) is at most ‖r‖·‖x − z‖ + slack, where r is a
subgradient of the Lagrangian. The test puts ‖x‖ for the unknown distance to the solution.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..oracle import Oracle, Point
from ..phases.quasi_newton import QuasiNewton
from ..state import State
from ..subproblem.problem import Problem

# An optimum near zero is measured against the terms that cancel in it: these shares of the
# first-order and of the second-order terms.
_FIRST_ORDER, _SECOND_ORDER = 1e-3, 1e-6
_ROUNDINGS = 4


class Certificate(NamedTuple):
    """A point and multipliers that pass the test."""

    point: Point
    lam: Tensor
    stationarity: float


class Model(NamedTuple):
    """A linear function below h: its slope, and how far below h it is at the point."""

    gradient: Tensor
    error: float


def stationarity(
    p: Problem, s: State, f: float, norm: float, slack: float, cancelling: float, lenient: bool
) -> float:
    """Return the larger of the relative residual and the relative bound on f's error.

    Lenient forgives what rounding and an optimum of zero make unreachable. An ill-conditioned h
    could hide an error there, so it counts only once the objective has stopped falling.
    """
    stiffness = s.metric.L * s.sizes.R
    size = max(abs(f), _FIRST_ORDER * cancelling)
    force = 2 * s.sizes.G + stiffness if lenient else s.sizes.G
    norm = max(0.0, norm - _ROUNDINGS * p.eps * force)
    if lenient:
        size = max(size, _SECOND_ORDER * (stiffness + s.sizes.G) * s.sizes.R)
    return max(_ratio(norm, max(s.sizes.G, stiffness)), _ratio(norm * s.sizes.R + slack, size))


def is_resolved(p: Problem, s: State) -> bool:
    """Whether the dtype can tell h's softest direction from rounding, or h is itself rounding."""
    return (
        s.metric.softest > p.eps
        or abs(s.iterate.value) <= s.metric.L * (_ROUNDINGS * p.eps * s.sizes.R) ** 2
    )


def estimate(p: Problem, s: State, f: float) -> float:
    """Return the stationarity that the last measured residual suggests."""
    return stationarity(p, s, f, s.sizes.residual, 0.0, s.sizes.G * s.sizes.R, lenient=True)


def infeasibility(p: Problem, x: Tensor, R: float) -> float:
    """Return the largest violation of a row, relative to its bound and its terms. R is ‖x‖."""
    system = p.system
    if not system.rows:
        return 0.0
    Ax = system.apply(x)
    bound = Ax.clamp(system.lb, system.ub)
    terms = system.row_terms(x)
    # A row whose bound and terms vanish has no size but that of x's other entries.
    others = p.unit_rows.rsqrt() * (R / len(x) ** 0.5)
    vanishes = bound.abs() <= p.eps**0.5 * others
    size = bound.abs() + 0.1 * torch.where(vanishes, terms.maximum(0.1 * others), terms)
    excess = (Ax - bound).abs() - _ROUNDINGS * p.eps * terms
    return float(torch.where(excess <= 0, 0.0, excess / size).max())


def _rounding_length(s: State) -> float:
    """Return the length whose rounding each step adds to x. It matters where x* is zero."""
    return min(s.sizes.R_max, s.sizes.G / s.metric.L) if s.metric.L else 0.0


def _is_feasible(p: Problem, s: State, x: Tensor, tol: float) -> bool:
    length = _rounding_length(s) * min(1.0, 1e3 * p.eps / tol)
    return infeasibility(p, x, max(s.sizes.R, _FIRST_ORDER * s.sizes.R_max, length)) <= tol


def models(s: State) -> list[Model]:
    """Return h's tangent at x, and the mean of the cycle's tangents, which works at a kink."""
    found = [Model(s.iterate.point.gradient, 0.0)]
    if mean := s.phase.mean_tangent:
        slope, value = mean
        found.append(Model(slope, abs(s.iterate.value - value)))
    return found


def judge(
    p: Problem, s: State, point: Point, model: Model, lam: Tensor, lenient: bool
) -> Certificate:
    """Return the point with its stationarity, and the multipliers that show it."""
    p, x = p.euclidean, point.x
    geometry, system = p.geometry, p.system
    if not s.sizes.G:  # Nothing pulls on x, so nothing needs to hold it.
        p, lam = p.with_dual_steps(), torch.zeros_like(lam)
    # Any step gives a valid bound. A short one would round to nothing and look stationary.
    tau = s.sizes.R / s.sizes.G if s.sizes.R and s.sizes.G else 1 / s.pace.M
    if tau >= torch.finfo(x.dtype).max:
        return Certificate(point, lam, math.inf)
    step, r, norm = p.residual(x, model.gradient, lam, tau)
    penalty = geometry.value(x)
    slack = model.error
    if geometry.terms:
        force = model.gradient + system.adjoint(step.lam, x)
        slack += abs(penalty - geometry.value(step.v) + float((force - r) @ (x - step.v)))
    if system.rows:
        Ax = system.apply(x)
        slack += abs(float(step.lam @ (Ax - system.pressed_bound(step.lam, Ax))))
    length = max(s.sizes.R or geometry.norm(step.v), _rounding_length(s) if lenient else 0.0)
    noise = s.sizes.G * length + (abs(point.value) if model.error else 0.0)
    slack = max(0.0, slack - _ROUNDINGS * p.eps * noise)
    cancelling = float(point.gradient.abs() @ x.abs()) + s.sizes.G * max(
        0.0, s.sizes.R - geometry.norm(x)
    )
    value = stationarity(p, s, point.value + penalty, norm, slack, cancelling, lenient)
    return Certificate(point, step.lam, value if step.solved else math.inf)


def passes(p: Problem, s: State, tol: float, lenient: bool) -> bool:
    """Whether x passes the test, which needs no call to the closure."""
    verdicts = (
        judge(p, s, s.iterate.point, model, s.iterate.lam_mean, lenient) for model in models(s)
    )
    return _is_feasible(p, s, s.x, tol) and any(v.stationarity <= tol for v in verdicts)


def certify(p: Problem, h: Oracle, s: State, tol: float, lenient: bool) -> Certificate | None:
    """Return a point that passes: a proximal step from x if possible, for its exact zeros."""
    if not _is_feasible(p, s, s.x, tol):
        return None
    for model in models(s):
        here = judge(p, s, s.iterate.point, model, s.iterate.lam_mean, lenient)
        if not here.stationarity <= tol:
            continue
        if not p.geometry.terms or not p.options.adaptive:
            return here
        if polished := _polish(p, h, s, model, here, tol, lenient):
            return polished
        if here.stationarity <= tol / 100:  # The step does harm, as it may at a kink.
            return here
    return None


def _polish(
    p: Problem, h: Oracle, s: State, model: Model, here: Certificate, tol: float, lenient: bool
) -> Certificate | None:
    tau = 1 / max(s.pace.M, s.metric.L) if isinstance(s.phase, QuasiNewton) else s.pace.tau_start
    euclidean = p.euclidean
    z = euclidean.minimise(euclidean.geometry.mirror(s.x), model.gradient, here.lam, tau).v
    snapped = _without_negligible(p, z, tol / 100 * s.sizes.R)
    for x in (z,) if snapped.equal(z) else (snapped, z):
        if s.iterate.is_v_step and (x == 0).equal(s.x == 0):
            return here
        if not (_is_feasible(p, s, x, tol) and (point := h(x)).finite):
            continue
        below = s.iterate.value - model.error + float(model.gradient @ (x - s.x))
        for tangent in Model(point.gradient, 0.0), Model(model.gradient, abs(point.value - below)):
            if (polished := judge(p, s, point, tangent, here.lam, lenient)).stationarity <= tol:
                return polished
    return None


def _without_negligible(p: Problem, x: Tensor, size: float) -> Tensor:
    """Zero the negligible entries that a degenerate problem leaves on the edge of a kink."""
    negligible, x = x * p.geometry.lowered(x) <= size * size, x.clone()
    for term in p.geometry.terms:
        if term.prox._is_entrywise:
            entries = term.of(x).masked_fill(term.of(negligible), 0.0)
            x[term.span] = term.prox.prox(entries, 0.0).reshape(-1)
    return x


def _ratio(error: float, size: float) -> float:
    return 0.0 if error == 0 else error / size if size > 0 else math.inf
