"""Decides when x deserves an examination, and what follows from its result."""

from __future__ import annotations

import math
from collections import deque

import torch

from ..core import tangent
from ..oracle import Oracle, Point
from ..phases.bundle import Bundle
from ..phases.quasi_newton import QuasiNewton
from ..scaling import metric
from ..scaling.residuals import MEASURE_EVERY
from ..state import State
from ..subproblem import soft
from ..subproblem.problem import Problem
from . import kinks, second_order
from .examination import ACROSS_KINKS, Certificate, Examination
from .feasibility import bought, is_feasible
from .findings import Concavity, Finding, LowerPoint, Verdict
from .lower import look_around
from .stationarity import ROUNDINGS, Model, balance, estimate, models, share_of_cancelling

_KINK_EVERY = 20  # steps between tests of the mean tangent
_SHRUNK = 0.1  # Each time x has shrunk by this factor, it may be bound for zero.
_UNSEEN = 16  # Steps that look for a gain below this many times the noise of f chase that noise.
_MAX_RETURNS = 3  # to one lower point, after which the run counts as trapped

PLATEAU = (
    "The gradient vanishes on a plateau of the loss, as it does past a saturated sigmoid or a "
    "clamp, and stepping back has not helped. Start elsewhere, or use a form of the loss that "
    "keeps its slope, such as one on logits."
)
ILL_CONDITIONED = (
    "The gradient is down to its rounding, but the loss is too ill-conditioned for that to prove "
    "anything in this dtype. Use float64, or centre the features and drop redundant ones."
)


