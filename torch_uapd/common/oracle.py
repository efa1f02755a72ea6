"""The loss h as a function of the flat vector, and the errors that a bad one causes."""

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
    """Evaluate h at x, and raise if it is not finite there."""
    point = h(x)
    if not point.finite:
        raise FloatingPointError(NOT_FINITE)
    return point


WITHOUT_SEARCH = "call step() without a closure, or pass line_search=False to UAPD"
CAUSES = (
    "The line search needs the very loss whose gradient you compute. Look for gradient clipping, "
    "gradient accumulation, a gradient scaler, and a part of the loss or of a constraint that is "
    f"detached or not returned. solve cannot work with these. In a training loop, {WITHOUT_SEARCH}."
)


class LineSearchError(RuntimeError):
    """No trial of a step was acceptable."""
