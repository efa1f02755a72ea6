"""Looking around a stationary point for a lower one, which a plateau or a saddle would have."""

from __future__ import annotations

import torch
from torch import Tensor

from ... import devices
from ..oracle import Oracle, Point
from ..scaling.probes import REACH
from ..state.best import Best
from ..subproblem import neighbours
from ..subproblem.draws import draws
from ..subproblem.problem import Problem
from .feasibility import is_feasible

# A saturated unit comes back to life as the parameters shrink, so a plateau is left this way.
_RETREATS = (0.9, 0.5, 0.1, 1e-2, 1e-4)
_LANCZOS_STEPS, _MAX_ENTRIES = 16, 2**22  # Each step keeps two vectors.
_DESCENTS = (REACH, -REACH, 10 * REACH, -10 * REACH)


def look_around(
    p: Problem, h: Oracle, point: Point, response: Tensor, best: Best, tol: float
) -> None:
    """Offer `best` the feasible points that are likeliest to be lower.

    `response` is how far the probes moved each entry of the gradient.
    """
    x = point.x
    targets = [x * share for share in _RETREATS] if x.any() else []
    work = response * x.abs()
    saturated = x * (work < tol * work.max())
    if saturated.any():  # They may be better off alone, with the others as they are.
        targets += [x.add(saturated, alpha=share - 1) for share in _RETREATS[1:-1]]
    if (down := _concave_direction(p, h, point)) is not None:
        targets += [x.add(down, alpha=share * (p.geometry.norm(x) or 1.0)) for share in _DESCENTS]
    for target in targets:
        if (other := neighbours.admissible(p, target)) is not None and is_feasible(p, other, tol):
            best.watching(p, h)(other)


def _concave_direction(p: Problem, h: Oracle, point: Point) -> Tensor | None:
    """Return a unit move along which h bends downwards, if Lanczos's method finds one.

    A symmetric start, such as equal components in a mixture, leads straight to a saddle.
    """
    geometry, x = p.geometry, point.x
    length = max(1e-6, p.eps**0.4) * (geometry.norm(x) or 1.0)
    direction = draws(x, 1, seed=0)[0] * geometry.raised(torch.ones_like(x)).sqrt()
    moves, changes = x.new_zeros(0, len(x)), x.new_zeros(0, len(x))  # orthonormal, and their images
    for _ in range(min(len(x), _LANCZOS_STEPS, _MAX_ENTRIES // len(x))):
        direction = direction - (moves @ geometry.lowered(direction)) @ moves
        size = geometry.norm(direction)
        target = neighbours.admissible(p, x + direction * (length / size)) if size else None
        if target is None or not (end := h(target)).finite:
            break
        move, change = (target - x) / length, (end.gradient - point.gradient) / length
        shares = moves @ geometry.lowered(move)
        move, change = move - shares @ moves, change - shares @ changes
        if not (size := geometry.norm(move)) > 0.01:  # The constraints leave no new direction.
            break
        moves, changes = (
            torch.cat([moves, move[None] / size]),
            torch.cat([changes, change[None] / size]),
        )
        hessian = (moves @ changes.T).cpu().double()
        curvatures, axes = torch.linalg.eigh(hessian.nan_to_num() + hessian.T.nan_to_num())
        if curvatures[0] < -(p.eps**0.4) * curvatures[-1].abs():
            return devices.like(axes[:, 0], x) @ moves
        direction = geometry.raised(changes[-1])
    return None
