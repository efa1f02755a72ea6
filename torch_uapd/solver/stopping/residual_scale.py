"""Finds what a smooth loss's residual r is compared with at the iterate x.

    scale = μ·size + c·(the size of the terms that cancel in r)

μ is the loss h's curvature along the next step, so ‖r‖/μ estimates the distance to the solution.
It is at most the least that recent steps have met, since the error may lie along one of those.
`size` is about ‖x‖. The second term serves where h has no curvature: see `stationarity`.

Once the steps have stopped gaining, the error of the computed gradient is also forgiven:

    noise = ε·(L‖x‖ + √(L|h|) + the terms that cancel)

for h's largest curvature L. The three parts are the rounding of x, of the residuals within h, and
of the sum r. Each term costs calls of h, and is measured only if it could make x pass.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from ...common import roundoff
from ...common.oracle import Oracle, Point
from ...common.randomness import draws
from ...projection import feasible_points
from ...projection.problem import Problem
from ..line_search.secant import secant
from ..phases.quasi_newton import bfgs
from ..phases.quasi_newton.phase import QuasiNewton
from ..scaling.metric import CurvatureEstimate
from ..scaling.probes import REACH
from ..state import State
from .stationarity import Subgradient, cancelling_fraction, typical_size

_MOST_NOISE = 16  # A gradient is a long sum, so its measured error may be this multiple of `noise`.
_MOST_CURVATURE = 10  # μ is at most this multiple of L, which random probes underestimate.
_LEAST_REACH = 1e-6  # of a probe, relative to x. A shorter one would be noisy on a long sum.
_KINK_TEST_FACTOR = 16  # Over a move so much longer, a kink's apparent curvature falls clearly.
_CLEAR_PASS = 1.25  # A stationarity below `tol` to this power needs no second look at μ.


class ResidualScale(NamedTuple):
    size: float  # of x
    gradient: float  # the scale: the residual that an error of that size would cause
    noise: float = 0.0  # the residual that rounding causes, if it is forgiven
    L: float = 0.0  # the curvature that this noise was computed with


def short_reach(p: Problem) -> float:
    """Return the length of the shortest useful probe, relative to x."""
    return max(_LEAST_REACH, min(roundoff.forward_step(p.eps), REACH))


class ScaleFinder:
    def __init__(
        self, p: Problem, h: Oracle, s: State, estimate: CurvatureEstimate, tol: float
    ) -> None:
        """`p` is in the metric of the run's steps. Norms here are in that of the estimate."""
        self._p_of_steps = p
        self._p = p.euclidean.in_metric(estimate.T)
        self._h = h
        self._s = s
        self._estimate = estimate
        self._tol = tol

    def find(self, found: Subgradient, is_idle: bool) -> ResidualScale:
        """`is_idle` says that the objective has stopped falling by more than its rounding."""
        s = self._s
        tol = self._tol
        size = typical_size(self._p, s.x, self._estimate.response > 0) or found.R
        size = max(size, tol**0.5 * found.R)  # Most entries may be converging to zero.
        scale = cancelling_fraction(self._p_of_steps, s) * found.cancelling
        least = s.metric.least_curvature
        largest = scale + min(_MOST_CURVATURE * self._estimate.L, least) * size
        if found.relative(scale) > tol >= found.relative(largest):
            scale += min(self._curvature_ahead(found, size), least) * size
        strict = ResidualScale(size, scale)
        # Before the run is idle, more steps could still find an error below the noise. In a metric
        # that does not fit, the rounding of one entry would excuse all the others.
        if is_idle and self._estimate.fits and found.relative(scale) > tol:
            return self._with_noise(found, strict)
        return strict

    def _curvature_ahead(self, found: Subgradient, size: float) -> float:
        """Return μ: h's curvature along the next step, which is where the remaining error lies.

        It is measured over a long and a short move. A kink or a pole at x inflates the second,
        and a curving valley the first, so it counts only as far as they agree.
        """
        direction = self._next_direction(found)
        long = self._curvature_along(direction * (max(REACH, self._tol**0.5) * size))
        cautious = min(long, self._s.metric.least_curvature)
        if not long or found.relative(cautious * size) <= self._tol**_CLEAR_PASS:
            return long
        short = self._curvature_along(direction * (short_reach(self._p) * size))
        return min(short, long * (long / short)) if short else 0.0

    def _next_direction(self, found: Subgradient) -> Tensor:
        """Return a unit move along the quasi-Newton step, the proximal step, or else −r."""
        p = self._p
        s = self._s
        ahead = found.v
        if QuasiNewton.is_possible(self._p_of_steps, s) and s.history.moves is not None:
            ahead = bfgs.propose(self._p_of_steps, s).proposal.v
        is_rounded_away = not p.geometry.distance(ahead, s.x) > p.eps * found.R
        move = p.geometry.raised(-found.r) if is_rounded_away else ahead - s.x
        return move / (p.geometry.norm(move) or math.inf)

    def _curvature_along(self, move: Tensor) -> float:
        """Return h's mean curvature over this move from x, or 0 if it is concave or has a kink."""
        p = self._p
        start = self._s.iterate.point
        target = feasible_points.admissible(p, start.x + move)
        if target is None or not (point := self._h(target)).finite:
            return 0.0
        line = secant(start, point)
        if line.is_v_shaped(roundoff.worst(p.eps) * abs(start.value)):
            return 0.0
        length = p.geometry.norm(line.move)
        return line.slope_change / length / length if line.slope_change > 0 and length else 0.0

    def _with_noise(self, found: Subgradient, strict: ResidualScale) -> ResidualScale:
        """Add the noise. More than the formula's is forgiven only as far as it is measured.

        A real residual of that size would leave a large error along a direction of low curvature.
        """

        def would_pass(noise: float) -> bool:
            return found.relative(strict.gradient, noise) <= self._tol

        L = self._estimate.L
        if L and found.R and would_pass(_MOST_NOISE * self._noise(found, L)):
            L = min(L, self._nearby_curvature())  # The estimate may be from a much steeper region.
        noise = self._noise(found, L)
        if would_pass(_MOST_NOISE * noise) and not would_pass(noise):
            noise = min(_MOST_NOISE * noise, noise + self._measured_noise())
        return strict._replace(noise=noise, L=L)

    def _noise(self, found: Subgradient, L: float) -> float:
        of_residuals = math.sqrt(L) * math.sqrt(abs(self._s.iterate.value))
        return self._p.eps * (L * found.R + of_residuals + found.cancelling)

    def _nearby_curvature(self) -> float:
        """Return 0 if it fades over a longer move. That is a kink, which magnifies no rounding."""
        near = self._curvature_around(short_reach(self._p))
        far = self._curvature_around(_KINK_TEST_FACTOR * short_reach(self._p))
        return 0.0 if near > 2 * far else near

    def _measured_noise(self) -> float:
        """Return the gradient's second difference over short moves. Only rounding gives it one."""
        p = self._p
        start = self._s.iterate.point
        most = 0.0
        for end in self._neighbours(short_reach(p)):
            middle = self._h(start.x.lerp(end.x, 0.5))
            if middle.finite:
                difference = (end.gradient - middle.gradient) - (middle.gradient - start.gradient)
                most = max(most, p.geometry.dual_norm(difference * (start.x != 0)))
        return most

    def _curvature_around(self, reach: float) -> float:
        """Return h's curvature over moves that, like rounding, are a fraction of each entry."""
        p = self._p
        start = self._s.iterate.point
        most = 0.0
        for point in self._neighbours(reach):
            change = p.geometry.dual_norm((point.gradient - start.gradient) * (start.x != 0))
            most = max(most, change / (p.geometry.distance(point.x, start.x) or math.inf))
        return most

    def _neighbours(self, reach: float) -> Iterator[Point]:
        """Yield up to two random points at which each entry of x has moved by this fraction."""
        x = self._s.x
        for draw in draws(x, 2, seed=0):
            target = feasible_points.nearby(self._p, x, x * draw * reach)
            if target is not None and (point := self._h(target)).finite:
                yield point
