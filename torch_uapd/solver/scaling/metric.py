"""Chooses the solver's diagonal metric T, so that the units of the parameters do not matter.

A gradient step on the loss h is x − τ·T·∇h, so Tⱼ scales the step of entry j. T = None means ones.
Each function here returns a T from one kind of evidence, and the caller decides whether to use it:

    estimate_curvature   Tⱼ ∝ 1 / h's curvature in entry j   the usual choice; only this calls h
    of_slopes            Tⱼ ∝ 1 / the mean of gradientⱼ²     for an h with kinks and no curvature
    of_columns           equilibrates the constraints' A     for the first projection
    of_sizes             Tⱼ ∝ |xⱼ|                           for that of a badly scaled start
    milder               √T, with the same median            after a projection has failed
    with_longer_steps    larger where a residual is left     after a stopping test has failed

`estimate_curvature` works in rounds. Each probes h with small random moves in the metric found so
far, and `fitting` turns the gradient's response into a new T. The rounds end when T no longer
changes by more than the probes' noise. The Hessian is then equilibrated.

`typical` is the median of the positive entries. `even_out` gives one value to the entries that a
prox term couples, since those must share a step size. `raised` and `lowered` multiply by the
present T and by its inverse. `far` gives h at a point near x/20, which shows where h is linear.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ...common.oracle import Oracle, Point
from ...projection.problem import Problem
from ..state import State
from . import far_point, fitting
from .far_point import LazyFarPoint
from .probes import LARGEST_LOG_NOISE, TYPICAL_LOG_NOISE, Response, probe, typical

_MAX_ROUNDS = 8  # Each round halves the logarithm of the imbalance that is left.
SIGNAL = 3  # A slope this many times what the probes change it by is not the gradient's noise.
# An entry is saturated if a round leaves this fraction of its response, relative to a typical one.
_SATURATED_RESPONSE = 0.1
# x is badly scaled if log |xⱼ| has a larger standard deviation. For normal draws it is 1.1.
_MAX_LOG_SPREAD_OF_X = 1.7
# The units are mixed if the quartiles of log T are further apart, which is a factor of 150.
_MAX_LOG_QUARTILE_RANGE = 5
# A ratio of T's entries up to this is mild: it is not the likely cause of a failed projection.
_MILD_RATIO = 1e6


class CurvatureEstimate(NamedTuple):
    """What probes have found out about h's curvature around one point."""

    T: Tensor | None  # a metric that suits h and A: the one it began with, unless clearly worse
    L: float  # h's curvature in it, or 0 if none was measured
    response: Tensor  # how far the probes moved each entry of the gradient
    lower_point: Point | None = None  # a far lower point, if h is exponentially steep at x
    fits: bool = True  # False if the rounds ended while T was still changing, or h was not finite


def estimate_curvature(p: Problem, h: Oracle, s: State, near_solution: bool) -> CurvatureEstimate:
    """Probe h around x, and fit a metric to it. If h is not finite there, the response is zero.

    `near_solution` says that x has nearly converged. No lower point is then looked for, and a
    curvature that is known already rules out a linear h.
    """
    unmeasured = CurvatureEstimate(p.geometry.T, 0.0, torch.zeros_like(s.x))
    if p.geometry.is_bregman:  # It has a metric of its own, so only L is needed.
        first = next(probe(p, h, s, s.x == 0), None)
        return (
            unmeasured if first is None else unmeasured._replace(L=first.L, response=first.change)
        )
    far = functools.cache(lambda: far_point.evaluate(p, h, s))
    if not near_solution and far().lower_point:
        return unmeasured._replace(lower_point=far().lower_point)
    is_known_curved = near_solution and s.metric.L
    if not is_known_curved and far().is_all_linear:  # Probes would show nothing, so A decides.
        T = fitting.from_curvature(p, s, unmeasured.response, 1.0, far)
        is_new = T is not None and not _is_alike(T, p.geometry.T)
        return unmeasured._replace(T=T) if is_new else unmeasured
    return _fit_in_rounds(p, h, s, unmeasured, far, near_solution)


def of_slopes(p: Problem, slopes: Tensor) -> Tensor | None:
    """Return a metric in which these gradients have entries of one size, if it is a new one."""
    squares = p.geometry.even_out(slopes.square().mean(0).to(p.system.lb))
    median = typical(squares)
    if not median:
        return None
    T = (median / squares.masked_fill(squares == 0, median)).clamp_(p.eps**2, p.eps**-2)
    return None if _is_alike(T, p.geometry.T) else T


def of_few_slopes(p: Problem, slopes: Tensor) -> Tensor | None:
    """Do what `of_slopes` does, but only if the units differ by far more than chance explains."""
    if p.geometry.is_bregman:
        return None
    T = of_slopes(p, normalize(slopes, eps=p.tiny))
    return T if T is not None and units_differ(p, T) else None


def of_columns(p: Problem, x: Tensor) -> Tensor:
    """Return the metric that equilibrates A's columns."""
    return p.geometry.even_out(p.system.entry_scales(x)).reciprocal_()


