"""Gathers the evidence for `converged`: it measures candidates, and tries to refute the best.

The candidates are the iterate, a proximal step or Newton steps from it, and the iterate with its
vanishing entries set to zero. A check that fails may suggest a restart, such as in a better metric.
Each candidate is measured where it is. What earlier steps have recorded can only make it fail.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch

from ..common.oracle import Oracle
from ..projection.problem import Problem
from ..report import Status
from . import restarts
from .refinement import lower_points, newton_steps, remaining_step
from .refinement.zeros import VanishingEntries, polished_residuals, with_exact_zeros
from .scaling import metric, probes
from .scaling.metric import CurvatureEstimate
from .state import State
from .state.tangents import Tangents
from .stopping import nonsmooth
from .stopping.decision import Doubt, Evidence, Residuals, decide
from .stopping.feasibility import hides_violation, is_feasible
from .unsolvable import hidden_conflict

_MAX_RETURNS = 3  # to one lower point, after which the run counts as trapped


class Finding(NamedTuple):
    evidence: Evidence = Evidence()  # It has residuals only if they are within the tolerance.
    restart: Callable[[Problem, State], None] | None = None  # to be made if there is no verdict


class ConvergenceCheck:
    """Serves one call to `solve`, from the state and the objective f after its first step."""

    def __init__(self, s: State, f: float, tol: float) -> None:
        self._tol = tol
        self._first = s.k - 1
        self._first_objective = f
        self.vanishing = VanishingEntries(s, tol)
        self._has_rescaled = False
        self._lower = math.inf  # f at the last lower point
        self._returns = 0  # the visits to it

    def run(self, p: Problem, h: Oracle, s: State, looks_converged: bool, is_idle: bool) -> Finding:
        s = s.copy()  # The probes record what they learn, and must not change the run.
        if p.exact:
            h = s.best.watching(p, h)
        mean = s.phase.mean_tangent(s.iterate.point)
        is_tested = is_idle or looks_converged
        found = self._test(p, h, s, is_idle) if is_tested else Finding()
        if mean and not found.evidence.residuals:  # At a kink, no single gradient becomes small.
            sparse = with_exact_zeros(p, h, s, mean, self._tol)
            found = self._test_nonsmooth(p, h, sparse, mean) or found
        if found.evidence.residuals or not (is_tested or self.vanishing.has_shrunk(s)):
            return found
        zeroed = self.vanishing.zeroed(p, h, s)
        if zeroed is None:
            return found
        s.iterate.move_to(zeroed)
        there = self._test(p, h, s, is_idle=is_idle or not zeroed.x.any())
        verdict = decide(there.evidence, self._tol)
        return there if verdict and verdict.status is Status.converged else found

    def _test(self, p: Problem, h: Oracle, s: State, is_idle: bool) -> Finding:
        tangents = s.phase.tangents
        if tangents and ((found := self._test_nonsmooth(p, h, s, tangents)) or not is_idle):
            return found or Finding()
        return self._test_smooth(p, h, s, is_idle) if is_feasible(p, s.x, self._tol) else Finding()

    def _test_nonsmooth(
        self, p: Problem, h: Oracle, s: State, tangents: Tangents
    ) -> Finding | None:
        """Return None if this test neither passes nor suggests a restart."""
        measured = nonsmooth.measure(p.euclidean, h, s, tangents, self._tol, self._first_objective)
        if measured is None:
            return None
        # A smooth loss can be linear far away, as softplus is. Its own test is the stricter one.
        may_be_smooth = s.metric.are_kinks_assumed or not s.phase.tangents
        if may_be_smooth and probes.looks_smooth(p.euclidean, h, s.iterate.point):
            return Finding(restart=restarts.as_smooth) if s.phase.tangents else None
        residuals, unbalanced = measured
        if not residuals.are_within(self._tol):  # The steps of some entries have been too short.
            if p.geometry.is_bregman or not p.options.adaptive:
                return None
            T = metric.with_longer_steps(p, s, unbalanced)
            return Finding(restart=partial(restarts.with_metric, T=T, L=s.metric.L))
        if not nonsmooth.is_convex_nearby(p.euclidean, h, s, tangents, self._tol):
            return Finding(Evidence(residuals, is_refuted=True), restarts.as_nonconvex)
        estimate = CurvatureEstimate(p.geometry.T, s.metric.L, torch.zeros_like(s.x))
        return self._challenge(p, h, s, residuals, estimate)

    def _test_smooth(self, p: Problem, h: Oracle, s: State, is_idle: bool) -> Finding:
        estimate = metric.estimate_curvature(p.euclidean, h, s, near_solution=True)
        adapts = p.options.adaptive and not p.geometry.is_bregman
        rescale = Finding(restart=partial(restarts.with_metric, T=estimate.T, L=estimate.L))
        # A few steps in a new metric reveal the directions of low curvature. Take them once.
        is_new = adapts and estimate.T is not p.geometry.T and estimate.L > 0
        self._has_rescaled = is_new and not (self._has_rescaled or is_idle)
        if self._has_rescaled:
            return rescale
        residuals = polished_residuals(p, h, s, estimate, self._tol, is_idle)
        if residuals is None:
            return rescale if adapts and estimate.L else Finding()
        around = p.euclidean.in_metric(estimate.T)
        is_far = not residuals.doubt and remaining_step.is_long(
            around, h, residuals, estimate.L, self._tol
        )
        if is_far:
            residuals = residuals._replace(doubt=Doubt.LOW_CURVATURE)
        if adapts and s.metric.convex:
            residuals = self._resolved(p, h, s, residuals, estimate)
        if is_far and residuals.doubt and not is_idle:  # More steps may still get there.
            return Finding()
        return self._challenge(p, h, s, residuals, estimate)

    def _resolved(
        self, p: Problem, h: Oracle, s: State, residuals: Residuals, estimate: CurvatureEstimate
    ) -> Residuals:
        """Look for a curvature too small for the dtype, and finish by Newton steps if in doubt."""
        around = p.in_metric(estimate.T)
        steps = s.k - self._first
        tol = self._tol
        if not residuals.doubt:
            if not newton_steps.finds_a_soft_direction(around, h, residuals.point, tol, steps):
                return residuals
            residuals = residuals._replace(doubt=Doubt.LOW_CURVATURE)
        if point := newton_steps.finish(around, h, s.iterate.point, tol, s.metric.least_curvature):
            there = s.copy()
            there.iterate.move_to(point, is_v_step=True)
            finished = polished_residuals(p, h, there, estimate, tol, is_idle=True)
            if finished and finished.doubt is not Doubt.MAY_RUN_AWAY:
                return finished._replace(doubt=None)
        return residuals

    def _challenge(
        self, p: Problem, h: Oracle, s: State, residuals: Residuals, estimate: CurvatureEstimate
    ) -> Finding:
        """Look for a lower point than the one that has passed, and suggest going back to it."""
        if not lower_points.refutes(p, h, s, residuals, estimate, self._tol):
            point = s.iterate.point  # It may be the last lower point, with no way on from there.
            is_stuck = p.objective(point) == self._lower and not point.gradient.any()
            if hides_violation(p, residuals.point.x, self._tol):
                residuals = residuals._replace(doubt=Doubt.VIOLATIONS_ADD_UP)
            conflict = hidden_conflict(p, residuals.point.x, self._tol)
            return Finding(Evidence(residuals, is_trapped=is_stuck, conflict=conflict))
        best = s.best
        assert best.x is not None
        self._returns = self._returns + 1 if best.objective >= self._lower else 1
        self._lower = best.objective
        is_trapped = self._returns > _MAX_RETURNS or not p.options.adaptive
        evidence = Evidence(residuals, is_refuted=True, is_trapped=is_trapped)
        if is_trapped or not (lower := h(best.x)).finite:
            return Finding(evidence)
        return Finding(evidence, partial(restarts.from_lower_point, point=lower))
