"""Newton steps on all the problems of a batch at once (sequential quadratic programming).

Each step minimises a problem's quadratic model, and then searches towards that minimiser for a
lower merit. Each problem has its own step length, damping and verdict. One that gets no verdict
here is left to the solver.
"""

from __future__ import annotations

from collections import deque

import numpy as np

from ..common import roundoff
from ..second_order import feasibility
from ..second_order.convexity import Convex, convexified
from ..second_order.derivatives import random_vector
from ..second_order.model import Mask, Model, largest
from ..second_order.quadratic_program import ModelStep, minimise
from ..second_order.scaling import Scales, scales_of
from . import verdict
from .merit import Merit
from .modeller import Modeller
from .point import BatchPoint

MOST_STEPS = 200  # Newton's method needs far fewer where it works, so the solver then takes over.
# The damping at first, if all rows are linear. Otherwise the first step is of x's own size.
_FIRST_DAMPING = 1e-5
_LEAST_DAMPING = 1e-8  # A step's rounding error is that of float64, divided by the damping.
_DAMPING_FALL = 0.1  # A whole step multiplies the damping by this, as the model has proved good.
_MAX_ERROR_RATIO = 0.8  # Within the tolerance, steps go on while each multiplies the error by this.
_MAX_TRIALS = 40  # of a line search. Each halves the step, so the last is about 1e-12 of it.
_SHORT_OF_POLE = 0.99  # the step length after a whole step has left the loss's domain
# A step along curved rows raises the merit, so it is compared with the worst of so many points.
_NONMONOTONE_POINTS = 3
# That is done only below this error, since far from a solution it lets steps zigzag.
_MAX_NONMONOTONE_ERROR = 0.1
_DIVERGED_SIZE = 1e30  # An entry of x beyond this is running away, and would soon overflow.
# After this many steps whose linearised rows have no common point, the rows probably conflict.
_MOST_RELAXATIONS = 20
_MOST_ESCAPES = 4  # from stationary points that are no minima, since the steps may return there
_ESCAPE_LENGTH = 0.01  # relative to x: local, but far enough for a gradient to show


