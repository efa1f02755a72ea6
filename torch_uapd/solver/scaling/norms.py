"""Measures the KKT residual and the norms at x, and guesses the first step sizes from them."""

from __future__ import annotations

import math

from ...projection import soft
from ...projection.problem import Problem
from ..state import State


def measure(p: Problem, s: State) -> float:
    """Record the scales at x, and return the KKT residual at (x, λ̄)."""
    now = s.iterate
    step, norm = p.euclidean.v_step.residual(
        now.x, now.point.gradient, now.lam_mean, s.step_sizes.tau_start
    )
    if step.took_barrier and step.solved:  # Keep λ, or the next v step would need the barrier too.
        now.set_multipliers(step.lam)
    s.norms.measure(p, now.point)
    if not p.has_dual_steps:
        s.norms.note_residual(norm)
        return norm
    gap = soft.gap(p.system, now.x, now.lam_mean)
    s.norms.note_residual(norm + (gap and gap / (s.norms.R or 1.0)))
    return math.hypot(
        norm,
        s.step_sizes.omega * p.row_scaling.dual_residual(now.x, now.lam_mean, s.step_sizes.omega),
    )


def guess_constants(p: Problem, s: State) -> None:
    """Fill in M, ω and N from the sizes of x and of the gradient, whatever their units."""
    geometry = p.geometry
    system = p.system
    point = s.iterate.point
    s.norms.measure(p, point)
    x = point.x
    R = s.norms.R
    G = geometry.dual_norm(point.gradient)
    N = None
    if p.has_dual_steps:
        violation = system.excess(system.apply(x))
        R = max(R, p.row_scaling.norm(violation))
        x = geometry.project(
            geometry.descend(x, system.adjoint(p.row_scaling.W * violation, x), 1.0)
        )
        norm = p.options.A_norm if geometry.T is None else None
        N = norm * norm * float(p.row_scaling.W.mean()) if norm else 1.0
    G = max(G, p.penalty_slope(x), s.norms.G if system.penalty is not None else 0.0)
    R = R or (abs(point.value) / G if G else 0.0) or 1.0
    G = G or 1.0
    if geometry.is_bregman and (length := geometry.distance(2 * point.x, point.x)):
        G = G * R / length
        R = length
    s.step_sizes.guess(G, R, N)
