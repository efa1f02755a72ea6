"""The step size of one tensor: the distance that it has travelled, over its summed gradients.

    τ = 2·exp(c/2)·radius / √Σ‖g‖²,        c = a running mean of cos(v⁺ − v, v − y)

The quotient is the rule of Ivgi, Hinder and Carmon's DoG. The alignment c tells why v is ahead of
y. It is positive if the gradients keep pushing v on, because the optimum is far or is moving away.
Then the sum forgets. It is negative if they push v back, because v overshoots. Then the sum grows.

Squared norms are means over the tensor's entries, so that tensors of any size are comparable.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

from . import averaging

_STEP_FACTOR = 2  # of the radius over the root of the sum, where the alignment is zero
# The first radius, relative to the tensor's entries, which may be in any units. It doubles every
# few steps while it is short.
_FIRST_RADIUS = 1e-3
_RADIUS_AT_ZERO = 1e-5  # the first radius of a tensor whose entries are all zero
# A tensor uses the model's mean radius, within this factor of its own. With their own radii, the
# tensors that happen to move first take ever longer steps, and the others fall behind.
_MAX_POOLING_FACTOR = 8
# Pooling leaves a tensor this fraction of its first entries, which may be in other units.
_MIN_POOLED_RADIUS = 0.3
# Noise and overshooting also add distance, which would lengthen the steps and so add more. So the
# squared distance counts only up to this multiple of the outward progress.
_MAX_DISTANCE_OVER_PROGRESS = 8
# This times a positive c³ is how fast the sum forgets gradients above the typical one.
_FORGETTING_RATE = 0.04
_MOST_EXCESS = 1e8  # A negative c raises the sum to at most this multiple of a typical one.
# A gradient counts in the sum as at most this multiple of the typical one. In the metric, that is
# the limit of its square.
_OUTLIER_FACTOR = 10
_WARM_UP_STEPS = 100  # the steps in which the radius and the momentum build up
# Later, the squared momentum is cut towards this multiple of what pure noise would give it.
# Without that, v would overshoot after a spike or a change of task.
_MOST_MOMENTUM = 1.4
_TYPICAL_RATE = 0.1  # the newest gradient's weight in the typical one
_MEASUREMENT_RATE = 0.25  # the newest measurement's weight in the gain and the alignment
_LEAST_GAIN = 1e-8  # A constraint may absorb all of a gradient, and the step divides by the gain.
_SQUARES_MEMORY = 99  # steps, as with Adam's β₂ = 0.99
# New squares get ever larger weights, which saves a pass to shrink the old ones. When the weights
# add up to this, all are scaled back.
_MOST_WEIGHT = 1e4
# The steps between measurements. The first ones are closer, as the distances grow fast.
_MEASURING_INTERVAL = 8
# A distance that grows by this many radii and steps at once is the user's edit.
_MIN_EDIT_FACTOR = 10


class Distances(NamedTuple):
    """What is measured of a step, in the tensor's metric. y and v are those before it."""

    travelled: float  # ‖y − start‖²
    moved: float  # ‖v⁺ − v‖²
    outward: float  # ⟨v⁺ − v, y − start⟩
    momentum: float  # ‖v − y‖²
    onward: float  # ⟨v⁺ − v, v − y⟩


class SquaresUpdate(NamedTuple):
    """The weighted sum of each entry's squared gradient becomes kept·squares + added·g²."""

    kept: float
    added: float


NO_UPDATE = SquaresUpdate(1.0, 0.0)


