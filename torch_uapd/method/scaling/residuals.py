"""How far a point is from satisfying the optimality conditions, and what sizes that suggests."""

from __future__ import annotations

import math

from ..state import State
from ..subproblem import soft
from ..subproblem.problem import Problem

# The residuals are measured this often: it costs about as much as a step without its closure.
MEASURE_EVERY = 5


def measure(p: Problem, s: State) -> float:
    """Record the scales at x, and return the KKT residual at (x, λ̄)."""
    now = s.iterate
    step, _, norm = p.euclidean.residual(now.x, now.point.gradient, now.lam_mean, s.pace.tau_start)
    if step.took_barrier and step.solved:  # The next v step would repeat that.
        now.set_multipliers(step.lam)
    s.sizes.measure(p, now.point)
    if not p.has_dual_steps:
        s.sizes.note_residual(norm)
        return norm
    gap = soft.gap(p.system, now.x, now.lam_mean)
    s.sizes.note_residual(norm + (gap and gap / (s.sizes.R or 1.0)))
    return math.hypot(norm, s.pace.omega * p.dual_residual(now.x, now.lam_mean, s.pace.omega))


def share_left(kkt: float, kkt_start: float) -> float:
    return kkt / kkt_start if kkt_start else 0.0


def guess_constants(p: Problem, s: State) -> None:
    """Fill in M, ω and N from the sizes of x and of the forces on it, whatever their units."""
    geometry, system, point = p.geometry, p.system, s.iterate.point
    s.sizes.measure(p, point)
    x, R, G, N = point.x, s.sizes.R, geometry.dual_norm(point.gradient), None
    if p.has_dual_steps:
        violation = system.excess(system.apply(x))
        R = max(R, p.row_norm(violation))
        x = geometry.project(geometry.descend(x, system.adjoint(p.W * violation, x), 1.0))
        norm = p.options.A_norm if geometry.T is None else None
        N = norm * norm * float(p.W.mean()) if norm else 1.0
    G = max(G, p.pull(x), s.sizes.G if system.penalty is not None else 0.0)
    R = R or (abs(point.value) / G if G else 0.0) or 1.0
    G = G or 1.0
    if geometry.is_bregman and (length := geometry.distance(2 * point.x, point.x)):
        G, R = G * R / length, length
    s.pace.guess(G, R, N)
