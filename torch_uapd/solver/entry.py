"""Finds a first point at which h is finite, from the parameters that the user gave."""

from __future__ import annotations

import itertools

from torch import Tensor

from ..common.oracle import Oracle, Point
from ..projection import feasible_points
from ..projection.problem import Problem

# If the loss overflows at the start, as it may in raw units, x is multiplied by these in turn.
_SHRINKS = (1e-1, 1e-2, 1e-4, 1e-8)


def find(p: Problem, h: Oracle, x: Tensor) -> Point | None:
    """Return an admissible point near x at which h and its gradient are finite."""
    first = feasible_points.start(p, x)
    if first is None:
        return None
    point = h(first)
    if point.finite:
        return point
    inner = feasible_points.inwards(p, first) if p.geometry.terms else ()
    smaller = (feasible_points.admissible(p, first * fraction) for fraction in _SHRINKS)
    for other in itertools.chain(inner, smaller):
        if other is not None and (point := h(p.geometry.start(other))).finite:
            return point
    return None