class Newton:
    """After `run`, `point` has each problem's last x and multipliers."""

    def __init__(self, first: BatchPoint, tol: float) -> None:
        self.point = first
        self.batch = batch = first.batch
        self.modeller = Modeller(first)
        self._tol = tol
        # Newton's method doubles the digits in each step, so these cost at most one more.
        self._goal = min(tol, max(tol * tol, roundoff.worst(batch.eps)))
        self._is_linear = bool(batch.is_linear.all())
        count = batch.count
        self.is_running = first.is_finite.copy()
        self.is_converged = np.zeros(count, dtype=bool)
        self.is_infeasible = np.zeros(count, dtype=bool)
        self._damping = np.full(count, _FIRST_DAMPING if self._is_linear else 1.0)
        self._recent = deque([first], maxlen=1 if self._is_linear else _NONMONOTONE_POINTS)
        self.errors = np.full(count, np.inf)
        self._relaxations = np.zeros(count)
        self._escapes = np.zeros(count)
        self._has_moved = np.ones(count, dtype=bool)
        # From each problem's last model:
        self.units = np.ones(first.x.shape)
        self._target = first.x.copy()
        self._multipliers = first.multipliers.copy()
        self._merit = Merit(batch)
        self._is_settled = np.zeros(count, dtype=bool)
        self._downhill = np.zeros(first.x.shape)  # a move along which the loss curves down, or zero

    def run(self, max_steps: int) -> None:
        for problems, model in self.modeller.models(self.point, self.is_running):
            self._propose(problems, model)
        for step in range(1, max_steps + 1):
            if not self.is_running.any():
                return
            last = self.point
            self._search()
            for problems, model in self.modeller.models(self.point, self.is_running, last):
                needs_step = self._review(problems, model, is_last=step == max_steps)
                if needs_step.any():
                    self._propose(problems[needs_step], model.select(needs_step))

    def _review(self, problems: np.ndarray, model: Model, is_last: bool) -> Mask:
        """Stop the problems that have converged or are stuck. Return which need a Newton step."""
        errors = verdict.error(
            model,
            self.point.multipliers[problems],
            self.units[problems],
            self.batch.eps * abs(self.point.loss[problems]),
            self._is_settled[problems],
        )
        is_slow = ~(errors < _MAX_ERROR_RATIO * self.errors[problems])
        is_stationary = (errors <= self._goal) | ((errors <= self._tol) & (is_slow | is_last))
        self.errors[problems] = errors
        is_stuck = is_slow & ~self._has_moved[problems]
        is_saddle = (is_stationary | is_stuck) & self._downhill[problems].any(1)
        is_saddle &= self._escapes[problems] < _MOST_ESCAPES
        if is_saddle.any():
            self._escape(problems[is_saddle])
        is_stuck |= (abs(model.x).max(1) > _DIVERGED_SIZE) | np.isnan(errors)
        is_stuck |= self._relaxations[problems] > _MOST_RELAXATIONS
        needs_step = ~(is_stationary | is_stuck)
        self.is_converged[problems] = is_stationary & ~is_saddle
        self.is_running[problems] = needs_step | is_saddle
        return needs_step

    def _escape(self, problems: np.ndarray) -> None:
        """Propose a short move off a saddle point, to each side in turn, and accept any merit."""
        sides = 1 - 2 * (self._escapes[problems, None] % 2)
        moved = self.point.x[problems] + sides * self._downhill[problems]
        self._target[problems] = self.batch.limits.box.select(problems).nearest(moved)
        self._merit.accept_any(problems)
        self.errors[problems] = np.inf
        self._escapes[problems] += 1

    def _propose(self, problems: np.ndarray, model: Model) -> None:
        """Minimise the models, and note what the search and the next review need of them."""
        eps = self.batch.eps
        multipliers = self.point.multipliers[problems]
        scales = scales_of(model, self.batch.is_linear, self._damping[problems, None])
        convex = convexified(model, scales, multipliers, eps)
        step = minimise(model, scales, convex, eps)
        if not step.is_solved.all():
            failed = ~step.is_solved
            if not self._is_linear:  # A row's gradient may vanish here, and nowhere nearby.
                convex.downhill[failed] = random_vector(model.x.shape[1])
            step.x[failed], step.multipliers[failed], _ = self._relaxed_step(
                problems[failed],
                model.select(failed),
                Scales._make(part[failed] for part in scales),
                Convex._make(part[failed] for part in convex),
            )
        units = scales.units
        move = (step.x - model.x) / units
        objective = self.point.objective[problems]
        reach = _ESCAPE_LENGTH * largest(scales.lengths / units)
        self._merit.update(problems, model, scales, step, objective)
        self.units[problems] = units
        self._target[problems] = step.x
        self._multipliers[problems] = step.multipliers
        self._is_settled[problems] = verdict.has_settled(
            convex, move, model.x / units, objective, self._tol, eps
        )
        self._downhill[problems] = convex.downhill * reach * units

    def _relaxed_step(
        self, problems: np.ndarray, model: Model, scales: Scales, convex: Convex
    ) -> ModelStep:
        """Stop the problems whose linear rows conflict. The others step to the least violation."""
        is_linear = self.batch.is_linear
        nearest = feasibility.least_violation(model, scales.lengths, is_linear, np.inf)
        is_infeasible = feasibility.is_infeasible(model, nearest.multipliers, self._tol)
        self.is_infeasible[problems] = is_infeasible
        self.is_running[problems] = ~is_infeasible
        self._relaxations[problems] += 1
        if not self._is_linear:  # Their linearisations hold only nearby.
            nearest = feasibility.least_violation(model, scales.lengths, np.ones_like(is_linear), 1)
        relaxed = feasibility.relaxed(model, nearest.moves)
        return minimise(relaxed, scales, convex, self.batch.eps)

    def _search(self) -> None:
        """Shorten each running problem's step until its merit has fallen, or else take none."""
        batch = self.batch
        x = self.point.x
        is_running = self.is_running[:, None]
        target = np.where(is_running, self._target, x)
        multipliers = np.where(is_running, self._multipliers, self.point.multipliers)
        merits = [self._merit.at(point) for point in self._recent]
        limit = np.where(self.errors < _MAX_NONMONOTONE_ERROR, np.max(merits, 0), merits[-1])
        lengths = np.ones(batch.count)
        trial = target
        for left in range(_MAX_TRIALS, -1, -1):
            point = BatchPoint(batch, batch.rounded(trial), multipliers)
            is_lower = self._merit.at(point) <= limit - self._merit.least_decrease(lengths)
            is_too_long = self.is_running & ~(is_lower & point.is_finite) & (lengths > 0)
            if not is_too_long.any():
                break
            shorter = np.where((lengths == 1) & ~point.is_finite, _SHORT_OF_POLE, lengths / 2)
            lengths = np.where(is_too_long, shorter if left > 1 else 0.0, lengths)
            trial = np.where(is_too_long[:, None], x + lengths[:, None] * (target - x), trial)
        self.point = point
        self._recent.append(point)
        self._has_moved = (point.x != x).any(1)
        self.is_running &= point.is_finite
        growth = np.where(lengths == 1, _DAMPING_FALL, 1 / lengths)
        self._damping = np.minimum(np.maximum(self._damping * growth, _LEAST_DAMPING), 1.0)
