"""Points with exact zeros in place of the iterate's tiny entries."""

from __future__ import annotations

import torch
from torch import Tensor

from ...common import roundoff
from ...common.oracle import Oracle, Point
from ...projection.problem import Problem
from ..scaling.metric import CurvatureEstimate
from ..state import State
from ..state.scales import MEASURE_EVERY
from ..state.tangents import Tangents
from ..stopping.decision import Residuals
from ..stopping.feasibility import infeasibility_gain, is_feasible
from ..stopping.smooth import SmoothTest

_SHRUNK = 0.1  # Each time ‖x‖ has shrunk by this factor, the solution may be zero.


class VanishingEntries:
    """Finds the entries that converge to zero, which no relative test could ever accept."""

    def __init__(self, s: State, tol: float) -> None:
        self._tol = tol
        self._largest = s.x.abs()  # that each entry has been
        self._next_fraction = _SHRUNK  # of the largest ‖x‖, at which zero is tried next

    def observe(self, s: State) -> None:
        if s.k % MEASURE_EVERY == 0:
            self._largest = self._largest.maximum(s.x.abs())

    def has_shrunk(self, s: State) -> bool:
        return self._next_fraction * s.norms.R_max > s.norms.R

    def zeroed(self, p: Problem, h: Oracle, s: State) -> Point | None:
        """Return zero, or x with zeros for the entries that have shrunk, if it is as good as x."""
        norms = s.norms
        now = s.iterate
        f = p.objective(s.iterate.point)
        candidates = torch.zeros_like(now.x), now.x * (now.x.abs() > self._tol**0.5 * self._largest)
        if self.has_shrunk(s):
            self._next_fraction = _SHRUNK * norms.R / norms.R_max
        noise = roundoff.typical(p.eps) * (abs(f) + norms.G * norms.R)
        level = f + infeasibility_gain(p, now.x, now.lam_mean) + noise
        for x in candidates:
            is_new = not x.equal(now.x) and p.geometry.project(x).equal(x)
            if is_new and is_feasible(p, x, p.eps) and p.objective(point := h(x)) <= level:
                return point
        return None


def polished_residuals(
    p: Problem, h: Oracle, s: State, estimate: CurvatureEstimate, tol: float, is_idle: bool
) -> Residuals | None:
    """Return the residuals of a point that passes the smooth test, if there is one.

    The iterate is a mean, with no exact zeros. So a proximal step from it is preferred.
    """
    now = s.iterate
    test = SmoothTest(p, h, s, estimate, tol)
    here = test.measure(now.point, now.lam_mean, is_idle)
    if not here or not here.are_within(tol):
        return None
    if not (p.has_penalty and p.options.adaptive):
        return here
    assert test.scale is not None
    p_test = p.euclidean.in_metric(estimate.T)
    size = test.scale.size
    penalty = p_test.penalty(now.x)
    noise = roundoff.typical(p.eps) * (abs(now.value) + abs(penalty) + estimate.L * size * size)
    highest = now.value + penalty + here.gap + noise + tol / 10 * abs(penalty)
    v = _proximal_step(p, s, now.point.gradient, here.lam)
    snapped = _snapped(p_test, v, tol / 100 * size)
    for x in (v,) if snapped.equal(v) else (snapped, v):
        if now.is_v_step and (x == 0).equal(now.x == 0):
            return here
        # An entry that is negligible in the metric need not be so in a row that held exactly.
        allowed = tol / 10 if p.exact and x is not v else tol
        if not (is_feasible(p_test, x, allowed) and (point := h(x)).finite):
            continue
        if p_test.objective(point) > highest + infeasibility_gain(p_test, now.x, here.lam):
            continue
        there = test.measure(point, here.lam, is_idle)
        if there and there.are_within(tol):
            return there
    # The proximal step has failed the test. Accept x once more steps would not help.
    return here if is_idle or here.stationarity <= tol / 100 else None


def with_exact_zeros(p: Problem, h: Oracle, s: State, mean: Tangents, tol: float) -> State:
    """Return the state after a proximal step along this mean tangent, if there are prox terms."""
    if not (p.geometry.terms and p.options.adaptive):
        return s
    there = s.copy()
    v = _proximal_step(p, s, mean.slopes[0], s.iterate.lam_mean)
    if is_feasible(p, v, tol) and (point := h(v)).finite:
        there.iterate.move_to(point, is_v_step=True)
    return there


def _proximal_step(p: Problem, s: State, slope: Tensor, lam: Tensor) -> Tensor:
    p = p.euclidean
    # A step beyond 1/L would magnify the residual.
    tau = 1 / max(s.metric.L, s.phase.inverse_step(s))
    return p.v_step.take(p.geometry.mirror(s.x), slope, lam, tau).v


def _snapped(p: Problem, v: Tensor, negligible: float) -> Tensor:
    """Return v with zeros for the negligible entries of its entrywise prox terms."""
    snapped = v.clone()
    is_tiny = v * p.geometry.lowered(v) <= negligible * negligible
    for term in p.geometry.terms:
        if term.prox._is_entrywise:
            entries = term.of(v).masked_fill(term.of(is_tiny), 0.0)
            snapped[term.span] = term.prox.prox(entries, 0.0).reshape(-1)
    return snapped
