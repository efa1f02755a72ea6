"""The search for a certificate that the problem is infeasible or unbounded.

This module proposes candidates, and `stopping/certificates.py` checks them.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ..common import roundoff
from ..common.oracle import LineSearchError, Oracle, Point
from ..constraints.system import System
from ..projection.geometry import Geometry
from ..projection.problem import Problem
from . import driver
from .state import State
from .state.iterate import Iterate
from .stopping import certificates
from .stopping.certificates import is_farkas_certificate, keeps_to_rows
from .stopping.decision import Evidence
from .stopping.feasibility import infeasibility

_STEPS_BEFORE_SEARCH = 10  # The first search waits this long, as easy problems need none.
# Another comes each time the run has grown by this factor, which bounds their share of its cost.
_SEARCH_GROWTH = 1.5
# A search ends at this fraction of the run's violation, which is then not stuck.
_TARGET_VIOLATION_FRACTION = 0.1
_SEARCH_STEPS = 100  # Each may take this many steps of its own, or a quarter of the run's.
# A ray is followed to this multiple of the largest ‖x‖ so far, since f may have a distant minimum.
_RAY_LENGTH_FACTOR = 1e10
# It is followed at least this far, as an x that is still tiny says nothing of the problem's scale.
_MIN_RAY_LENGTH = 1e20
# A ray leaves out the moves below ε to this power of the whole: 0.25% in float32, 1e-6 in float64.
_SMALL_MOVE_POWER = 0.375
_SEARCH_ERROR = 1e-10  # relative to the norm of the vector that a search returns


class UnsolvableSearch:
    """Serves one call to `solve`. It also finds out whether a feasible point exists."""

    def __init__(self, s: State, tol: float) -> None:
        self._tol = tol
        self._first = s.k - 1  # `s` is the state after the first step.
        self._k_next = self._first + _STEPS_BEFORE_SEARCH
        self._earlier = s.iterate  # at the last search
        self._nearest = s.x  # the point of least violation so far
        self._has_feasible_point = False
        self._least = math.inf  # the violation at which the last search for such a point ended
        # Whether it has one, or cannot come nearer although there is no proof that none exists.
        self.is_feasibility_settled = False

    def is_due(self, s: State) -> bool:
        return s.k >= self._k_next

    def run(self, p: Problem, h: Oracle, s: State) -> Evidence:
        earlier = self._earlier
        self._earlier = s.iterate.copy()
        self._k_next = self._first + int(_SEARCH_GROWTH * (s.k - self._first))
        steps = max(_SEARCH_STEPS, (s.k - self._first) // 4)
        end = None if s.phase.is_stochastic else _ray(p, s, earlier, steps)
        has_ray = end is not None and certificates.falls_steadily(p, h, s, end)

        conflict = None
        if not self._has_feasible_point:
            conflict = self._seek_feasible_point(p, s, earlier, steps, has_ray)
        return Evidence(conflict=conflict, has_ray=has_ray and self._has_feasible_point)

    def _seek_feasible_point(
        self, p: Problem, s: State, earlier: Iterate, steps: int, has_ray: bool
    ) -> Tensor | None:
        """Record such a point, or return the rows' parts in a proof that there is none."""
        if p.has_exact_rows:
            self._consider(p, p.v_step.nearest_feasible(self._nearest.to(s.x)).v)
        self._has_feasible_point |= not p.system.rows
        # A ray needs a feasible point to start from. A failed projection, or a violation that
        # does not fall, suggests that there is none.
        violation = p.row_scaling.violation
        conflict = None
        is_doubtful = has_ray or s.schedule.k_exact or violation(s.x) >= 0.9 * violation(earlier.x)
        if is_doubtful and not self._has_feasible_point:
            needs_point = has_ray or s.schedule.k_exact
            enough = 0.0 if needs_point else _TARGET_VIOLATION_FRACTION * violation(s.x)
            self._consider(p, _least_violation(p, self._nearest, steps, enough))
            others = _multipliers(p, s, earlier, self._nearest)
            conflict = _conflict(p, self._nearest, others, self._tol)
            before = self._least
            self._least = violation(self._nearest.to(s.x))
            self.is_feasibility_settled = self._least >= before
        if self._has_feasible_point and conflict is None:
            self.is_feasibility_settled = True
            conflict = hidden_conflict(p, self._nearest.to(s.x), self._tol)
        return conflict

    def _consider(self, p: Problem, x: Tensor) -> None:
        """Test x for feasibility. The iterate may be too large for that test to mean anything."""
        self._nearest = x
        self._has_feasible_point = infeasibility(p, x.to(p.system.lb)) <= self._tol


def hidden_conflict(p: Problem, x: Tensor, tol: float) -> Tensor | None:
    """Return the rows' parts in a proof of infeasibility, although x passes for feasible.

    Rounding A's entries makes parallel rows cross far away, where the rounding of A x also hides
    their conflict. So if that rounding exceeds the tolerance, search from the origin.
    """
    system = p.system.hard
    if not system.rows:
        return None
    origin = p.geometry.project(torch.zeros_like(x))
    data = system.lb.abs().minimum(system.ub.abs()).maximum(system.row_terms(origin))
    if not ((data > 0) & (roundoff.typical(p.eps) * system.row_terms(x) > tol * data)).any():
        return None
    return _conflict(p, _least_violation(p, origin, _SEARCH_STEPS), [], tol)


