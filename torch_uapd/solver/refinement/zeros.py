"""Points with exact zeros in place of the iterate's tiny entries."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from ...common.oracle import Oracle, Point
from ...projection.geometry import Geometry
from ...projection.problem import Problem
from ..scaling.metric import CurvatureEstimate
from ..scaling.norms import MEASURE_EVERY
from ..state import State
from ..stopping.decision import Residuals
from ..stopping.feasibility import infeasibility_gain, is_feasible
from ..stopping.smooth import ResidualScale, SmoothTest
from ..stopping.stationarity import ROUNDINGS, Minorant, minorants

_SHRUNK = 0.1  # Each time ‖x‖ has shrunk by this factor, the solution may be zero.


class VanishingEntries:
    """Finds the entries that converge to zero, which no relative test could ever accept."""

    def __init__(self, s: State, tol: float) -> None:
        self._tol, self._first = tol, s.k
        self._largest = s.x.abs()  # that each entry has been
        self._next_fraction = _SHRUNK  # of the largest ‖x‖, at which zero is tried next

    def observe(self, s: State) -> None:
        if s.k == self._first + 1:  # Before a step, the ranks may hold different parameters.
            self._largest = s.x.abs()
        elif s.k % MEASURE_EVERY == 0:
            self._largest = self._largest.maximum(s.x.abs())

    def has_shrunk(self, s: State) -> bool:
        return self._next_fraction * s.norms.R_max > s.norms.R

    def zeroed(self, p: Problem, h: Oracle, s: State) -> Point | None:
        """Return zero, or x with zeros for the entries that have shrunk, if it is as good as x."""
        norms, now, f = s.norms, s.iterate, p.objective(s.iterate.point)
        candidates = torch.zeros_like(now.x), now.x * (now.x.abs() > self._tol**0.5 * self._largest)
        if self.has_shrunk(s):
            self._next_fraction = _SHRUNK * norms.R / norms.R_max
        noise = ROUNDINGS * p.eps * (abs(f) + norms.G * norms.R)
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
    test = SmoothTest(p, h, s, estimate, tol)

    def polished(minorant: Minorant, here: Residuals, scale: ResidualScale) -> Residuals | None:
        p_test, now, size = test.problem, s.iterate, scale.size
        penalty = p_test.penalty(now.x)
        noise = ROUNDINGS * p.eps * (abs(now.value) + abs(penalty) + estimate.L * size * size)
        highest = now.value + penalty + here.gap + noise + tol / 10 * abs(penalty)
        for x in _proximal_steps(p, s, minorant, here.lam, p_test.geometry, tol / 100 * size):
            if now.is_v_step and (x == 0).equal(now.x == 0):
                return here
            if not (is_feasible(p_test, x, tol) and (point := h(x)).finite):
                continue
            if p_test.objective(point) > highest + infeasibility_gain(p_test, now.x, here.lam):
                continue
            below = now.value - minorant.error + float(minorant.gradient @ (x - now.x))
            moved = Minorant(minorant.gradient, abs(point.value - below))
            for other in Minorant(point.gradient, 0.0), moved:
                if (there := test.at(point, other, here.lam, scale)) and there.are_within(tol):
                    return there
        return None

    for minorant in minorants(s):
        if (found := test.at_iterate(minorant, is_idle)) is None or not found[0].are_within(tol):
            continue
        here = found[0]
        if not (p.has_penalty and p.options.adaptive):
            return here
        if there := polished(minorant, *found):
            return there
        # At a kink the proximal step is worse than x. Accept x once more steps would not help.
        if is_idle or here.stationarity <= tol / 100:
            return here
    return None


def _proximal_steps(
    p: Problem, s: State, minorant: Minorant, lam: Tensor, metric: Geometry, negligible: float
) -> Iterator[Tensor]:
    """Yield a proximal step from x, but first with zeros for its negligible entries."""
    p, step_sizes = p.euclidean, s.step_sizes
    # A step beyond 1/L would magnify the residual.
    tau = 1 / max(s.metric.L, step_sizes.M if s.phase.is_superlinear else 1 / step_sizes.tau_start)
    v = p.v_step.take(p.geometry.mirror(s.x), minorant.gradient, lam, tau).v
    snapped, is_tiny = v.clone(), v * metric.lowered(v) <= negligible * negligible
    for term in p.geometry.terms:
        if term.prox._is_entrywise:
            entries = term.of(v).masked_fill(term.of(is_tiny), 0.0)
            snapped[term.span] = term.prox.prox(entries, 0.0).reshape(-1)
    yield from (v,) if snapped.equal(v) else (snapped, v)
