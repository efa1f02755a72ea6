"""Measures how near a point x is to a minimum of f = h + g, for a smooth loss h and prox terms g.

`stationarity.subgradient` gives the residual r of the optimality conditions, and a slack from
complementarity. With the scale and the noise from `residual_scale`, and R = ‖x‖,

    stationarity = (‖r‖ + slack/R − noise) / scale

estimates the distance to the solution, relative to the size of x. The value of f sets no scale, so
a constant in the loss changes only what rounding allows. x passes if

1. the stationarity is at most `tol`,
2. g has had its effect on x, although it may be far smaller than h, and
3. each entry of r is small too, since a norm can hide one.

Passing proves nothing in three cases, which are each a `Doubt`:

    HIDDEN_PENALTY   g is below h's rounding, so 2 can never be shown
    LOW_CURVATURE    x passes only by the noise, which could hide a long way along a flat direction
    MAY_RUN_AWAY     x may be far out in a valley that falls without end

A run is idle once f has stopped falling by more than its rounding. Until then a doubt makes x fail,
and the steps go on. After that the doubt is reported, and `decision` makes the verdict.
"""

from __future__ import annotations

import math

from torch import Tensor

from ...common import roundoff
from ...common.oracle import Oracle, Point
from ...projection import feasible_points
from ...projection.problem import Problem
from ..scaling.metric import SIGNAL, CurvatureEstimate
from ..state import State
from .decision import Doubt, Residuals
from .feasibility import infeasibility
from .residual_scale import ResidualScale, ScaleFinder, short_reach
from .stationarity import Subgradient, subgradient

_NEGLIGIBLE = 0.1  # One quantity is negligible beside another below this fraction of it.
_CANCELLED = 0.01  # An entry of r is small if the terms that it adds up cancel to this fraction.


