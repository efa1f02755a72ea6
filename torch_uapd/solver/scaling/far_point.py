"""Compares the gradient of the loss h at x with that at a far point, near x/20.

Probes around x cannot tell an h that is linear from one that is flat only there, or an h that is
exponentially steep at x from one in large units. The far point can. The origin itself would not
do, because it is a saddle of any model that multiplies its parameters, such as a network.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...common import roundoff
from ...common.oracle import Oracle, Point
from ...projection import feasible_points
from ...projection.problem import Problem
from ..line_search.secant import audit, secant
from ..state import State

_FRACTION_OF_X = 0.05  # The far point is near this multiple of x: close to the origin, but off it.
# The check for a wrong gradient needs a short move, and takes this fraction of the way back to x.
_AUDIT_FRACTION = 0.05
# Constraints may hold the point near x. Within this fraction of ‖x‖ it does not prove h linear.
_MIN_DISTANCE = 0.05
# If the gradient at x is this multiple of that at a lower far point, h is exponentially steep. The
# solver should then jump there, since each step would only halve the gradient.
_MIN_STEEPNESS_TO_JUMP = 1e8


class FarPoint(NamedTuple):
    """What the far point shows."""

    linear: Tensor  # the entries whose gradient is the same there
    unmoved: Tensor  # the entries that are themselves the same there
    is_all_linear: bool
    lower_point: Point | None = None  # the far point, if the solver should jump to it


# It costs up to two calls of the closure and an audit, so it is evaluated only if it is needed.
LazyFarPoint = Callable[[], FarPoint]


def evaluate(p: Problem, h: Oracle, s: State) -> FarPoint:
    """Call h at the far point. If that fails, no entry counts as linear or as moved."""
    geometry = p.geometry
    gradient = s.iterate.point.gradient
    target = feasible_points.towards(p, s.x, s.x * _FRACTION_OF_X)
    if target is None or not (far := h(target)).finite:
        none = torch.zeros_like(gradient, dtype=torch.bool)
        return FarPoint(linear=none, unmoved=~none, is_all_linear=False)

    linear = (far.gradient - gradient).abs() <= roundoff.worst(p.eps) * gradient.abs()
    if not linear.all():
        _audit_gradient(p, h, s, far)
    is_far = geometry.distance(target, s.x) > _MIN_DISTANCE * geometry.norm(s.x)
    squared_moves = geometry.lowered(target - s.x).mul_(target - s.x)
    return FarPoint(
        linear=linear,
        unmoved=squared_moves <= p.eps * squared_moves.mean(),
        is_all_linear=is_far and bool(linear.all()),
        lower_point=far if _is_worth_a_jump(p, s.iterate.point, far) else None,
    )


def _audit_gradient(p: Problem, h: Oracle, s: State, far: Point) -> None:
    """Raise if the gradient at the far point does not fit the values of h."""
    near = h(far.x.lerp(s.x, _AUDIT_FRACTION))
    if near.finite:
        audit(p, h, s, secant(near, far))


def _is_worth_a_jump(p: Problem, point: Point, far: Point) -> bool:
    norm = p.geometry.dual_norm
    steepness = norm(point.gradient) / (norm(far.gradient) or math.inf)
    return steepness > _MIN_STEEPNESS_TO_JUMP and far.value < point.value