def of_sizes(p: Problem, x: Tensor) -> Tensor:
    """Return a metric in which a projection moves each entry in proportion to its size."""
    sizes = x.abs() / typical(x.abs())
    return p.geometry.even_out(sizes.where(sizes > 0, 1.0).clamp_(1 / _MILD_RATIO, _MILD_RATIO))


def milder(T: Tensor | None) -> Tensor | None:
    """Return a metric with half the range in logarithms, or None if the range is small already."""
    if T is None or T.max() <= _MILD_RATIO * T.min():
        return None
    return T.sqrt() * typical(T) ** 0.5


def with_longer_steps(p: Problem, s: State, residual: Tensor) -> Tensor:
    """Return a metric in which the residual's non-zero entries count as much as typical ones.

    Tⱼ grows until Tⱼ·residualⱼ² is the gradient's squared norm over the number of entries.
    """
    T = p.geometry.raised(torch.ones_like(residual))
    growth = (s.norms.G / (residual * T.sqrt())).square_().div_(len(T)).clamp_(1.0, _MILD_RATIO)
    T = T * p.geometry.even_out(growth.where(residual != 0, 1.0))
    # Only the ratios matter. A level that grew with each call would overflow.
    return (T / T.min()).clamp_(max=p.eps**-3)


def looks_badly_scaled(x: Tensor) -> bool:
    """Whether the entries differ so much in size that even the first steps need a metric."""
    logs = x[x != 0].abs().log()
    return len(logs) > 1 and float(logs.std()) > _MAX_LOG_SPREAD_OF_X


def units_differ(p: Problem, T: Tensor) -> bool:
    """Whether T is far from p's metric. Quartiles ignore the few entries that stand out."""
    logs = p.geometry.lowered(T).log().sort().values  # of T over p's metric
    return bool(logs[3 * len(T) // 4] - logs[len(T) // 4] > _MAX_LOG_QUARTILE_RANGE)


def _fit_in_rounds(
    p: Problem,
    h: Oracle,
    s: State,
    estimate: CurvatureEstimate,
    far: LazyFarPoint,
    near_solution: bool,
) -> CurvatureEstimate:
    """Improve the estimate until its metric fits, and no entry's curvature may have been missed.

    A probe moves an entry by a fraction of its own size, which may be too little to have an effect.
    From the next round on, such an entry counts as having no scale, and moves as far as T suggests.
    """
    fitted = p
    has_no_scale = s.x == 0
    saturated = torch.zeros_like(has_no_scale)
    for _ in range(_MAX_ROUNDS):
        last_change = estimate.response
        response = None
        # This yields after three probes and again after six, so a metric that fits costs three.
        for response in probe(fitted, h, s, has_no_scale):
            saturated |= has_no_scale & _has_saturated(response.change, last_change)
            response = response._replace(unnoticed=response.unnoticed | saturated)
            estimate = CurvatureEstimate(fitted.geometry.T, response.L, response.change)
            untried = response.unnoticed & ~has_no_scale  # A longer move is still to be tried.
            better = _better_metric(fitted, s, response, untried, far, near_solution)
            if better is None and not _may_have_missed_curvature(response, untried, far):
                return estimate
        if response is None:  # h is not finite around x.
            break
        has_no_scale = has_no_scale | untried
        if better is not None:
            fitted = p.in_metric(better)
    return estimate._replace(fits=False)


def _has_saturated(change: Tensor, last_change: Tensor) -> Tensor:
    """Return the entries that respond far less than in the last round, while the others do not.

    A longer move has taken them onto a plateau, as of a sigmoid. Their low curvature would call for
    a longer one still, without end. Marking them as unnoticed keeps their T from growing.
    """
    kept = (change / last_change).nan_to_num_(0.0, 0.0)
    return (kept < _SATURATED_RESPONSE * typical(kept)) & (last_change > 0)


def _better_metric(
    p: Problem,
    s: State,
    response: Response,
    untried: Tensor,
    far: LazyFarPoint,
    near_solution: bool,
) -> Tensor | None:
    """Return the metric that the response suggests, or None if p's is as good."""
    # Such an entry has far to go if the others have converged, so its step may grow freely.
    has_gradient = s.iterate.point.gradient.abs() > SIGNAL * response.change
    T = fitting.from_response(p, s, response, untried, has_gradient & near_solution, far)
    if T is None:
        return None
    is_in_range = fitting.range_factor(p, response.L) == 1  # Otherwise steps of 1/L may overflow.
    return None if is_in_range and _is_alike(T, p.geometry.T) else T


def _may_have_missed_curvature(response: Response, untried: Tensor, far: LazyFarPoint) -> bool:
    """Whether an untried entry has not responded at all, although h is not linear in it."""
    silent = untried & (response.change == 0)
    return bool(silent.any() and (silent & ~far().linear).any())


def _is_alike(T: Tensor, old: Tensor | None) -> bool:
    """Whether two metrics differ only by a common factor and by the probes' noise."""
    change = (T if old is None else T / old).log()
    change -= change.mean()
    root_mean_square = math.sqrt(change.dot(change) / len(T))
    largest_noise = max(LARGEST_LOG_NOISE, math.log(len(T)) / 2)  # It grows with the dimension.
    return root_mean_square <= TYPICAL_LOG_NOISE and float(change.abs_().max()) <= largest_noise
