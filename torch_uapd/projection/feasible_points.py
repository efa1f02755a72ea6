"""Admissible points for probes: in Q, and on the constraints if the v step is exact."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from ..common.randomness import draws
from .problem import Problem

_INWARD_ROUNDS = 16  # Each takes about half of the remaining entries off the boundary.


def meets_rows(p: Problem, x: Tensor, roundings: int) -> bool:
    """Whether each hard row holds to this many roundings of its own terms."""
    violation = p.system.violation(p.system.apply(x)).abs()
    return bool((violation <= roundings * p.eps * p.system.row_terms(x)).all())


def admissible(p: Problem, x: Tensor) -> Tensor | None:
    """Return the nearest admissible point, or None if the projection fails."""
    if not p.has_exact_rows:
        return p.geometry.project(x)
    nearest = p.euclidean.v_step.nearest_feasible(x)
    return nearest.v if nearest.solved else None


def start(p: Problem, x: Tensor) -> Tensor | None:
    """Return an admissible point near x at which the mirror map is finite, or None."""
    if not p.has_exact_rows:
        return p.geometry.start(x)
    nearest = p.v_step.nearest_feasible(x)
    return p.geometry.start(nearest.v) if nearest.solved else None


def towards(p: Problem, x: Tensor, goal: Tensor) -> Tensor | None:
    """Return an admissible point near the goal, not always the nearest. x must be admissible."""
    p = p.euclidean
    columns = p.system.columns
    move = goal - x
    if p.has_exact_rows:
        part = p.v_step.projector.feasible_perturbation(x[columns], move[columns])
        if part is not None:
            target = p.geometry.project(x + move)
            target[columns] = part
            return target
    return admissible(p, goal)


def nearby(p: Problem, x: Tensor, move: Tensor) -> Tensor | None:
    """Return an admissible point near x + move, at which no entry has lost half its size.

    Entries that are negligible beside their move are exempt, or they would shorten the whole move
    to nothing.
    """
    target = towards(p, x, x + move)
    if target is None:
        return None
    room = x.div(x - target).div_(2)
    fraction = float(room.masked_fill_(~(room >= 100 * p.eps**0.6), 1.0).min())
    return target if fraction >= 1 else x.lerp(target, fraction)


def inwards(p: Problem, x: Tensor) -> Iterator[Tensor]:
    """Yield admissible points with fewer and fewer entries on the boundary of Q.

    The first come from the barrier method. The others are means of projected random moves.
    """
    if p.has_exact_rows:
        for part in p.v_step.projector.interior_points(x[p.system.columns]):
            x = x.clone()
            x[p.system.columns] = part
            yield x
    total = x.clone()
    count = 1
    on_boundary = torch.ones_like(x)
    length = float(x.abs().sum() / x.count_nonzero().clamp(min=1)) or 1.0
    for draw in draws(x, _INWARD_ROUNDS, seed=0):
        move = draw * on_boundary * length
        for end in admissible(p, x + move), admissible(p, x - move):
            if end is not None:
                total = total + end
                count = count + 1
                on_boundary = on_boundary * (end == x)
        yield total / count
        if not on_boundary.any():
            return
