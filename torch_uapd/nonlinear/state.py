"""What is remembered of the non-linear rows. No record or tensor in it is ever written to."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.devices import Array, from_host
from ..constraints.bounds import Bounds


def scalar_if_single(vector: Array) -> Array:
    return vector[0] if len(vector) == 1 else vector


class Averages(NamedTuple):
    """What mini-batches have shown of one constraint's rows: in vectors, or scalars for one row."""

    steps: int  # the steps that had values
    last: Array  # the values of the last one, with outliers clipped
    mean: Array  # their running mean
    filtered: Array  # the values, with their noise smoothed out
    squared_distance: Array  # the running mean of (value − target)²
    squared_change: Array  # the running mean of (value − last)²
    lam: Array  # the integral of the violation
    pull: Array  # the multipliers for the next step's gradient
    mean_pull: Array  # their running mean
    # These change only every few steps.
    least: Array  # the least of the values in those steps
    greatest: Array
    target: Array  # the one of the next two that each row is at or nearest to
    lower: Array  # the bounds that the rows aim for, which are within the user's
    upper: Array
    correlation: Array  # of successive values: near 0 for noise, and 1 for a steady drift
    rho: Array
    gradient_norm: float  # in the first step
    later_gradient_norm: float  # at the end of the warm-up
    x_norm: float  # the largest that has been measured


class RowScales(NamedTuple):
    """What the penalties and the tolerances of one constraint follow from, on a fixed loss."""

    sizes: Tensor  # how far the values change if each entry of x moves by its own size
    reach: Tensor  # that, plus the distance to the nearest bound where it was measured
    raised: Tensor  # the factor by which ρ has been raised
    first_reach: Tensor  # at the start of the run; inf if that showed no scale


class Rows(NamedTuple):
    """One constraint's rows, as vectors."""

    shape: tuple[int, ...]  # of the user's values
    bounds: Bounds
    lam: Tensor  # On mini-batches the averages have the newer ones.
    values: Tensor | None = None  # on a fixed loss, those at the parameters
    rho: Tensor | None = None  # on a fixed loss, the penalty parameters
    scales: RowScales | None = None  # on a fixed loss
    averages: Averages | None = None  # on mini-batches

    @property
    def dual(self) -> Tensor:
        """The best estimate of the multipliers."""
        if self.averages is not None:
            return from_host(self.averages.mean_pull, self.lam)
        return self.lam if self.values is None or self.rho is None else self.pull(self.values)

    @property
    def reported(self) -> Tensor | None:
        """The values at the parameters, or their running mean on mini-batches."""
        return self.values if self.averages is None else from_host(self.averages.mean, self.lam)

    def without_penalties(self) -> Rows:
        """Forget those for a fixed loss. Those for mini-batches adapt by themselves."""
        return self._replace(rho=None, scales=None)

    def pull(self, values: Tensor) -> Tensor:
        """Return the derivative of `term` by the values."""
        if self.averages is not None:
            return from_host(self.averages.pull, self.lam)
        return self.lam if self.rho is None else self.bounds.ascend(self.lam, values, self.rho)

    def term(self, values: Tensor) -> float:
        """Return what the rows add to the loss, where they have these values."""
        pull = self.pull(values)
        if self.averages is not None:
            return float(pull @ (values - from_host(self.averages.last, values)))
        bound = torch.where(pull > 0, self.bounds.ub, self.bounds.lb.where(pull < 0, values))
        linear = pull @ (values - bound)
        change = pull - self.lam
        return float(linear if self.rho is None else linear - change @ (change / self.rho) / 2)


class Updates(NamedTuple):
    """On a fixed loss, the progress of the multiplier updates."""

    k: int = -1  # the step of the last one, or -1 if the penalties are yet to be chosen
    x: Tensor | None = None  # the point at which it was made
    x_sizes: Tensor | None = None  # where the rows' sizes were measured
    gap: float = math.inf  # the largest at x, relative to its row's size
    least_gap: float = math.inf
    failures: int = 0  # the number of updates since the least gap was halved
    least_scale: float = 0.0  # Smaller entries of x count as this large.
    k_check: int = 0  # the next step that asks whether an update is due
    objective: float = math.inf  # the augmented one, at the last such step
    loss_scale: float = 0.0  # how far the loss changes if x doubles

    @property
    def has_penalties(self) -> bool:
        return self.k >= 0


class NonlinearState(NamedTuple):
    """The whole state. A constraint has rows once the shape of its values is known."""

    rows: dict[str, Rows]
    first: dict[str, Tensor]  # `dual0` for the constraints that have no rows yet
    updates: Updates = Updates()
    loss: float = math.nan  # the closure's own at the parameters, after a step that searches