def _least_violation(p: Problem, x: Tensor, steps: int, enough: float = 0.0) -> Tensor:
    """Move x within Q towards the least violation, by running the method on its square."""
    system = p.system.widest
    W = p.row_scaling.unit_weights.to(p.system.widest.lb)
    x = x.to(system.lb)
    eps = torch.finfo(x.dtype).eps

    def h(x: Tensor) -> Point:
        violation = system.violation(system.apply(x))
        y = W * violation
        return Point(x, float(y.dot(violation)) / 2, system.adjoint(y, x))

    T = None if p.geometry.T is None else p.geometry.T.to(x)
    options = replace(p.options, adaptive=True, mu=0.0, gamma0=None, delta=None, stochastic=False)
    free = Problem(p.euclidean.geometry.sets(), System.empty(x), options, eps, T, exact=True)
    # The rows and T are scaled already, so this run needs no probes.
    s = State.at(x, x[:0], M=1.0)
    s.metric.adopt(T)
    s.metric.probed(0.0, steps)
    s.schedule.choose_v_step(exact=True)
    with contextlib.suppress(LineSearchError, FloatingPointError):  # x is still the best so far.
        while s.k < steps and s.norms.residual > roundoff.typical(eps) * s.norms.R:
            driver.step(free, h, s)
            # Stop at a certificate. Further steps could only exploit the rounding of A's entries,
            # by going very far away.
            violation = math.sqrt(2 * s.iterate.value)
            is_stationary = s.norms.residual <= certificates.cancellation_limit(system) * violation
            if violation < enough or (is_stationary and _conflict(p, s.x, [], 0.0) is not None):
                break
    return s.x


def _multipliers(p: Problem, s: State, earlier: Iterate, x: Tensor) -> Iterator[Tensor]:
    """Yield multipliers that grow along a Farkas certificate if there is one."""
    yield (s.iterate.lam - earlier.lam).to(x)
    if s.k >= p.plan.steps_before_exact:
        yield from p.v_step.projector.infeasibility_candidates(x[p.system.columns])


def _conflict(p: Problem, x: Tensor, others: Iterable[Tensor], tol: float) -> Tensor | None:
    """Return each row's part in a Farkas certificate: the violation at x, or one of the others."""
    system = p.system.widest
    own = p.row_scaling.unit_weights * system.violation(system.apply(x))
    for y in map(system.hard.admissible, itertools.chain([own], others)):
        parts = y.abs() / p.row_scaling.unit_weights.sqrt()
        size = float(parts.norm())
        # The search's error and the rounding of A give small parts to rows that are not involved.
        for least in _SEARCH_ERROR, certificates.cancellation_limit(system):
            if size and is_farkas_certificate(p, x, y * (parts > least * size) / size, tol):
                return parts
    return None


def _ray(p: Problem, s: State, earlier: Iterate, steps: int) -> Tensor | None:
    """Return a far point along x's recent path that is feasible, and where f might be lower.

    This does not call the closure. It may take `steps` steps to make the point feasible.
    """
    geometry = p.euclidean.geometry
    move = s.x - earlier.x
    length = geometry.norm(move)
    if geometry.is_bregman or not length > 0.01 * s.norms.R:
        return None
    # Drop the small moves of entries that are converging, which the ray would magnify.
    move = _without_small_entries(geometry, move, p.eps**_SMALL_MOVE_POWER)
    distance = max(_RAY_LENGTH_FACTOR * s.norms.R_max, _MIN_RAY_LENGTH)

    def is_promising(end: Tensor) -> bool:
        """Whether it is far away, and f would be lower there beyond rounding if h were linear."""
        terms = s.iterate.point.gradient * (end - s.x)
        penalty = p.penalty(end) - p.penalty(s.x)
        fall = -float(terms.sum()) - penalty
        noise = roundoff.worst(p.eps) * float(terms.abs().sum())
        return fall > noise and distance / 2 < geometry.distance(end, s.x) < torch.inf

    end = geometry.project(s.x + move / length * distance)
    if is_promising(end) and not keeps_to_rows(p, s, end) and _is_straight(s, earlier, move):
        # Moves of the size of the search's own error are really zero.
        move = (_least_violation(p, end, steps) - s.x).to(s.x)
        end = s.x + _without_small_entries(geometry, move, _SEARCH_ERROR)
    return end if is_promising(end) and keeps_to_rows(p, s, end) else None


def _is_straight(s: State, earlier: Iterate, move: Tensor) -> bool:
    """Whether h's slope along the move has not faded, as it does on the way to a minimum."""
    if earlier.gradient is None:
        return True
    before = float(earlier.gradient @ move)
    now = float(s.iterate.point.gradient @ move)
    return now - before <= abs(before) / 2


def _without_small_entries(geometry: Geometry, move: Tensor, fraction: float) -> Tensor:
    """Return the move with zeros for its entries below this fraction of its norm."""
    unit = move / (geometry.norm(move) or 1.0)
    return move.masked_fill(unit * geometry.lowered(unit) < fraction * fraction, 0.0)
