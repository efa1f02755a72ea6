"""How far a point is from satisfying the optimality conditions, and what sizes that suggests."""

from __future__ import annotations

import math

from ..state import State
from ..subproblem.problem import Problem

# The residuals are measured this often: it costs about as much as a step without its closure.
MEASURE_EVERY = 5


def measure(p: Problem, s: State) -> float:
    """Record the scales at x, and return the KKT residual at (x, λ̄)."""
    now = s.iterate
    norm = p.euclidean.residual(now.x, now.point.gradient, now.lam_mean, s.pace.tau_start).norm
    s.sizes.note_residual(norm)
    s.sizes.measure(p.geometry, now.point)
    return math.hypot(norm, s.pace.omega * p.violation(now.x)) if p.has_dual_steps else norm


def share_left(kkt: float, kkt_start: float) -> float:
    return kkt / kkt_start if kkt_start else 0.0


def guess_constants(p: Problem, s: State) -> None:
    """Fill in M, ω and N from the sizes of x and of the forces on it, whatever their units."""
    geometry, system, point = p.geometry, p.system, s.iterate.point
    s.sizes.measure(geometry, point)
    x, R, G, N = point.x, s.sizes.R, geometry.dual_norm(point.gradient), None
    if p.has_dual_steps:
        violation = system.violation(system.apply(x))
        R = max(R, p.row_norm(violation))
        x = geometry.project(geometry.descend(x, system.adjoint(p.W * violation, x), 1.0))
        norm = p.options.A_norm if geometry.T is None else None
        N = norm * norm * float(p.W.mean()) if norm else 1.0
    if size := geometry.norm(x):
        G = max(G, abs(geometry.value(x)) / size)
    R = R or (abs(point.value) / G if G else 0.0) or 1.0
    G = G or 1.0
    if geometry.is_bregman and (length := geometry.distance(2 * point.x, point.x)):
        G, R = G * R / length, length
    s.pace.guess(G, R, N)
