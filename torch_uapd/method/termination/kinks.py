"""The test behind `converged` in the bundle phase, whose mean tangent is the proof."""

from __future__ import annotations

from torch import Tensor

from ..oracle import Oracle, Point
from ..phases.bundle import Bundle
from ..state import State
from ..subproblem import neighbours
from ..subproblem.problem import Problem
from .examination import Certificate
from .stationarity import ROUNDINGS, Model, balance, share_of_cancelling

_UNOPPOSED = 0.1  # An entry of r above this share of the slopes that it averages is a real force.
_INWARDS = 0.1


def certify(p: Problem, h: Oracle, s: State, bundle: Bundle, tol: float) -> Certificate | None:
    """Judge x entry by entry, so that no unit matters. This holds if h is convex."""
    point, shares = s.iterate.point, bundle.shares
    mean = shares @ bundle.slopes
    jump = (shares @ (bundle.slopes - mean).abs()).to(point.x)
    error = float(shares @ bundle.errors(point).clamp(min=0))
    forces = balance(p, point, Model(mean.to(point.x), error), s.iterate.lam_mean, 0.0)
    if forces is None:
        return None
    size, r = point.x.abs(), (forces.r.abs() - ROUNDINGS * p.eps * jump).clamp_(min=0)
    gap = float(r @ size) + forces.slack
    work = float(jump @ size) + share_of_cancelling(p, s) * forces.cancelling * forces.R
    if (r > _UNOPPOSED * (jump + forces.terms))[~(r * size < p.eps * work) | (size == 0)].any():
        return None
    if gap > tol * work:  # Kinks at zero do no work.
        work += _rise_towards_origin(p, h, point, mean.to(point.x))
    if not gap <= tol * work:
        return None
    return Certificate(point, forces.lam, gap and gap / work, gap, is_resolved=True)


def _rise_towards_origin(p: Problem, h: Oracle, point: Point, slope: Tensor) -> float:
    """Return a lower bound on how far h leaves the mean tangent, over a move as large as x."""
    target = neighbours.admissible(p, point.x * (1 - _INWARDS))
    if target is None or not (other := h(target)).finite:
        return 0.0
    return max(0.0, other.value - point.value - float(slope @ (target - point.x))) / _INWARDS


def is_convex_nearby(p: Problem, h: Oracle, s: State, bundle: Bundle, tol: float) -> bool:
    """Whether the tangents from afar lie below h beside x too.

    On a non-convex h one of them may cut through h at x, and pass for a kink.
    """
    near = tol**0.5 * p.geometry.norm(s.x)
    for origin in bundle.origins[bundle.shares > 0].to(s.x):
        if (distance := p.geometry.distance(origin, s.x)) > near:
            point = h(s.x.lerp(origin, near / distance or tol**0.5))
            if not point.finite or bundle.is_above(p, s, point):
                return False
    return True
