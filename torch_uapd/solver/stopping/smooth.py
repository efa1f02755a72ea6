"""Measures the `Residuals` of a point from one linear minorant of h, and probes around it."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...common.oracle import Oracle, Point
from ...common.randomness import draws
from ...projection import feasible_points
from ...projection.problem import Problem
from ..line_search.secant import secant
from ..phases.quasi_newton import bfgs
from ..phases.quasi_newton.phase import QuasiNewton
from ..scaling import probes
from ..scaling.metric import SIGNAL, CurvatureEstimate
from ..state import State
from .decision import Residuals
from .feasibility import infeasibility
from .stationarity import (
    OBJECTIVES,
    ROUNDINGS,
    Minorant,
    Subgradient,
    cancelling_fraction,
    subgradient,
    typical_size,
)

_NOISE = 16  # A gradient is a long sum: it errs as if x were off by this many roundings.
ACROSS_KINKS = 0.4  # the fraction of x over which the slopes at a kink are compared
_KINKS = 30  # The jumps of all of h's kinks count as at most this multiple of those at x.
_NEGLIGIBLE = 0.1  # A term has had its effect once r is below this fraction of its gradient.


class ResidualScale(NamedTuple):
    """What the subgradient r is compared with."""

    size: float  # of x
    gradient: float  # the residual that an error of that size would cause
    noise: float = 0.0  # the residual that rounding causes, if it is forgiven
    L: float = 0.0  # the curvature that this noise was computed with


class SmoothTest:
    """Tests the iterate of a state, in the metric that has been estimated around it."""

    def __init__(
        self, p: Problem, h: Oracle, s: State, estimate: CurvatureEstimate, tol: float
    ) -> None:
        self._steps, self._p = p, p.euclidean.in_metric(estimate.T)
        self._h, self._s, self._estimate, self._tol = h, s, estimate, tol

    @property
    def problem(self) -> Problem:
        """The problem in the test's metric."""
        return self._p

    def at_iterate(
        self, minorant: Minorant, is_idle: bool
    ) -> tuple[Residuals, ResidualScale] | None:
        """Return the iterate's residuals and their scale, or None if they cannot be measured.

        Rounding is forgiven only once the run is idle: an ill-conditioned h could hide an error
        below it, which more steps would still find.
        """
        now = self._s.iterate
        if (found := self._subgradient(now.point, minorant, now.lam_mean)) is None:
            return None
        scale = self._scale(found, minorant, is_idle)
        return self._residuals(now.point, minorant, found, scale), scale

    def at(
        self, point: Point, minorant: Minorant, lam: Tensor, scale: ResidualScale
    ) -> Residuals | None:
        """Return the residuals of a point beside the iterate, on the iterate's scale."""
        found = self._subgradient(point, minorant, lam)
        return None if found is None else self._residuals(point, minorant, found, scale)

    def _subgradient(self, point: Point, minorant: Minorant, lam: Tensor) -> Subgradient | None:
        if (found := subgradient(self._p, point, minorant, lam, self._estimate.L)) is None:
            return None
        # An entry with no gradient and no curvature may be huge on a plateau. Leave it out of ‖x‖.
        matters = (found.terms > 0) | (self._estimate.response > 0)
        return found._replace(R=self._p.geometry.norm(point.x * matters) or found.R)

    def _residuals(
        self, point: Point, minorant: Minorant, found: Subgradient, scale: ResidualScale
    ) -> Residuals:
        """The parts that call the closure are skipped for a point that has already failed."""
        size, gradient, noise, L = scale
        underflows = noise and found.norm <= math.sqrt(self._estimate.L) * math.sqrt(self._p.tiny)
        stationarity = (found._replace(norm=0.0) if underflows else found).relative(gradient, noise)
        passes = stationarity <= self._tol and bool(
            underflows or self._is_each_term_stationary(point, minorant, found, size)
        )
        return Residuals(
            point,
            found.lam,
            infeasibility(self._steps, point.x),
            stationarity,
            is_each_entry_stationary=passes,
            gap=found.gap(size),
            R=found.R,
            is_resolved=passes and (not noise or self._is_resolved(point, found, L)),
        )

    def _is_resolved(self, point: Point, found: Subgradient, L: float) -> bool:
        """Whether the dtype can resolve h's least curvature, or h is zero to within rounding."""
        eps, least, R = self._p.eps, self._s.metric.least_curvature, found.R
        if least > eps * L or found.norm <= _NEGLIGIBLE * least * R or not point.value:
            return True
        if abs(point.value) > L * (ROUNDINGS * eps * R) * (ROUNDINGS * eps * R):
            return False
        # If large entries cancel, even a poor fit is within rounding. A good one is far below
        # h(x/2).
        half = feasible_points.towards(self._p, point.x, point.x / 2)
        return half is None or not self._tol * self._h(half).value < abs(point.value)

    def _is_each_term_stationary(
        self, point: Point, minorant: Minorant, found: Subgradient, size: float
    ) -> bool:
        """Test each entry, and the prox terms. Beside a stiff h, the norm of r would miss them."""
        if not self._is_each_entry_near(point, minorant, found, size):
            return False
        penalty, R = abs(self._p.geometry.value(point.x)), found.R
        is_visible = penalty > self._p.eps * (abs(point.value) + self._estimate.L * R * R)
        return not (is_visible and found.gap(R) > _NEGLIGIBLE * penalty)

    def _is_each_entry_near(
        self, point: Point, minorant: Minorant, found: Subgradient, size: float
    ) -> bool:
        """Whether a move within the tolerance changes each entry's gradient by its residual."""
        p, r, slope, response = self._p, found.r, minorant.gradient, self._estimate.response
        unopposed = (r - slope).abs() < 0.01 * slope.abs()
        # The probes have already shown it for the other entries.
        doubtful = torch.where(
            response > 0, r.abs() > SIGNAL * response + 0.01 * found.terms, unopposed
        )
        if not doubtful.any():
            return True
        move = p.geometry.raised(doubtful.to(r)).sqrt_().copysign_(point.x)
        target = feasible_points.nearby(p, point.x, move * (max(self._tol, _short_reach(p)) * size))
        if target is None or not (moved := self._h(target)).finite:
            return False
        return bool(((moved.gradient - point.gradient).abs() >= r.abs() * doubtful).all())

    def _scale(self, found: Subgradient, minorant: Minorant, is_idle: bool) -> ResidualScale:
        """Add up the scale's terms, but only until x passes or clearly cannot."""
        s, L, tol = self._s, self._estimate.L, self._tol
        size = typical_size(self._p, s.x, self._estimate.response > 0) or found.R
        size = max(size, tol**0.5 * found.R)  # Most entries may be converging to zero.
        gradient = cancelling_fraction(self._steps, s) * found.cancelling
        if found.relative(gradient) <= tol:
            return ResidualScale(size, gradient)
        if minorant.error:
            most = OBJECTIVES * abs(self._p.objective(s.iterate.point)) / (size or math.inf)
            gradient += min(self._jump() * size, most)
        elif found.relative(gradient + min(10 * L, s.metric.least_curvature) * size) <= tol:
            gradient += min(self._curvature_ahead(found, size), s.metric.least_curvature) * size
        # In a metric that does not fit, the rounding of one entry would excuse all the others.
        if is_idle and self._estimate.fits and found.relative(gradient) > tol:
            return self._with_rounding(found, ResidualScale(size, gradient))
        return ResidualScale(size, gradient)

    def _curvature_ahead(self, found: Subgradient, size: float) -> float:
        """Return h's curvature along the next step, which is where the remaining error lies.

        It is measured over a long and a short move. A kink or a pole at x inflates the second,
        and a curving valley the first, so it counts only as far as they agree.
        """
        p, s, ahead, move = self._p, self._s, found.v, self._p.geometry.raised(-found.r)
        if QuasiNewton.is_possible(self._steps, s) and s.history.moves is not None:
            ahead = bfgs.propose(self._steps, s).proposal.v
        if p.geometry.distance(ahead, s.x) > p.eps * found.R:
            move = ahead - s.x
        move = move / (p.geometry.norm(move) or math.inf)
        long = self._curvature_along(move * (max(probes.REACH, self._tol**0.5) * size))
        has_margin = found.relative(min(long, s.metric.least_curvature) * size) <= self._tol**1.25
        if not long or has_margin:
            return long  # The short move would make no difference.
        short = self._curvature_along(move * (_short_reach(p) * size))
        return short and min(short, long * (long / short))

    def _curvature_along(self, move: Tensor) -> float:
        """Return h's mean curvature over this move from x, or 0 if it is concave or has a kink."""
        p, start = self._p, self._s.iterate.point
        target = feasible_points.admissible(p, start.x + move)
        if target is None or not (point := self._h(target)).finite:
            return 0.0
        line = secant(start, point)
        if line.is_v_shaped(2 * ROUNDINGS * p.eps * abs(start.value)):
            return 0.0
        length = p.geometry.norm(line.move)
        return line.slope_change / length / length if line.slope_change > 0 and length else 0.0

    def _jump(self) -> float:
        """Return how far h's slopes differ across the kinks at x, for a move of ‖x‖ = 1.

        A smooth h has none, however stiff it is: its curvature is the same over a longer move.
        """
        near = max(self._tol, _short_reach(self._p))
        if not (jump := max(0.0, self._response(near) - 2 * self._response(16 * near)) * near):
            return 0.0
        return min(_KINKS * jump, self._response(ACROSS_KINKS) * ACROSS_KINKS)

    def _with_rounding(self, found: Subgradient, strict: ResidualScale) -> ResidualScale:
        """Add the error of h's gradient, from the rounding of x and of h's own terms."""
        p, value, L = self._p, self._s.iterate.value, self._estimate.L

        def noise(L: float) -> float:
            terms = L * found.R + math.sqrt(L) * math.sqrt(abs(value))
            return _NOISE * p.eps * (terms + found.cancelling)

        if L and found.R and found.relative(strict.gradient, noise(L)) <= self._tol:
            # The longer probes may have reached a much steeper region.
            # At a kink the gradient jumps, which is no curvature and magnifies no rounding.
            L = 0.0 if self._jump() else min(L, self._response(_short_reach(p)))
        return strict._replace(noise=noise(L), L=L)

    def _response(self, reach: float) -> float:
        """Return h's curvature over moves that, like rounding, are a fraction of each entry."""
        p, start, most = self._p, self._s.iterate.point, 0.0
        for draw in draws(start.x, 2, seed=0):
            target = feasible_points.nearby(p, start.x, start.x * draw * reach)
            if target is not None and (point := self._h(target)).finite:
                change = p.geometry.dual_norm((point.gradient - start.gradient) * (start.x != 0))
                most = max(most, change / (p.geometry.distance(target, start.x) or math.inf))
        return most


def _short_reach(p: Problem) -> float:
    return max(1e-6, min(p.eps**0.5, probes.REACH))
