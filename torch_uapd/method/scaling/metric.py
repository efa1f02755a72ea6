"""A diagonal metric, so that the units of the parameters do not matter.

Probing again in the metric found so far equilibrates the Hessian. Entries where h is linear take
their scale from A.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.tangent import audit, secant
from ..oracle import Oracle, Point
from ..state import State
from ..subproblem import neighbours
from ..subproblem.geometry import root_of_dot
from ..subproblem.problem import Problem
from .probes import Response, probe, typical

_MAX_ROUNDS = 8  # Each round halves the logarithm of the imbalance that is left.
# Differences of this size, in logarithms, are the probes' own noise: on average, and at most.
_TYPICAL_NOISE, _LARGEST_NOISE = 0.7, 3.5
SIGNAL = 3  # A slope this many times what the probes change it by is not the gradient's noise.
_SCATTER = 1.7  # in logarithms; that of random entries in one unit is 1.1
_WALL = 1e8  # Steps would halve so steep a slope, one at a time.
_MILD = 1e6
_FADED = 0.1  # of the share of its response that a typical entry keeps from round to round
# With exact steps, an entry where h is linear is ε to this power times as stiff as the others:
# 1e-6 in float64. Less would let its long steps round the other entries away.
_LINEAR = 0.375


class _Far(NamedTuple):
    """What a point far from x shows."""

    linear: Tensor  # the entries whose gradient is the same there
    unmoved: Tensor  # the entries that are themselves the same there
    is_all_linear: bool
    foot: Point | None = None


Look = Callable[[], _Far]  # It costs calls, so it is put off until it is needed.


class Survey(NamedTuple):
    """h around one point."""

    T: Tensor | None  # a metric that suits h and A: the one it began with, unless clearly worse
    L: float  # h's curvature in it
    response: Tensor  # how far the probes moved each entry of the gradient
    foot: Point | None = None  # a far lower point, if x is high up an exponential wall
    fits: bool = True  # False if the rounds ran out while T was still changing


def survey(p: Problem, h: Oracle, s: State, at_rest: bool) -> Survey:
    """Probe h around x. If it is not finite there, nothing responds.

    At rest, x has all but converged, and the metric is likely to fit.
    """
    found = Survey(p.geometry.T, 0.0, torch.zeros_like(s.x))
    if p.geometry.is_bregman:  # It has a metric of its own.
        first = next(probe(p, h, s, s.x == 0), None)
        return found if first is None else Survey(found.T, first.L, first.change)
    look = functools.cache(lambda: _look_towards_origin(p, h, s))
    if not at_rest and look().foot:
        return found._replace(foot=look().foot)
    if not (at_rest and s.metric.L) and look().is_all_linear:
        T = _metric(p, s, found.response, 1.0, look)
        return found if T is None or _is_alike(T, found.T) else found._replace(T=T)
    fitted, sizeless = p, s.x == 0
    saturated = torch.zeros_like(sizeless)
    for _ in range(_MAX_ROUNDS):
        response, earlier = None, found.response
        for response in probe(fitted, h, s, sizeless):
            saturated |= sizeless & _has_faded(response.change, earlier)
            response = response._replace(unnoticed=response.unnoticed | saturated)
            found = Survey(fitted.geometry.T, response.L, response.change)
            untried = response.unnoticed & ~sizeless
            T = _suggested(fitted, s, response, untried, look, at_rest)
            fits = T is None or (_is_alike(T, found.T) and _level(p, found.L) == 1)
            silent = untried & (response.change == 0)
            if fits and not (silent.any() and (silent & ~look().linear).any()):
                return found
        if response is None:
            break
        sizeless = sizeless | untried
        fitted = fitted if T is None or fits else p.in_metric(T)
    return found._replace(fits=False)


def milder(T: Tensor | None) -> Tensor | None:
    """Return a metric with half the range, in logarithms, if this one's strains a factorisation."""
    if T is None or T.max() <= _MILD * T.min():
        return None
    return T.sqrt() * typical(T) ** 0.5


def looks_badly_scaled(x: Tensor) -> bool:
    """Whether the entries differ so much in size that even the first steps could do harm."""
    sizes = x[x != 0].abs().log()
    return len(sizes) > 1 and float(sizes.std()) > _SCATTER


def _has_faded(change: Tensor, earlier: Tensor) -> Tensor:
    """Return the entries that respond far less than they did, while the others do not.

    A longer move has taken them onto a plateau. It would call for a longer one still, without end.
    """
    kept = (change / earlier).nan_to_num_(0.0, 0.0)
    return (kept < _FADED * typical(kept)) & (earlier > 0)


def _suggested(
    p: Problem, s: State, response: Response, untried: Tensor, look: Look, at_rest: bool
) -> Tensor | None:
    """Return the metric that a response in p's metric suggests."""
    curvature, old = p.geometry.even_out(response.curvature), p.geometry.T
    if not s.metric.convex:
        pulled = s.iterate.point.gradient.abs() > SIGNAL * response.change
        curvature = _cautious(p, s.x, curvature, pulled & at_rest)
    if (T := _metric(p, s, curvature, response.L or 1.0, look)) is None:
        return None
    if response.L:
        unproven = response.change > 0
        if p.has_exact_rows and not unproven.all():  # They can pin an entry, which looks linear.
            unproven |= look().unmoved
        T = _within_evidence(p, T, old, response.unnoticed & unproven, untried)
    return T * (_level(p, response.L) * (1.0 if old is None else typical(old)) / typical(T))


