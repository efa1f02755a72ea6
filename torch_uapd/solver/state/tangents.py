"""Tangents of h: the bundle phase's cutting-plane model, and what the stopping test reads."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from ...common import roundoff
from ...common.oracle import Point

_MARGIN = 4  # over the values' rounding. A false alarm would rule out bundle steps for good.


class Tangents(NamedTuple):
    """Each has the point where it touches h, h's gradient and value there, and a weight."""

    origins: Tensor
    slopes: Tensor
    values: Tensor
    weights: Tensor  # in the mean tangent of the last step; they sum to 1

    def errors(self, point: Point) -> Tensor:
        """Return how far each tangent lies below h at this point."""
        return point.value - self.values - (self.slopes * (point.x - self.origins)).sum(1)

    def disprove_convexity(self, point: Point, eps: float, rounding: float) -> bool:
        """Whether a tangent lies above h at this point, or this point's does at an origin.

        `rounding` is the rounding error of h.
        """
        moves = self.origins - point.x
        gradient = point.gradient.double()
        back = self.values - point.value - moves @ gradient
        # h's terms may cancel in every slope, so allow far more than the rounding of these.
        steepest = self.slopes.abs().amax(0).maximum(gradient.abs())
        terms = (self.origins.abs() + point.x.abs()) @ steepest
        of_values = roundoff.worst(eps) * (self.values.abs() + abs(point.value))
        noise = roundoff.after_cancellation(eps) * terms + _MARGIN * of_values
        return bool((self.errors(point).minimum(back) < -noise - _MARGIN * rounding).any())
