"""The quadratic models of a batch of problems around their points x.

    minimise over d   ⟨gradient, d⟩ + ⟨d, hessian d⟩/2 + Σ l1·|x + d − center| + soft rows' costs
    subject to        x + d in the box,   lb ≤ values + jacobian d ≤ ub for the hard rows

They are NumPy arrays in float64, whose first axis runs over the problems. On arrays this small,
NumPy's calls take a third of PyTorch's time. Callers turn off its floating-point warnings.
"""

from __future__ import annotations

from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray

from ..common.devices import Array

Mask: TypeAlias = NDArray[np.bool_]
Index: TypeAlias = Any  # chooses some problems: a mask, integers or a slice


class Ranges(NamedTuple):
    """lb ≤ values ≤ ub. A unit of violation costs the penalty, and None or inf forbids it."""

    lb: Array
    ub: Array
    penalty: Array | None = None

    def select(self, problems: Index) -> Ranges:
        penalty = None if self.penalty is None else self.penalty[problems]
        return Ranges(self.lb[problems], self.ub[problems], penalty)

    @property
    def costs(self) -> Array:
        return np.full(self.lb.shape, np.inf) if self.penalty is None else self.penalty

    def nearest(self, values: Array) -> Array:
        return np.minimum(np.maximum(values, self.lb), self.ub)

    def distance_to_bounds(self, values: Array) -> Array:
        return np.minimum(abs(values - self.lb), abs(values - self.ub))

    def violation(self, values: Array) -> Array:
        """Return how far each hard row is outside its bounds."""
        excess = values - self.nearest(values)
        return excess if self.penalty is None else excess * np.isinf(self.penalty)

    def cost(self, values: Array) -> Array | float:
        """Return what the soft rows add to each objective."""
        if self.penalty is None:
            return 0.0
        return (finite_part(self.penalty) * abs(values - self.nearest(values))).sum(1)

    def active_bound(self, multipliers: Array, values: Array) -> Array:
        """Return the value nearest to these at which each row can have its multiplier."""
        bound = np.where(multipliers > 0, self.ub, self.lb)
        bound = np.where(multipliers == 0, self.nearest(values), bound)
        if self.penalty is not None:  # A soft row that pays its full penalty may be violated.
            bound = np.where(multipliers >= self.penalty, np.maximum(bound, values), bound)
            bound = np.where(multipliers <= -self.penalty, np.minimum(bound, values), bound)
        return bound


class Limits(NamedTuple):
    """All of the problems that is not smooth."""

    box: Ranges  # of x
    l1: Ranges | None  # The L1 terms are soft equalities on x, with their weights as penalties.
    rows: Ranges

    def select(self, problems: Index) -> Limits:
        l1 = self.l1 and self.l1.select(problems)
        return Limits(self.box.select(problems), l1, self.rows.select(problems))

    def subdifferential(self, x: Array) -> Ranges:
        """Return the least and the largest subgradient of the box and the L1 terms at x."""
        least: Array | float = 0.0
        most: Array | float = 0.0
        if self.l1 is not None:
            weight = self.l1.costs
            least = np.where(x > self.l1.lb, weight, -weight)
            most = np.where(x >= self.l1.lb, weight, -weight)
        least = np.where(x <= self.box.lb, -np.inf, least)
        return Ranges(least, np.where(x >= self.box.ub, np.inf, most))


class Model(NamedTuple):
    x: Array
    gradient: Array  # of the loss
    hessian: Array  # of the Lagrangian
    values: Array  # of the rows
    jacobian: Array  # Its first axis has length 1 if the problems share it.
    limits: Limits

    def select(self, problems: Mask) -> Model:
        if problems.all():
            return self
        return Model(
            self.x[problems],
            self.gradient[problems],
            self.hessian[problems],
            self.values[problems],
            self.jacobian if len(self.jacobian) == 1 else self.jacobian[problems],
            self.limits.select(problems),
        )

    def force(self, multipliers: Array) -> Array:
        """Return what the box and the L1 terms have to bear, if the rows have these multipliers."""
        return -self.gradient - transposed_times(self.jacobian, multipliers)


def times(matrices: Array, vectors: Array) -> Array:
    """Multiply each problem's vector by its own matrix, or by the one that they share."""
    if len(matrices) == len(vectors):
        return np.einsum("bij,bj->bi", matrices, vectors)
    # NumPy's product would start threads of its own beside PyTorch's.
    return (torch.from_numpy(vectors) @ torch.from_numpy(matrices[0]).T).numpy()


def transposed_times(matrices: Array, vectors: Array) -> Array:
    return times(matrices.swapaxes(1, 2), vectors)


def diagonals(matrices: Array) -> Array:
    """Return a view that can be written to."""
    return np.einsum("bii->bi", matrices)


def largest(values: Array) -> Array:
    """Return each problem's largest value as a column, or 0 if that is larger."""
    return values.max(1, keepdims=True, initial=0.0)


def finite_part(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)


def positive_or(values: Array, default: Array | float) -> Array:
    return np.where(values > 0, values, default)