class Convergence:
    """Remembers, for one call to `solve`, what has been tried."""

    def __init__(self, s: State, tol: float) -> None:
        self._tol, self._first = tol, s.k
        self._goal, self._k_test, self._k_idle_test = tol, s.k, s.k
        self._residuals = deque([math.inf], maxlen=4)
        self._is_promising = self._has_rescaled = False
        self._f, self._noise = math.inf, 0.0  # the last f, and the most that rounding has raised it
        self._largest = s.x.abs()  # that each entry has been
        self._tiny = _SHRUNK  # the share of its largest size at which x is next compared with zero
        self._retreat, self._returns = math.inf, 0  # f at the last lower point, and the visits

    def observe(self, p: Problem, s: State, f: float) -> None:
        """Note whether x looks finished. This costs a comparison of a few numbers.

        A soft direction shows only once the stiff ones are solved. So the test waits while the
        residual is plunging, and while it could hide an error that is large beside f and its noise.
        """
        sizes = s.sizes
        if s.k == self._first + 1:  # Before a step, the ranks may hold different parameters.
            self._largest = s.x.abs()
        elif s.k % MEASURE_EVERY == 0:
            self._largest = self._largest.maximum(s.x.abs())
        self._residuals.append(sizes.residual)
        is_plunging = 10 * sizes.residual < self._residuals[0] and isinstance(s.phase, QuasiNewton)
        objective = max(abs(f), share_of_cancelling(p, s) * sizes.G * sizes.R)
        stationarity = 0.0 if isinstance(s.phase, Bundle) else estimate(p, s)  # It has no μ.
        if isinstance(s.phase, QuasiNewton) and self._noise < f - self._f <= tangent.rounding(p, s):
            self._noise = f - self._f
        self._f = f
        negligible = self._tol * objective + _UNSEEN * self._noise
        self._is_promising = (
            stationarity <= self._goal
            and (sizes.residual - ROUNDINGS * p.eps * sizes.G) * sizes.R <= negligible
            and not (is_plunging and stationarity > self._tol**1.5)
        )

    def is_due(self, s: State, is_idle: bool) -> bool:
        if is_idle and s.k >= self._k_idle_test:
            return True
        at_kink = s.phase.mean_tangent is not None and s.k % _KINK_EVERY == 0
        return s.k >= self._k_test and (self._is_promising or at_kink or self._has_shrunk(s))

    def look(self, p: Problem, h: Oracle, s: State, is_idle: bool) -> Finding:
        steps = s.k - self._first
        self._k_test = s.k + (1 if isinstance(s.phase, QuasiNewton | Bundle) else MEASURE_EVERY)
        self._k_test += steps // 50
        if is_idle := is_idle and s.k >= self._k_idle_test:
            self._k_idle_test = s.k + MEASURE_EVERY + steps // 8
        s = s.copy()  # The probes note what they learn on this one.
        if p.exact:
            h = s.best.watching(p, h)
        is_tested = is_idle or self._is_promising
        found = None
        if is_tested or self._has_promising_mean(p, s):
            found = self._examine(p, h, s, is_idle)
        if isinstance(found, Verdict | LowerPoint | Concavity) or not (
            is_tested or self._has_shrunk(s)
        ):
            return found
        if (zeroed := self._zeroed(p, h, s)) is None:
            return found
        s.iterate.move_to(zeroed)
        there = self._examine(p, h, s, is_idle=is_idle or not zeroed.x.any())
        return there if isinstance(there, Verdict) and there.certificate else found

    def _has_promising_mean(self, p: Problem, s: State) -> bool:
        *_, model = models(s)
        now, sizes = s.iterate, s.sizes
        forces = balance(p.euclidean, now.point, model, now.lam_mean, 0.0) if model.error else None
        most = sizes.G + ACROSS_KINKS * s.metric.L * sizes.R
        return forces is not None and forces.relative(most) <= 2 * self._tol

    def _examine(self, p: Problem, h: Oracle, s: State, is_idle: bool) -> Finding:
        if not is_feasible(p, s.x, self._tol):
            return None
        is_exact = _is_in_exact_balance(p, s)
        if isinstance(bundle := s.phase, Bundle) and not is_exact:
            proof = kinks.certify(p.euclidean, h, s, bundle, self._tol)
            if isinstance(proof, metric.Survey):
                return None if p.geometry.is_bregman else proof
            if proof:
                if not kinks.is_convex_nearby(p.euclidean, h, s, bundle, self._tol):
                    return Concavity()
                survey = metric.Survey(p.geometry.T, s.metric.L, torch.zeros_like(s.x))
                return self._conclude(p, h, s, proof, survey)
            if not is_idle:
                return None
        if is_exact:
            survey = metric.Survey(p.geometry.T, 0.0, torch.zeros_like(s.x))
        else:
            survey = metric.survey(p.euclidean, h, s, at_rest=True)
        adapts = p.options.adaptive and not p.geometry.is_bregman
        is_new = adapts and survey.T is not p.geometry.T and survey.L > 0
        # A few steps in a new metric show the soft directions. Once is enough.
        self._has_rescaled = is_new and not (self._has_rescaled or is_idle)
        if self._has_rescaled:
            return survey
        if (certificate := Examination(p, h, s, survey, self._tol).certify(is_idle)) is None:
            if self._is_promising:
                self._goal = max(estimate(p, s) / 3, p.eps**2)
            return survey if adapts and survey.L else None
        if adapts and s.metric.convex and not is_exact:
            certificate = self._with_hessian(p, h, s, certificate, survey)
        return self._conclude(p, h, s, certificate, survey)

    def _with_hessian(
        self, p: Problem, h: Oracle, s: State, proof: Certificate, survey: metric.Survey
    ) -> Certificate:
        """If h has a direction too soft for the proof, let Newton's method supply another."""
        around, steps = p.in_metric(survey.T), s.k - self._first
        if proof.is_resolved and not second_order.finds_a_soft_direction(
            around, h, proof.point, self._tol, steps
        ):
            return proof
        if point := second_order.finish(around, h, s.iterate.point, self._tol):
            there = s.copy()
            there.iterate.move_to(point, is_v_step=True)
            if found := Examination(p, h, there, survey, self._tol).certify(is_idle=True):
                return found._replace(is_resolved=True)
        return proof._replace(is_resolved=False)

    def _conclude(
        self, p: Problem, h: Oracle, s: State, certificate: Certificate, survey: metric.Survey
    ) -> Finding:
        """Say what a certificate is worth."""
        if self._is_refuted(p, h, s, certificate, survey):
            return self._back_off(p, h, s)
        if p.objective(s.iterate.point) == self._retreat and not s.iterate.point.gradient.any():
            return Verdict("stalled", reason=PLATEAU)
        if not certificate.is_resolved:
            return Verdict("stalled", reason=ILL_CONDITIONED)
        return Verdict("converged", certificate)

    def _has_shrunk(self, s: State) -> bool:
        return self._tiny * s.sizes.R_max > s.sizes.R

    def _zeroed(self, p: Problem, h: Oracle, s: State) -> Point | None:
        """Return zero, or x with zeros for the entries that have dwindled, if that is as good as x.

        An entry that is bound for zero never comes close to it, relative to its own size.
        """
        sizes, now, f = s.sizes, s.iterate, p.objective(s.iterate.point)
        candidates = [now.x * (now.x.abs() > self._tol**0.5 * self._largest)]
        if _SHRUNK * sizes.R_max > sizes.R or p.eps * abs(f) >= s.pace.M * sizes.R * sizes.R:
            candidates.insert(0, torch.zeros_like(now.x))
        if self._has_shrunk(s):
            self._tiny = _SHRUNK * sizes.R / sizes.R_max
        rounding = ROUNDINGS * p.eps * (abs(f) + sizes.G * sizes.R)
        level = f + bought(p, now.x, now.lam_mean) + rounding
        for x in candidates:
            is_new = not x.equal(now.x) and p.geometry.project(x).equal(x)
            if is_new and is_feasible(p, x, p.eps) and p.objective(point := h(x)) <= level:
                return point
        return None

    def _is_refuted(
        self, p: Problem, h: Oracle, s: State, proof: Certificate, survey: metric.Survey
    ) -> bool:
        """Whether a point that has been seen, or that is near, is lower than the proof allows."""
        point, best = proof.point, s.best
        if not p.options.adaptive and point.gradient.any():  # It could not go to another basin.
            return False
        if not (s.metric.convex and point.gradient.any()):
            around = p.euclidean.in_metric(survey.T)
            look_around(around, h, point, survey.response, best, self._tol)
        if best.x is None:
            return False
        f, R = p.objective(point), proof.R
        work = float(point.gradient.abs() @ point.x.abs()) + abs(f - point.value)
        terms = abs(f) + work + (survey.L or s.metric.L) * R * R
        violations = bought(p, best.x, proof.lam) + bought(p, point.x, proof.lam)
        most = self._tol**0.5 * work + self._tol * p.geometry.dual_norm(point.gradient) * R
        violations = min(violations, most)  # whatever the multipliers claim
        rounding = 2 * (ROUNDINGS * p.eps * terms + soft.rounding(p.system, point.x))
        return best.objective < f - proof.gap - violations - rounding

    def _back_off(self, p: Problem, h: Oracle, s: State) -> Finding:
        best = s.best
        assert best.x is not None
        self._returns = self._returns + 1 if best.objective >= self._retreat else 1
        self._retreat, self._goal = best.objective, self._tol
        if self._returns > _MAX_RETURNS or not p.options.adaptive:
            return Verdict("stalled", reason=PLATEAU)
        return LowerPoint(lower) if (lower := h(best.x)).finite else None


def _is_in_exact_balance(p: Problem, s: State) -> bool:
    """Whether real forces cancel in every entry, as at a vertex. That needs no curvature."""
    point = s.iterate.point
    if not (s.metric.convex and point.gradient.all()):
        return False
    forces = balance(p.euclidean, point, Model(point.gradient, 0.0), s.iterate.lam_mean, 0.0)
    return forces is not None and not (forces.norm or forces.slack)
