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
    if not (point := h(x)).finite:
        raise FloatingPointError(NOT_FINITE)
    return point


CAUSES = (
    "The usual causes are gradient clipping, gradient accumulation, a gradient scaler, autocast "
    "around step(), and a part of the loss that is detached or not returned. The line search needs "
    "the very loss whose gradient you compute. To keep any of these, call step() without a "
    "closure, or pass line_search=False to UAPD."
)


class LineSearchError(RuntimeError):
    def __init__(self, trials: int) -> None:
        super().__init__(
            f"No step was acceptable in {trials} trials. Either the loss or its gradient is NaN "
            f"or infinite right beside the parameters, or the two disagree. {CAUSES}"
        )
