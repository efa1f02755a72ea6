"""The line search of Newton's method on a dual function, which is concave and piecewise smooth."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

Found = TypeVar("Found")
_MAX_SEARCHES = 30


def search(at: Callable[[float], tuple[float, Found]], first_slope: float) -> tuple[float, Found]:
    """Return a t ≤ 1 near the maximum, and what `at` returned there.

    `at` returns the slope at t, and whatever else the caller needs. `first_slope` is that at 0.
    """
    t, low, high, slope_low, slope_high = 1.0, 0.0, 1.0, first_slope, 0.0
    for attempt in range(_MAX_SEARCHES):
        slope, found = at(t)
        is_near = slope >= -0.1 * first_slope and (t == 1 or slope <= 0.3 * first_slope)
        if is_near or attempt == _MAX_SEARCHES - 1:
            break
        if slope > 0:
            low, slope_low = t, slope
        else:
            high, slope_high = t, slope
        # The secant method is slow if the slope changes abruptly, so bisect in every other
        # iteration.
        secant = low + (high - low) * slope_low / (slope_low - slope_high)
        t = (low * high) ** 0.5 if low and attempt % 2 else secant
    return t, found
