"""Estimates the Newton step that remains from a point that has passed the smooth test.

Beside a steep penalty, the residual r lies almost wholly along the few directions of high
curvature, and so looks like a tiny distance. The slope of the rest of the loss hides beneath it.
Conjugate gradients on H·step = −r remove those directions first, and then meet that slope. Each
product with the Hessian H is a difference of two gradients, so it costs one call at any size.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ...common import roundoff
from ...common.oracle import Oracle, Point
from ...projection import feasible_points
from ...projection.problem import Problem
from ...second_order.hessians import Pair, conjugate_direction, conjugated
from ..line_search.secant import secant
from ..scaling.probes import LEAST_NEW, krylov_steps
from ..stopping.decision import Residuals
from ..stopping.stationarity import subgradient


def is_long(p: Problem, h: Oracle, residuals: Residuals, L: float, tol: float) -> bool:
    """Whether the step exceeds `tol` of x.

    `L` is h's largest curvature. The step is estimated only if the residual could hide a fall of
    √tol of the objective f. At an exact fit it always could, but f is then negligible beside that.
    """
    point = residuals.point
    f = abs(p.objective(point))
    if not tol * residuals.gap < f < residuals.gap / tol**0.5:
        return False
    found = subgradient(p, point, residuals.lam, L, is_long=True)
    if found is None:
        return False
    geometry = p.geometry
    r = found.r
    step = torch.zeros_like(r)
    stiffest = 0.0
    pairs: list[Pair] = []  # Their moves are conjugate, and each has move·change = 1.
    for _ in range(krylov_steps(len(r))):
        pair = _conjugate_pair(p, h, point, -geometry.raised(r), pairs)
        if pair is None:
            break
        stiffest = max(stiffest, abs(pair.curvature))
        # A smaller curvature is lost in the rounding of the largest one.
        curvature = max(abs(pair.curvature), p.eps * stiffest)
        if not curvature:
            break
        length = -float(r.dot(pair.move)) / curvature
        step += length * pair.move
        if pair.curvature < curvature:
            break
        r = r + length * pair.change
        pairs.append(pair.normalised())
    return geometry.norm(step) > tol * geometry.norm(point.x)


def _conjugate_pair(
    p: Problem, h: Oracle, start: Point, direction: Tensor, pairs: list[Pair]
) -> Pair | None:
    """Probe along the part of the direction that is conjugate to the pairs. The move has norm 1."""
    norm = p.geometry.norm
    direction = conjugate_direction(direction, pairs)
    reach = roundoff.forward_step(p.eps) * norm(start.x)
    if not (reach and norm(direction)):
        return None
    target = feasible_points.towards(p, start.x, start.x + direction / norm(direction) * reach)
    if target is None or not (end := h(target)).finite:
        return None
    if not secant(start, end).is_consistent(noise=0.0):
        return None  # The loss does not confirm this slope, so it may be rounding.
    move, change = conjugated(Pair(target - start.x, end.gradient - start.gradient), pairs)
    length = norm(move)
    return Pair(move / length, change / length) if length > LEAST_NEW * reach else None
