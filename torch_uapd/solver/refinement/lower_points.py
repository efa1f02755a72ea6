"""Looks for a lower point near a stationary one, which a plateau or a saddle would have."""

from __future__ import annotations

import torch
from torch import Tensor

from ...common import devices, roundoff
from ...common.oracle import Oracle, Point
from ...common.randomness import draws
from ...projection import feasible_points, soft
from ...projection.problem import Problem
from ..scaling.metric import CurvatureEstimate
from ..scaling.probes import LEAST_NEW, REACH, krylov_steps
from ..state import State
from ..state.best import Best
from ..stopping.decision import Residuals
from ..stopping.feasibility import infeasibility_gain, is_feasible

# Shrinking the parameters by these factors takes a saturated unit off its plateau.
_SHRINKS = (0.9, 0.5, 0.1, 1e-2, 1e-4)
# A probe's relative length is ε to this power, and so is the error of the curvature that it shows.
_PROBE_POWER = 0.4
_DESCENTS = (REACH, -REACH, 10 * REACH, -10 * REACH)  # moves along a concave direction, over ‖x‖


def refutes(
    p: Problem, h: Oracle, s: State, residuals: Residuals, estimate: CurvatureEstimate, tol: float
) -> bool:
    """Whether `s.best` is lower than the residuals allow, after a search if h may be non-convex."""
    point = residuals.point
    best = s.best
    if not p.options.adaptive and point.gradient.any():  # Paper mode cannot jump to another basin.
        return False
    if not (s.metric.convex and point.gradient.any()):
        _search_around(p.euclidean.in_metric(estimate.T), h, point, estimate.response, best, tol)
    if best.x is None:
        return False
    f = p.objective(point)
    R = residuals.R
    variation = float(point.gradient.abs() @ point.x.abs()) + abs(f - point.value)
    terms = abs(f) + variation + (estimate.L or s.metric.L) * R * R
    # Either point may gain by violating the rows. Cap that, as the multipliers may be huge.
    gain = infeasibility_gain(p, best.x, residuals.lam)
    gain += infeasibility_gain(p, point.x, residuals.lam)
    size = max(R, p.geometry.norm(best.x))
    gain = min(gain, tol**0.5 * variation + tol * p.geometry.dual_norm(point.gradient) * size)
    noise = 2 * (roundoff.typical(p.eps) * terms + soft.rounding(p.system, point.x))
    return best.objective < f - residuals.gap - gain - noise


def _search_around(
    p: Problem, h: Oracle, point: Point, response: Tensor, best: Best, tol: float
) -> None:
    """Evaluate the feasible points that are likeliest to be lower, and record them in `best`.

    `response` is how far the probes moved each entry of the gradient.
    """
    x = point.x
    targets = [x * fraction for fraction in _SHRINKS] if x.any() else []
    sensitivity = response * x.abs()
    saturated = x * (sensitivity < tol * sensitivity.max())
    if saturated.any():  # Also shrink them alone, with the others as they are.
        targets += [x.add(saturated, alpha=fraction - 1) for fraction in _SHRINKS[1:-1]]
    down = _concave_direction(p, h, point)
    if down is not None:
        targets += [
            x.add(down, alpha=fraction * (p.geometry.norm(x) or 1.0)) for fraction in _DESCENTS
        ]
    for target in targets:
        other = feasible_points.admissible(p, target)
        if other is not None and is_feasible(p, other, tol):
            best.watching(p, h)(other)


def _concave_direction(p: Problem, h: Oracle, point: Point) -> Tensor | None:
    """Return a unit move along which h is concave, if Lanczos's method finds one.

    A symmetric start, such as equal components in a mixture, leads straight to a saddle.
    """
    geometry = p.geometry
    x = point.x
    length = max(1e-6, p.eps**_PROBE_POWER) * (geometry.norm(x) or 1.0)
    direction = draws(x, 1, seed=0)[0] * geometry.raised(torch.ones_like(x)).sqrt()
    moves = x.new_zeros(0, len(x))  # orthonormal
    changes = x.new_zeros(0, len(x))  # of the gradient, over each
    for _ in range(krylov_steps(len(x))):
        direction = direction - (moves @ geometry.lowered(direction)) @ moves
        size = geometry.norm(direction)
        target = feasible_points.admissible(p, x + direction * (length / size)) if size else None
        if target is None or not (end := h(target)).finite:
            break
        move = (target - x) / length
        change = (end.gradient - point.gradient) / length
        weights = moves @ geometry.lowered(move)
        move = move - weights @ moves
        change = change - weights @ changes
        size = geometry.norm(move)
        if not size > LEAST_NEW:
            break
        moves = torch.cat([moves, move[None] / size])
        changes = torch.cat([changes, change[None] / size])
        hessian = (moves @ changes.T).cpu().double()
        curvatures, axes = torch.linalg.eigh(hessian.nan_to_num() + hessian.T.nan_to_num())
        if curvatures[0] < -(p.eps**_PROBE_POWER) * curvatures[-1].abs():
            return devices.like(axes[:, 0], x) @ moves
        direction = geometry.raised(changes[-1])
    return None
