"""The test behind `converged`. Whatever speaks for a point is measured at that point."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.tangent import secant
from ..oracle import Oracle, Point
from ..phases import bfgs, quasi_newton
from ..scaling import probes
from ..scaling.metric import SIGNAL, Survey
from ..state import State
from ..subproblem import neighbours
from ..subproblem.draws import draws
from ..subproblem.problem import Problem
from .feasibility import bought, is_feasible
from .stationarity import (
    ROUNDINGS,
    Balance,
    Model,
    balance,
    models,
    share_of_cancelling,
    typical_size,
)

_NOISE = 16  # A gradient is a long sum: it errs as if x were off by this many roundings.
ACROSS_KINKS = 0.4  # the share of x over which the slopes at a kink are compared
_KINKS = 30  # The kinks that x lies on are a small part of those that shape h.
_FELT = 0.1  # A penalty has had its effect once r is below this share of its force.


class Certificate(NamedTuple):
    """A point and multipliers that pass the test."""

    point: Point
    lam: Tensor
    stationarity: float
    gap: float  # how far below it another point may lie
    R: float  # the size of x
    is_resolved: bool  # False if it rests on rounding, in a dtype too coarse for h


class _Yardstick(NamedTuple):
    size: float  # of x
    force: float  # the residual that an error of that size would cause
    noise: float = 0.0  # the residual that rounding causes, if it is forgiven ...
    L: float = 0.0  # ... and the curvature through which it does


class Examination:
    """Tests the iterate of a state, in the metric that a survey has found around it."""

    def __init__(self, p: Problem, h: Oracle, s: State, survey: Survey, tol: float) -> None:
        self._steps, self._p = p, p.euclidean.in_metric(survey.T)
        self._h, self._s, self._survey, self._tol = h, s, survey, tol

    def certify(self, is_idle: bool) -> Certificate | None:
        """Return a point that passes: a proximal step from x if possible, for its exact zeros.

        Rounding is forgiven only once the run is idle: an ill-conditioned h could hide an error
        below it, which more steps would still find.
        """
        p, now = self._p, self._s.iterate
        for model in models(self._s):
            if (forces := self._balance(now.point, model, now.lam_mean)) is None:
                continue
            yardstick = self._yardstick(forces, model, is_idle)
            if (here := self._judge(now.point, model, forces, yardstick)) is None:
                continue
            if not p.has_penalty or not p.options.adaptive:
                return here
            if polished := self._polish(model, here, yardstick):
                return polished
            if is_idle or here.stationarity <= self._tol / 100:  # The step does harm, as at a kink.
                return here
        return None

    def _balance(self, point: Point, model: Model, lam: Tensor) -> Balance | None:
        """An entry on which nothing acts gives x no size: it may have run off along a plateau."""
        if (forces := balance(self._p, point, model, lam, self._survey.L)) is None:
            return None
        is_felt = (forces.terms > 0) | (self._survey.response > 0)
        return forces._replace(R=self._p.geometry.norm(point.x * is_felt) or forces.R)

    def _judge(
        self, point: Point, model: Model, forces: Balance | None, yardstick: _Yardstick
    ) -> Certificate | None:
        if forces is None:
            return None
        size, force, noise, _ = yardstick
        value = forces.relative(force, noise)
        if noise and forces.norm <= math.sqrt(self._survey.L) * math.sqrt(self._p.tiny):
            # What is left to gain underflows.
            value = forces._replace(norm=0.0).relative(force, noise)
        elif value <= self._tol and self._hides_a_force(point, model, forces, size):
            return None
        if not value <= self._tol:
            return None
        is_resolved = not noise or self._is_resolved(point, forces, yardstick.L)
        return Certificate(point, forces.lam, value, forces.gap(size), forces.R, is_resolved)

    def _is_resolved(self, point: Point, forces: Balance, L: float) -> bool:
        """Whether the dtype can resolve the softest direction of h, or h is itself rounding."""
        eps, softest, R = self._p.eps, self._s.metric.softest, forces.R
        if softest > eps * L or forces.norm <= _FELT * softest * R or not point.value:
            return True
        if abs(point.value) > L * (ROUNDINGS * eps * R) * (ROUNDINGS * eps * R):
            return False
        # Where large entries cancel, even a poor fit is rounding. A good one is far below h(x/2).
        half = neighbours.towards(self._p, point.x, point.x / 2)
        return half is None or not self._tol * self._h(half).value < abs(point.value)

    def _hides_a_force(self, point: Point, model: Model, forces: Balance, size: float) -> bool:
        """Whether something weak is still out of balance, unseen beside the stiff part of h."""
        if not self._is_each_entry_near(point, model, forces, size):
            return True
        penalty, R = abs(self._p.geometry.value(point.x)), forces.R
        is_visible = penalty > self._p.eps * (abs(point.value) + self._survey.L * R * R)
        return is_visible and forces.gap(R) > _FELT * penalty

    def _is_each_entry_near(self, point: Point, model: Model, forces: Balance, size: float) -> bool:
        """Whether a move within the tolerance undoes each residual that the probes did not."""
        p, r, slope, response = self._p, forces.r, model.gradient, self._survey.response
        unopposed = (r - slope).abs() < 0.01 * slope.abs()
        beyond = torch.where(
            response > 0, r.abs() > SIGNAL * response + 0.01 * forces.terms, unopposed
        )
        if not beyond.any():
            return True
        move = p.geometry.raised(beyond.to(r)).sqrt_().copysign_(point.x)
        target = neighbours.nearby(p, point.x, move * (max(self._tol, _short_reach(p)) * size))
        if target is None or not (moved := self._h(target)).finite:
            return False
        return bool(((moved.gradient - point.gradient).abs() >= r.abs() * beyond).all())

    def _yardstick(self, forces: Balance, model: Model, is_idle: bool) -> _Yardstick:
        """Measure only as much as it takes to pass, or to know that x cannot."""
        s, L, tol = self._s, self._survey.L, self._tol
        size = typical_size(self._p, s.x, self._survey.response > 0) or forces.R
        size = max(size, tol**0.5 * forces.R)  # Most entries may be bound for zero.
        force = share_of_cancelling(self._steps, s) * forces.cancelling
        if forces.relative(force) <= tol:
            return _Yardstick(size, force)
        if model.error:
            force += self._jump() * size
        elif forces.relative(force + min(10 * L, s.metric.softest) * size) <= tol:
            force += min(self._curvature_ahead(forces, size), s.metric.softest) * size
        # In a metric that does not fit, the rounding of one entry would excuse all the others.
        if is_idle and self._survey.fits and forces.relative(force) > tol:
            return self._with_rounding(forces, _Yardstick(size, force))
        return _Yardstick(size, force)

    def _curvature_ahead(self, forces: Balance, size: float) -> float:
        """Return h's curvature along the next step, which is where the remaining error lies.

        It is measured over a long and a short move. A kink or a pole at x inflates the second,
        and a curving valley the first, so it counts only as far as they agree.
        """
        p, s, ahead, move = self._p, self._s, forces.v, self._p.geometry.raised(-forces.r)
        if quasi_newton.is_possible(self._steps, s) and s.history.moves is not None:
            ahead = bfgs.propose(self._steps, s).proposal.v
        if p.geometry.distance(ahead, s.x) > p.eps * forces.R:
            move = ahead - s.x
        move, found = move / (p.geometry.norm(move) or math.inf), []
        for reach in max(probes.REACH, self._tol**0.5), _short_reach(p):
            target = neighbours.admissible(p, s.x + move * (reach * size))
            if target is None or not (point := self._h(target)).finite:
                return 0.0
            line = secant(s.iterate.point, point)
            if not (line.bend > 0 and (length := p.geometry.norm(line.move))):
                return 0.0
            found.append(line.bend / length / length)
            if (
                len(found) == 1
                and forces.relative(min(found[0], s.metric.softest) * size) <= self._tol**1.25
            ):
                return found[0]  # With such a margin the second would make no difference.
        long, short = found
        return short and min(short, long * (long / short))

    def _jump(self) -> float:
        """Return how far h's slopes differ across the kinks at x, for a move of ‖x‖ = 1.

        A smooth h has none, however stiff it is: its curvature is the same over a longer move.
        """
        near = max(self._tol, _short_reach(self._p))
        if not (jump := max(0.0, self._response(near) - 2 * self._response(16 * near)) * near):
            return 0.0
        return min(_KINKS * jump, self._response(ACROSS_KINKS) * ACROSS_KINKS)

    def _with_rounding(self, forces: Balance, strict: _Yardstick) -> _Yardstick:
        """Add the error of h's gradient, from the rounding of x and of h's own terms."""
        p, value, L = self._p, self._s.iterate.value, self._survey.L

        def noise(L: float) -> float:
            stiffness = L * forces.R + math.sqrt(L) * math.sqrt(abs(value))
            return _NOISE * p.eps * (stiffness + forces.cancelling)

        if L and forces.R and forces.relative(strict.force, noise(L)) <= self._tol:
            L = min(L, self._response(_short_reach(p)))  # A long probe may have met a wall.
        return strict._replace(noise=noise(L), L=L)

    def _response(self, reach: float) -> float:
        """Return h's curvature over moves that, like rounding, are a share of each entry."""
        p, start, found = self._p, self._s.iterate.point, 0.0
        for draw in draws(start.x, 2, seed=0):
            target = neighbours.nearby(p, start.x, start.x * draw * reach)
            if target is not None and (point := self._h(target)).finite:
                change = p.geometry.dual_norm((point.gradient - start.gradient) * (start.x != 0))
                found = max(found, change / (p.geometry.distance(target, start.x) or math.inf))
        return found

    def _polish(self, model: Model, here: Certificate, yardstick: _Yardstick) -> Certificate | None:
        p, now = self._p, self._s.iterate
        penalty, size = p.penalty(now.x), yardstick.size
        rounding = (
            ROUNDINGS * p.eps * (abs(now.value) + abs(penalty) + self._survey.L * size * size)
        )
        highest = now.value + penalty + here.gap + rounding + self._tol / 10 * abs(penalty)
        for x in self._proximal_steps(model, here.lam, self._tol / 100 * size):
            if now.is_v_step and (x == 0).equal(now.x == 0):
                return here
            if not (is_feasible(p, x, self._tol) and (point := self._h(x)).finite):
                continue
            if p.objective(point) > highest + bought(p, now.x, here.lam):
                continue
            below = now.value - model.error + float(model.gradient @ (x - now.x))
            moved = Model(model.gradient, abs(point.value - below))
            for tangent in Model(point.gradient, 0.0), moved:
                forces = self._balance(point, tangent, here.lam)
                if polished := self._judge(point, tangent, forces, yardstick):
                    return polished
        return None

    def _proximal_steps(self, model: Model, lam: Tensor, negligible: float) -> Iterator[Tensor]:
        """Yield one, but first without the tiny entries that a degenerate problem leaves."""
        s, steps = self._s, self._steps.euclidean
        is_quasi_newton = isinstance(s.phase, quasi_newton.QuasiNewton)
        # A step beyond 1/L would magnify the residual.
        tau = 1 / max(s.metric.L, s.pace.M if is_quasi_newton else 1 / s.pace.tau_start)
        step = steps.minimise(steps.geometry.mirror(s.x), model.gradient, lam, tau)
        z, snapped = step.v, step.v.clone()
        is_tiny = z * self._p.geometry.lowered(z) <= negligible * negligible
        for term in steps.geometry.terms:
            if term.prox._is_entrywise:
                entries = term.of(z).masked_fill(term.of(is_tiny), 0.0)
                snapped[term.span] = term.prox.prox(entries, 0.0).reshape(-1)
        yield from (z,) if snapped.equal(z) else (snapped, z)


def _short_reach(p: Problem) -> float:
    return max(1e-6, min(p.eps**0.5, probes.REACH))
