"""Where a run enters the domain of h, from the parameters that it is given."""

from __future__ import annotations

import itertools

from torch import Tensor

from .oracle import Oracle, Point
from .subproblem import neighbours
from .subproblem.problem import Problem

# A loss that overflows at the start is tried at these shares of it: raw units are the usual cause.
_SHRINKS = (1e-1, 1e-2, 1e-4, 1e-8)


def find(p: Problem, h: Oracle, x: Tensor) -> Point | None:
    """Return an admissible point near x at which h and its gradient are finite."""
    if (first := neighbours.start(p, x)) is None:
        return None
    if (point := h(first)).finite:
        return point
    inner = neighbours.inwards(p, first) if p.geometry.terms else ()
    smaller = (neighbours.admissible(p, first * share) for share in _SHRINKS)
    for other in itertools.chain(inner, smaller):
        if other is not None and (point := h(p.geometry.start(other))).finite:
            return point
    return None