class StepSize(NamedTuple):
    """The numbers that a tensor's step size follows from."""

    # Changed by each step:
    steps: int = 0
    tau: float = 0.0  # the last step size, before `step_scale`
    total: float = 0.0  # Σ gain·‖g‖²
    typical: float = 0.0  # a running geometric mean of ‖g‖², which outliers barely move
    squares_mean: float = 0.0  # the mean of the entries of the tensor's `squares`
    squares_weight: float = 0.0  # the sum of the weights in it
    # Changed by each measurement:
    radius: float = 0.0  # the farthest that it has been from its start
    gain: float = 1.0  # ‖v⁺ − v‖² / ‖τg‖²: what the metric, constraints and prox leave of g
    progress: float = 0.0  # Σ `outward`, kept from falling below zero
    travelled: float = 0.0
    magnitude: float = 0.0  # the root mean square of the tensor's first entries
    mean_gain: float = 1.0  # over the whole run
    alignment: float = 0.0  # c, from −1 to 1

    @classmethod
    def first(cls, mean_square: float) -> StepSize:
        """Return the step size of a tensor whose entries have this mean square."""
        magnitude = math.sqrt(mean_square)
        return cls(radius=_FIRST_RADIUS * magnitude or _RADIUS_AT_ZERO, magnitude=magnitude)

    @property
    def is_warming_up(self) -> bool:
        return self.steps < _WARM_UP_STEPS

    @property
    def step_length(self) -> float:
        """How far an entry moves on a gradient of the mean size: Adam's learning rate."""
        return self.tau * math.sqrt(self.total / self.steps)

    @property
    def measuring_interval(self) -> int:
        """The steps that a measurement of the last one stands for, or 0 if none is due."""
        steps = self.steps
        interval = _MEASURING_INTERVAL
        if steps < _MEASURING_INTERVAL * _MEASURING_INTERVAL:
            interval = 2 ** steps.bit_length() // (2 * _MEASURING_INTERVAL) or 1
        return 0 if steps % interval else interval

    def advanced(
        self, square: float, entries: int, mean_radius: float, tiny: float
    ) -> tuple[StepSize, SquaresUpdate]:
        """Return the step size for a gradient of this mean square, and how `squares` takes it."""
        steps, _, _, typical, squares_mean, weight, *measured = self
        update = NO_UPDATE
        if square > tiny:
            typical = typical or square
            typical *= (square / typical) ** max(_TYPICAL_RATE, 1 / (steps + 1))
            kept = 1 / weight if weight > _MOST_WEIGHT else 1.0
            newest = kept * weight / min(steps, _SQUARES_MEMORY) if steps else 1.0
            # Relative to the typical gradient, so that a change of the loss's scale erases nothing.
            update = SquaresUpdate(kept, newest / max(typical, square / _OUTLIER_FACTOR))
            squares_mean = kept * squares_mean + update.added * square
            weight = kept * weight + newest
        elif not steps:
            return self, update

        term = self.gain * square
        # A gain that falls at an active constraint must not make the sum forget: τ would run away.
        total = self._adapted_total(steps * max(self.gain, self.mean_gain) * typical, entries)
        reach = _STEP_FACTOR * math.exp(self.alignment / 2) * self._pooled_radius(mean_radius)
        # The second argument clips a spike, because one long step can kill a ReLU network.
        tau = reach / math.sqrt(max(total + term, term * min(steps, _WARM_UP_STEPS), tiny))
        total += min(term, _OUTLIER_FACTOR**2 * max(self.gain * typical, total / (steps + 1)))
        # This runs for each tensor in each step, and `_replace` is slower.
        fields = steps + 1, tau, total, typical, squares_mean, weight, *measured
        return StepSize._make(fields), update

    def is_edited(self, found: Distances) -> bool:
        """Whether the tensor is farther from its start than its steps can have taken it."""
        jump = math.sqrt(found.travelled) - math.sqrt(self.travelled)
        explained = self.radius + _MEASURING_INTERVAL * math.sqrt(found.moved)
        return jump > _MIN_EDIT_FACTOR * explained

    def measured(self, found: Distances, plain_move: float, interval: int) -> StepSize:
        """Return the step size after a measurement. `plain_move` is ‖τg‖² in that step."""
        progress = max(0.0, self.progress + interval * found.outward)
        counted = min(found.travelled, _MAX_DISTANCE_OVER_PROGRESS * progress)
        radius = max(self.radius, math.sqrt(counted))
        gain = self.gain
        if plain_move:
            newest = min(found.moved / plain_move, 1.0)  # A constraint may add to the move.
            gain += max(_MEASUREMENT_RATE, 1 / self.steps) * (newest - gain)
        lengths = math.sqrt(found.moved) * math.sqrt(found.momentum)
        # The squares may underflow where their product does not, which would make this large.
        cosine = max(-1.0, min(found.onward / lengths, 1.0)) if lengths else 0.0
        return self._replace(
            radius=radius,
            gain=max(gain, _LEAST_GAIN),
            mean_gain=self.mean_gain + min(interval / self.steps, 1.0) * (gain - self.mean_gain),
            progress=progress,
            travelled=found.travelled,
            alignment=self.alignment + _MEASUREMENT_RATE * (cosine - self.alignment),
        )

    def momentum_factor(self, found: Distances, tau: float) -> float:
        """Return what the momentum is to be multiplied by, after a step of this size."""
        if self.is_warming_up:
            return 1.0
        noise = tau * tau * self.gain * self.typical * averaging.momentum_of_noise(self.steps)
        most = _MOST_MOMENTUM * noise
        if found.momentum <= most:
            return 1.0
        cut = 1 - math.sqrt(most / found.momentum)
        return 1 - cut * (1 - max(self.alignment, 0.0))

    def _adapted_total(self, typical_total: float, entries: int) -> float:
        """Return the sum, given what it would be if all the gradients had been typical ones.

        High powers of c leave it alone while c is only noise.
        """
        total = self.total
        if not (typical_total and total):
            return total
        excess = total / typical_total
        alignment = self.alignment
        if alignment < 0 and excess < _MOST_EXCESS:
            # With few entries the cosine is near ±1 by chance.
            excess *= 1 + (alignment * entries / (entries + 1)) ** 4
        if excess > 1:
            excess -= (excess - 1) / (self.steps + 1)  # as if step i had a weight of i
            if alignment > 0:
                excess **= 1 - _FORGETTING_RATE * alignment**3
        if self.steps < _WARM_UP_STEPS:  # The first gradient may have been an outlier.
            excess = min(excess, _OUTLIER_FACTOR / self.gain)
        return excess * typical_total

    def _pooled_radius(self, mean_radius: float) -> float:
        """Return the model's mean radius, as far as this tensor's own allows.

        In the warm-up a radius is raised only gradually, so that a pretrained tensor may stay put.
        It is lowered at once, or a tensor would race ahead while its gradient is too small to stop
        it. One that started at zero has no size to go by, and is lowered gradually too.
        """
        radius = self.radius
        warmth = (self.steps + 1) / _WARM_UP_STEPS if self.steps < _WARM_UP_STEPS else 1.0
        width = _MAX_POOLING_FACTOR**warmth
        if mean_radius >= radius:
            return min(mean_radius, radius * width)
        least = min(radius, warmth * _MIN_POOLED_RADIUS * self.magnitude)
        if warmth == 1 or not self.magnitude:
            return max(mean_radius, least, radius / width)
        return max(mean_radius, least)


def mean_radius(sizes: Iterable[tuple[StepSize, int]]) -> float:
    """Return the geometric mean radius over the entries of tensors that have moved, or else 0."""
    logarithms = 0.0
    entries = 0
    for size, count in sizes:
        if size.steps:
            logarithms += count * math.log(size.radius)
            entries += count
    return math.exp(logarithms / entries) if entries else 0.0
