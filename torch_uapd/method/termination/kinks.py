"""The test behind `converged` in the bundle phase, whose mean tangent is the proof."""

from __future__ import annotations

import torch
from torch import Tensor

from ..oracle import Oracle, Point
from ..phases.bundle import Bundle
from ..scaling.metric import Survey
from ..state import State
from ..subproblem import neighbours
from ..subproblem.problem import Problem
from .examination import Certificate
from .stationarity import ROUNDINGS, Model, balance, share_of_cancelling

_UNOPPOSED = 0.01  # An entry of r above this share of the slopes that it averages is a real force.
_INWARDS = 0.1
_GROWTH = 1e6  # of an entry's step, at one time


def certify(
    p: Problem, h: Oracle, s: State, bundle: Bundle, tol: float
) -> Certificate | Survey | None:
    """Judge x entry by entry, so that no unit matters. This holds if h is convex.

    If all that is left is entries whose steps have been too short, return a better metric.
    """
    point, shares = s.iterate.point, bundle.shares
    mean = shares @ bundle.slopes
    slope, jump = mean.to(point.x), (shares @ (bundle.slopes - mean).abs()).to(point.x)
    error = float(shares @ bundle.errors(point).clamp(min=0))
    # Where a coupled term bends, a long step turns r into slack, which is of second order.
    reach = 1.0 if p.geometry.is_entrywise else p.eps**-0.2
    forces = balance(p, point, Model(slope, error), s.iterate.lam_mean, 0.0, reach)
    if forces is None:
        return None
    size, r = point.x.abs(), (forces.r.abs() - ROUNDINGS * p.eps * jump).clamp_(min=0)
    gap = float(r @ size) + forces.slack
    work = float(jump @ size) + share_of_cancelling(p, s) * forces.cancelling * forces.R
    if gap > tol * work:  # Kinks at zero do no work.
        work += _rise_towards_origin(p, h, point, slope)
    if not gap <= tol * work:
        return None
    force = forces.r * (r > _UNOPPOSED * (jump + forces.terms))
    # Crossing a kink at x changes the gradient too, but undoes nothing.
    least, most = bundle.slopes[shares > 0].to(point.x).aminmax(dim=0)
    opposing = torch.where(force > 0, least, most)
    if (left_behind := _persists(p, h, point, opposing, force, tol * work)).any():
        return _longer_steps(p, s, force * left_behind)
    return Certificate(point, forces.lam, gap and gap / work, gap, forces.R, is_resolved=True)


def _persists(
    p: Problem, h: Oracle, point: Point, slope: Tensor, force: Tensor, allowed: float
) -> Tensor:
    """Return the entries whose force outlasts a move that gains no more than is allowed."""
    if not (pulled := force != 0).any():
        return pulled
    length = (allowed / int(pulled.sum()) / force.abs()).minimum(2 * point.x.abs())
    target = neighbours.admissible(p, point.x - length.where(pulled, 0.0) * force.sign())
    if target is None or not (other := h(target)).finite:
        return pulled
    return (force + other.gradient - slope) * force.sign() > 0


def _longer_steps(p: Problem, s: State, force: Tensor) -> Survey:
    """Return a metric in which these forces count as much as the others, or nearly."""
    T = p.geometry.raised(torch.ones_like(force))
    growth = (s.sizes.G / (force * T.sqrt())).square_().div_(len(T)).clamp_(1.0, _GROWTH)
    T = T * p.geometry.even_out(growth.where(force != 0, 1.0))
    return Survey(T.clamp_(max=T.min() / p.eps**3), s.metric.L, torch.zeros_like(T))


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
