"""What the line search lowers: objective + Σ weight·|violation of a hard row|.

A start may be infeasible, and a step may leave curved rows, so the objective alone will not do.
"""

from __future__ import annotations

import numpy as np

from ..common import roundoff
from ..common.devices import Array
from ..second_order.model import Model, diagonals, finite_part, largest, times
from ..second_order.quadratic_program import ModelStep
from ..second_order.scaling import Scales
from .batch import Batch
from .point import BatchPoint

_ARMIJO = 0.05  # the fraction of the linearised merit's decrease that a step must achieve
_MOST_WEIGHT = 1e30  # of a violation. A row with no slope would get an infinite one.


class Merit:
    def __init__(self, batch: Batch) -> None:
        self._batch = batch
        self._weights = np.zeros(batch.limits.rows.lb.shape)
        self._remembered = np.zeros(self._weights.shape)
        self._decrease = np.zeros(batch.count)
        self._noise = np.zeros(batch.count)

    def at(self, point: BatchPoint) -> Array:
        violations = self._batch.limits.rows.violation(point.values)
        return point.objective + (self._weights * abs(violations)).sum(1)

    def least_decrease(self, lengths: Array) -> Array:
        """Return what steps of these lengths must achieve. Within rounding, that is negative."""
        return _ARMIJO * lengths * self._decrease - self._noise

    def accept_any(self, problems: np.ndarray) -> None:
        self._noise[problems] = np.inf

    def update(
        self, problems: np.ndarray, model: Model, scales: Scales, step: ModelStep, objective: Array
    ) -> None:
        """Choose weights with which the step is a direction of descent."""
        _, l1, rows = model.limits
        move = step.x - model.x
        values = model.values + times(model.jacobian, move)
        rise = (model.gradient * move).sum(1) + rows.cost(values) - rows.cost(model.values)
        if l1 is not None:
            rise += l1.cost(step.x) - l1.cost(model.x)
        violations = abs(rows.violation(model.values))
        mended = np.maximum(violations - abs(rows.violation(values)), 0.0)

        # A weight above the multiplier makes the solution a minimum of the merit. It falls only
        # gradually, which prevents cycles (Powell).
        weights = 2 * abs(step.multipliers)
        weights = np.maximum(weights, (weights + self._remembered[problems]) / 2)
        self._remembered[problems] = weights
        size = abs(model.x)
        terms = ((abs(model.gradient) + abs(diagonals(model.hessian)) * size) * size).sum(1)
        terms += (weights * (times(abs(model.jacobian), size) + abs(model.values))).sum(1)

        # Without convexity, mending the rows may cost more than the multipliers foretell.
        shortfall = np.maximum(2 * rise - (weights * mended).sum(1), 0.0)
        shares = finite_part(1 / scales.row_norms) * (mended > 0)
        weights += finite_part(shortfall / (shares * mended).sum(1))[:, None] * shares
        decrease = (weights * mended).sum(1) - rise

        # The step may violate a curved row that the model takes for inactive. That gets the
        # multiplier that it would need to bear the whole gradient.
        if not self._batch.is_linear.all():
            needed = largest(abs(model.gradient) * scales.units) / scales.row_norms
            is_inactive = ~self._batch.is_linear & (violations == 0) & (step.multipliers == 0)
            weights += np.fmin(needed, _MOST_WEIGHT) * is_inactive

        self._weights[problems] = weights
        self._decrease[problems] = np.maximum(decrease, 0.0)
        self._noise[problems] = roundoff.worst(self._batch.eps) * (terms + abs(objective))
