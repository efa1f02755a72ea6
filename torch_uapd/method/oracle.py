"""h, as the method sees it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor


class Point(NamedTuple):
    """h and its gradient at x. The value is inf if either is not finite."""

    x: Tensor
    value: float
    gradient: Tensor

    @property
    def finite(self) -> bool:
        return self.value < math.inf


Oracle = Callable[[Tensor], Point]

NOT_FINITE = (
    "The loss or its gradient is NaN or infinite at the current parameters, so there is no step "
    "to take. Check the data, and start where the loss is defined."
)


def finite_point(h: Oracle, x: Tensor) -> Point:
    """Evaluate a point that the run cannot do without."""
    if not (point := h(x)).finite:
        raise FloatingPointError(NOT_FINITE)
    return point
