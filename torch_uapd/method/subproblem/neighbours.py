"""Points of our own choosing at which a loss can be expected to make sense."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from .draws import draws
from .problem import Problem

_INWARD_ROUNDS = 16  # Each takes about half of the remaining entries off the boundary.


def admissible(p: Problem, x: Tensor) -> Tensor | None:
    """Return the nearest point of Q that meets the rows as the iterates do, if it is found."""
    if not p.has_exact_rows:
        return p.geometry.project(x)
    nearest = p.euclidean.nearest_feasible(x)
    return nearest.v if nearest.solved else None


def start(p: Problem, x: Tensor) -> Tensor | None:
    """Return an admissible point near x from which the geometry can step, if it is found."""
    if not p.has_exact_rows:
        return p.geometry.start(x)
    nearest = p.nearest_feasible(x)
    return p.geometry.start(nearest.v) if nearest.solved else None


def towards(p: Problem, x: Tensor, goal: Tensor) -> Tensor | None:
    """Return an admissible point on the way from x, which is one, to the goal."""
    target = p.euclidean.beside(x, goal - x)
    return admissible(p, goal) if target is None else target


def nearby(p: Problem, x: Tensor, move: Tensor) -> Tensor | None:
    """Return an admissible point near x + move, at which no entry has lost half its size.

    An entry that is negligible beside its move is let go: it would hold all the others back.
    """
    if (target := towards(p, x, x + move)) is None:
        return None
    room = x.div(x - target).div_(2)
    share = float(room.masked_fill_(~(room >= 100 * p.eps**0.6), 1.0).min())
    return target if share >= 1 else x.lerp(target, share)


def inwards(p: Problem, x: Tensor) -> Iterator[Tensor]:
    """Yield admissible points with fewer and fewer entries on the boundary of Q.

    The barrier method has some for the constrained entries. The others are means of projections.
    """
    for inner in p.interior(x):
        yield (x := inner)
    total, count, stuck = x.clone(), 1, torch.ones_like(x)
    length = float(x.abs().sum() / x.count_nonzero().clamp(min=1)) or 1.0
    for draw in draws(x, _INWARD_ROUNDS, seed=0):
        push = draw * stuck * length
        for end in admissible(p, x + push), admissible(p, x - push):
            if end is not None:
                total, count = total + end, count + 1
                stuck = stuck * (end == x)
        yield total / count
        if not stuck.any():
            return