class SmoothTest:
    """Tests a state's iterate, and then points beside it.

    `estimate` comes from probes around the iterate: a diagonal metric T for all the norms here, h's
    largest curvature L in it, and the `response` of each entry of the gradient to the probes.
    """

    def __init__(
        self, p: Problem, h: Oracle, s: State, estimate: CurvatureEstimate, tol: float
    ) -> None:
        self._p_of_steps = p
        self._p = p.euclidean.in_metric(estimate.T)
        self._h = h
        self._estimate = estimate
        self._least_curvature = s.metric.least_curvature  # along the recent steps, or inf
        self._tol = tol
        self._finder = ScaleFinder(p, h, s, estimate, tol)
        self.scale: ResidualScale | None = None  # The iterate sets it, for the other points too.

    def measure(self, point: Point, lam: Tensor, is_idle: bool) -> Residuals | None:
        """`lam` is a guess of the multipliers. Return None if r cannot be found."""
        found = self._subgradient(point, lam, is_idle)
        if found is None:
            return None
        self.scale = scale = self.scale or self._finder.find(found, is_idle)
        measured = found
        if scale.noise and found.norm <= math.sqrt(self._estimate.L) * math.sqrt(self._p.tiny):
            found = found._replace(r=0 * found.r, norm=0.0)  # The fall of ‖r‖²/L would underflow.
        stationarity = found.relative(scale.gradient, scale.noise)

        # The later conditions may call h, so each is tested only if the earlier ones hold.
        is_pending = self._is_penalty_pending(point, found)
        should_wait = is_pending and not (is_idle and self._is_penalty_hidden(point, found))
        passes = stationarity <= self._tol and not should_wait
        passes = passes and self._is_each_entry_near(point, found, scale.size)
        doubt = self._doubt(point, found, measured, scale, is_pending) if passes else None
        # `is_each_entry_stationary` carries conditions 2 and 3, and a doubt before the run is idle.
        return Residuals(
            point,
            found.lam,
            infeasibility=infeasibility(self._p_of_steps, point.x, found.lam),
            stationarity=stationarity,
            is_each_entry_stationary=passes and (is_idle or not doubt),
            gap=found.gap(scale.size),
            R=found.R,
            doubt=doubt,
        )

    def _subgradient(self, point: Point, lam: Tensor, is_idle: bool) -> Subgradient | None:
        found = subgradient(self._p, point, lam, self._estimate.L, is_long=is_idle)
        if found is None:
            return None
        # An entry with no gradient and no curvature may be huge on a plateau. Leave it out of R.
        matters = (found.terms > 0) | (self._estimate.response > 0)
        return found._replace(R=self._p.geometry.norm(point.x * matters) or found.R)

    # Condition 2

    def _is_penalty_pending(self, point: Point, found: Subgradient) -> bool:
        """Whether g may yet move x: the fall ‖r‖·R + slack is not negligible beside g(x)."""
        penalty = abs(self._p.geometry.value(point.x))
        if not 0 < _NEGLIGIBLE * penalty < found.gap(found.R):
            return False
        # A hidden g does not matter if h's curvature clearly fixes x. At an exact fit, where h is
        # no larger than g, h may have many minima, among which g chooses.
        allowed = _NEGLIGIBLE * self._tol * self._least_curvature * found.R
        is_fixed_by_loss = penalty < abs(point.value) and found.norm <= allowed < math.inf
        return not (is_fixed_by_loss and self._is_penalty_hidden(point, found))

    def _is_penalty_hidden(self, point: Point, found: Subgradient) -> bool:
        """Whether g(x) is below the rounding of h and of the terms that cancel in h."""
        terms = abs(point.value) + self._estimate.L * found.R * found.R
        return abs(self._p.geometry.value(point.x)) <= self._p.eps * terms

    # Condition 3

    def _is_each_entry_near(self, point: Point, found: Subgradient, size: float) -> bool:
        """Whether a move within the tolerance changes each entry's gradient by its residual."""
        p = self._p
        r = found.r
        response = self._estimate.response
        # The probes have shown it already for an entry whose r is within a few responses.
        doubtful = r.abs() > SIGNAL * response + _CANCELLED * found.terms
        # If h does not depend on an entry, its r is an error of the multipliers alone.
        doubtful &= (response > 0) | (point.gradient != 0)
        if not doubtful.any():
            return True
        outwards = p.geometry.raised(doubtful.to(r)).sqrt_().copysign_(point.x)  # √T in each
        length = max(self._tol, short_reach(p)) * size
        target = feasible_points.nearby(p, point.x, outwards * length)
        if target is None or not (moved := self._h(target)).finite:
            return False
        return bool(((moved.gradient - point.gradient).abs() >= r.abs() * doubtful).all())

    # The doubts

    def _doubt(
        self,
        point: Point,
        found: Subgradient,
        measured: Subgradient,
        scale: ResidualScale,
        is_penalty_pending: bool,
    ) -> Doubt | None:
        """`measured` keeps an r that is too small to square, which still matters if x is huge."""
        if is_penalty_pending:
            return Doubt.HIDDEN_PENALTY
        if scale.noise and self._may_hide_a_long_way(point, found, scale.L):
            return Doubt.LOW_CURVATURE
        return Doubt.MAY_RUN_AWAY if self._may_run_away(point, measured) else None

    def _may_hide_a_long_way(self, point: Point, found: Subgradient, L: float) -> bool:
        """Whether ‖r‖ over the least curvature exceeds √tol of R, and the fit is not exact."""
        least = self._least_curvature
        if least == math.inf or found.norm <= self._tol**0.5 * least * found.R:
            return False
        return not self._is_exact_fit(point, found, L)

    def _is_exact_fit(self, point: Point, found: Subgradient, L: float) -> bool:
        """Whether h is zero, or no more than the rounding of x explains."""
        if not point.value:
            return True
        if abs(point.value) > self._rise_by_rounding(L, found.R):
            return False
        # If large entries cancel, poor fits are within rounding. Good ones are far below h(x/2).
        half = feasible_points.towards(self._p, point.x, point.x / 2)
        return half is None or not self._tol * self._h(half).value < abs(point.value)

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

    def _rise_by_rounding(self, L: float, R: float) -> float:
        """Return how far the rounding of x can leave h above its minimum."""
        error = roundoff.typical(self._p.eps) * R
        return L * error * error