def _within_evidence(
    p: Problem, T: Tensor, old: Tensor | None, unnoticed: Tensor, untried: Tensor
) -> Tensor:
    """An entry that hardly moved may only seem soft. It softens a little if it can move further."""
    before = torch.ones_like(T) if old is None else old / typical(old)
    limit = before * typical(T) * torch.where(untried, math.exp(_LARGEST_NOISE), 1.0)
    is_limited = p.geometry.even_out(unnoticed.to(T)) == 1
    return torch.where(is_limited, T.minimum(p.geometry.even_out(limit)), T)


def _level(p: Problem, L: float) -> float:
    """Return a factor for T that brings the steps 1/L well within the range of the dtype."""
    return L**-0.5 if L and not p.tiny**0.5 < L < p.tiny**-0.5 else 1.0


def _cautious(p: Problem, x: Tensor, curvature: Tensor, left_behind: Tensor) -> Tensor:
    """A non-convex h may be soft here and steep nearby. So few entries may count as soft.

    Those are the large ones, and those that have been left behind with a slope that persists.
    """
    size = p.geometry.even_out(x.abs())
    shares = (typical(size) / size).square_().nan_to_num_(1.0).clamp_(max=1.0)
    shares = p.geometry.even_out(shares.masked_fill_(left_behind, 0.0))
    return curvature.maximum(shares * typical(curvature))


def _look_towards_origin(p: Problem, h: Oracle, s: State) -> _Far:
    """Compare the gradient at the admissible point nearest to x/20, and let the audit judge.

    The origin is a saddle of any model that multiplies its parameters, such as a network.
    """
    gradient, target = s.iterate.point.gradient, neighbours.towards(p, s.x, s.x * 0.05)
    if target is None or not (far := h(target)).finite:
        none = torch.zeros_like(gradient, dtype=torch.bool)
        return _Far(none, ~none, False)
    linear = (far.gradient - gradient).abs() <= 8 * p.eps * gradient.abs()
    if not linear.all() and (near := h(target.lerp(s.x, 0.05))).finite:
        audit(p, h, s, secant(near, far))
    is_far = p.geometry.distance(target, s.x) > 0.05 * p.geometry.norm(s.x)
    steepness = p.geometry.dual_norm(gradient) / (p.geometry.dual_norm(far.gradient) or math.inf)
    is_foot = steepness > _WALL and far.value < s.iterate.value
    moves = p.geometry.lowered(target - s.x).mul_(target - s.x)
    unmoved = moves <= p.eps * moves.mean()
    return _Far(linear, unmoved, is_far and bool(linear.all()), far if is_foot else None)


def _metric(p: Problem, s: State, curvature: Tensor, L: float, look: Look) -> Tensor | None:
    """Return T, with a median of 1, for curvatures in units of L."""
    usual, stiffness = typical(curvature), curvature
    if not curvature.min() > 0:  # Where h is flat only for now, a longer step is not safe.
        bends = p.geometry.even_out((~look().linear).to(curvature)) > 0
        if not usual and bends.any():
            return None  # between kinks, where nothing can be measured
        stiffness = curvature.masked_fill(bends & (curvature == 0), usual)
    if p.has_dual_steps or not stiffness.min() > 0:
        stiffness = _with_constraints(p, s, stiffness, L)
    limit = torch.finfo(stiffness.dtype).eps ** 2
    T = (typical(stiffness) / stiffness).clamp_(limit, 1 / limit)
    return T if T.sum().isfinite() else None


def _with_constraints(p: Problem, s: State, curvature: Tensor, L: float) -> Tensor:
    """Add what A's columns suggest, in the units of a curvature: a force over a length."""
    columns, curved = p.geometry.even_out(_column_scales(p, s.x)), curvature > 0
    if not curved.any():
        return columns
    size = root_of_dot(s.x, s.x * columns)
    force = p.system.adjoint(s.iterate.lam, s.x).abs().maximum(s.iterate.point.gradient.abs())
    usual = typical(curvature / columns)
    level = (size and root_of_dot(force, force / columns) / size / L) or usual
    if p.has_dual_steps:
        return curvature + level * columns
    return torch.where(
        curved, curvature, max(p.eps**_LINEAR * min(level, usual), p.eps**0.5 * usual) * columns
    )


def _column_scales(p: Problem, x: Tensor) -> Tensor:
    scales = torch.ones_like(x)
    scales[p.system.columns] = p.system.column_scales
    return scales


def _is_alike(T: Tensor, old: Tensor | None) -> bool:
    change = (T if old is None else T / old).log()
    change -= change.mean()
    mean = math.sqrt(change.dot(change) / len(T))
    largest = max(_LARGEST_NOISE, math.log(len(T)) / 2)  # More entries draw worse luck.
    return mean <= _TYPICAL_NOISE and float(change.abs_().max()) <= largest
