"""Measures the `Residuals` of a point from h's gradient there, and probes around it."""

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
from ..scaling import probes
from ..scaling.metric import SIGNAL, CurvatureEstimate
from ..state import State
from .decision import Doubt, Residuals
from .feasibility import infeasibility
from .stationarity import Subgradient, cancelling_fraction, subgradient, typical_size

_NOISE = 16  # A gradient is a long sum: it may err as if x were off by this many roundings.
_NEGLIGIBLE = 0.1  # A term has had its effect once r is below this fraction of its gradient.


class ResidualScale(NamedTuple):
    """What the subgradient r is compared with."""

    size: float  # of x
    gradient: float  # the residual that an error of that size would cause
    noise: float = 0.0  # the residual that rounding causes, if it is forgiven
    L: float = 0.0  # the curvature that this noise was computed with


class SmoothTest:
    """Tests a state's iterate, and then points beside it, in the metric estimated around it."""

    def __init__(
        self, p: Problem, h: Oracle, s: State, estimate: CurvatureEstimate, tol: float
    ) -> None:
        self._steps = p
        self._p = p.euclidean.in_metric(estimate.T)
        self._h = h
        self._s = s
        self._estimate = estimate
        self._tol = tol
        self.scale: ResidualScale | None = None  # The iterate sets it, for the other points too.

    def measure(self, point: Point, lam: Tensor, is_idle: bool) -> Residuals | None:
        """Return None if that fails. A point that is already rejected gets no further probes."""
        found = subgradient(self._p, point, lam, self._estimate.L, is_idle)
        if found is None:
            return None
        # An entry with no gradient and no curvature may be huge on a plateau. Leave it out of ‖x‖.
        matters = (found.terms > 0) | (self._estimate.response > 0)
        found = found._replace(R=self._p.geometry.norm(point.x * matters) or found.R)
        scale = self.scale = self.scale or self._find_scale(found, is_idle)
        if scale.noise and found.norm <= math.sqrt(self._estimate.L) * math.sqrt(self._p.tiny):
            found = found._replace(r=0 * found.r, norm=0.0)  # The fall that is left underflows.
        stationarity = found.relative(scale.gradient, scale.noise)
        is_ignored, is_hidden = self._penalty_status(point, found)
        passes = stationarity <= self._tol and (not is_ignored or (is_hidden and is_idle))
        passes = passes and self._is_each_entry_near(point, found, scale.size)
        doubt = self._doubt(point, found, scale, is_ignored) if passes else None
        return Residuals(
            point,
            found.lam,
            infeasibility=infeasibility(self._steps, point.x, found.lam),
            stationarity=stationarity,
            is_each_entry_stationary=passes and (is_idle or not doubt),
            gap=found.gap(scale.size),
            R=found.R,
            doubt=doubt,
        )

    def _doubt(
        self, point: Point, found: Subgradient, scale: ResidualScale, is_penalty_ignored: bool
    ) -> Doubt | None:
        if is_penalty_ignored:
            return Doubt.HIDDEN_PENALTY
        if scale.noise and not self._is_resolved(point, found, scale.L):
            return Doubt.LOW_CURVATURE
        return Doubt.MAY_RUN_AWAY if self._may_run_away(point, found) else None

    def _may_run_away(self, point: Point, found: Subgradient) -> bool:
        """Whether the residual could hide a slope along x that matters beside f.

        Far out in a valley that falls without end, the walls give both the residual and the
        curvature, so x looks near a minimum. Beside a true one, f rises towards the origin by far
        more than the residual explains, or the residual is negligible beside f.
        """
        p = self._p
        L = self._estimate.L
        f = p.objective(point)
        if not L or 0 <= f <= self._rise_by_rounding(L, found.R):
            return False  # There are no walls, or f has come down to zero and no further.

        def explained(move: Tensor) -> float:
            return found.norm * p.geometry.norm(move) + found.rounding(move, p.eps)

        if explained(point.x) <= self._tol**0.5 * abs(f):
            return False
        half = feasible_points.towards(p, point.x, point.x / 2)
        if half is None:
            return False
        if p.geometry.distance(half, point.x) <= _NEGLIGIBLE * found.R:
            return False  # The constraints keep x from the origin.
        return explained(half - point.x) > _NEGLIGIBLE * (p.objective(self._h(half)) - f)

    def _is_resolved(self, point: Point, found: Subgradient, L: float) -> bool:
        """Whether h's least curvature keeps the error within √tol of x, or h is all rounding."""
        least = self._s.metric.least_curvature
        if least == math.inf or found.norm <= self._tol**0.5 * least * found.R or not point.value:
            return True
        if abs(point.value) > self._rise_by_rounding(L, found.R):
            return False
        # If large entries cancel, poor fits are within rounding. Good ones are far below h(x/2).
        half = feasible_points.towards(self._p, point.x, point.x / 2)
        return half is None or not self._tol * self._h(half).value < abs(point.value)

    def _rise_by_rounding(self, L: float, R: float) -> float:
        """Return how far the rounding of x can leave h above its minimum."""
        error = roundoff.typical(self._p.eps) * R
        return L * error * error

    def _penalty_status(self, point: Point, found: Subgradient) -> tuple[bool, bool]:
        """Return whether the penalty may yet move x, and whether h's rounding hides that."""
        penalty = abs(self._p.geometry.value(point.x))
        R = found.R
        is_hidden = penalty <= self._p.eps * (abs(point.value) + self._estimate.L * R * R)
        # A hidden one does not matter if h's curvature clearly fixes x. At an exact fit it may not.
        allowed = _NEGLIGIBLE * self._tol * self._s.metric.least_curvature * R
        is_needless = is_hidden and penalty < abs(point.value) and found.norm <= allowed < math.inf
        return 0 < _NEGLIGIBLE * penalty < found.gap(R) and not is_needless, is_hidden

    def _is_each_entry_near(self, point: Point, found: Subgradient, size: float) -> bool:
        """Whether a move within the tolerance changes each entry's gradient by its residual."""
        p = self._p
        r = found.r
        response = self._estimate.response
        # The probes have shown it for the others, or their r is an error of the multipliers alone.
        doubtful = r.abs() > SIGNAL * response + 0.01 * found.terms
        doubtful &= (response > 0) | (point.gradient != 0)
        if not doubtful.any():
            return True
        move = p.geometry.raised(doubtful.to(r)).sqrt_().copysign_(point.x)
        target = feasible_points.nearby(p, point.x, move * (max(self._tol, _short_reach(p)) * size))
        if target is None or not (moved := self._h(target)).finite:
            return False
        return bool(((moved.gradient - point.gradient).abs() >= r.abs() * doubtful).all())

    def _find_scale(self, found: Subgradient, is_idle: bool) -> ResidualScale:
        """Add up the scale's terms, but only until x passes or clearly cannot."""
        s = self._s
        L = self._estimate.L
        tol = self._tol
        size = typical_size(self._p, s.x, self._estimate.response > 0) or found.R
        size = max(size, tol**0.5 * found.R)  # Most entries may be converging to zero.
        gradient = cancelling_fraction(self._steps, s) * found.cancelling
        if found.relative(gradient) > tol >= found.relative(gradient + 10 * L * size):
            gradient += self._curvature_ahead(found, size) * size
        strict = ResidualScale(size, gradient)
        # Forgive rounding only once the run is idle, as more steps could still find an error below
        # it. In a metric that does not fit, the rounding of one entry would excuse all the others.
        if is_idle and self._estimate.fits and found.relative(gradient) > tol:
            return self._with_rounding(found, strict)
        return strict

    def _curvature_ahead(self, found: Subgradient, size: float) -> float:
        """Return h's curvature along the next step, which is where the remaining error lies.

        It is measured over a long and a short move. A kink or a pole at x inflates the second,
        and a curving valley the first, so it counts only as far as they agree.
        """
        p = self._p
        s = self._s
        ahead = found.v
        move = self._p.geometry.raised(-found.r)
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

    def _with_rounding(self, found: Subgradient, strict: ResidualScale) -> ResidualScale:
        """Add the error of h's gradient, from the rounding of x and of h's own terms.

        One rounding of each is certain. More is forgiven only as far as it is measured, because
        a real residual of that size leaves a large error along a direction of low curvature.
        """
        p = self._p
        value = self._s.iterate.value
        L = self._estimate.L

        def one_rounding(L: float) -> float:
            return p.eps * (L * found.R + math.sqrt(L) * math.sqrt(abs(value)) + found.cancelling)

        def would_pass(noise: float) -> bool:
            return found.relative(strict.gradient, noise) <= self._tol

        if L and found.R and would_pass(_NOISE * one_rounding(L)):
            # The longer probes may have reached a much steeper region, so measure again. A response
            # that fades over a longer move is the jump at a kink, which magnifies no rounding.
            near, far = (self._response(k * _short_reach(p)) for k in (1, 16))
            L = 0.0 if near > 2 * far else min(L, near)
        noise = one_rounding(L)
        if would_pass(_NOISE * noise) and not would_pass(noise):
            noise = min(_NOISE * noise, noise + self._scatter())
        return strict._replace(noise=noise, L=L)

    def _scatter(self) -> float:
        """Return the gradient's second difference over short moves. Only rounding gives it one."""
        p = self._p
        start = self._s.iterate.point
        most = 0.0
        for end in self._neighbours(_short_reach(p)):
            middle = self._h(start.x.lerp(end.x, 0.5))
            if middle.finite:
                difference = (end.gradient - middle.gradient) - (middle.gradient - start.gradient)
                most = max(most, p.geometry.dual_norm(difference * (start.x != 0)))
        return most

    def _response(self, reach: float) -> float:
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


def _short_reach(p: Problem) -> float:
    return max(1e-6, min(roundoff.forward_step(p.eps), probes.REACH))
