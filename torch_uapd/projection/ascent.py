"""The line search of Newton's method on a dual function, which is concave and piecewise smooth."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeVar

Found = TypeVar("Found")
Trial = tuple[float, float]  # t, and the slope there

_MAX_TRIALS = 30  # A search that needs more is following rounding errors in the slope.
_MAX_RISING_SLOPE = 0.3  # of the slope at 0. A step with more is too short: much gain is left.
_MAX_FALLING_SLOPE = 0.1  # of the slope at 0. A step with more is too long: it may lose its gain.


def search(at: Callable[[float], tuple[float, Found]], first_slope: float) -> tuple[float, Found]:
    """Return a t ≤ 1 near the maximum, and what `at` returned there.

    `at` returns the slope at t, and whatever else the caller needs. `first_slope` is that at 0.
    """
    t = 1.0
    rising = [(0.0, first_slope)]
    falling = list[Trial]()
    for attempt in range(_MAX_TRIALS):
        slope, found = at(t)
        is_short_enough = slope >= -_MAX_FALLING_SLOPE * first_slope
        is_long_enough = t == 1 or slope <= _MAX_RISING_SLOPE * first_slope
        if (is_short_enough and is_long_enough) or attempt == _MAX_TRIALS - 1:
            break
        (rising if slope > 0 else falling).append((t, slope))
        t = _next_trial(rising, falling, attempt)
    return t, found


def _next_trial(rising: list[Trial], falling: list[Trial], attempt: int) -> float:
    """Return a t between the last trials on the two sides of the maximum.

    The slope is piecewise linear, and often nearly flat up to a kink. So two trials on one side
    usually give its root, while a secant across the kink gains almost nothing.
    """
    low = rising[-1][0]
    high = falling[-1][0]
    for side in (falling, rising):
        if len(side) > 1 and low < (t := _root(*side[-2:])) < high:
            return t
    return math.sqrt(low * high) or min(_root(falling[-1], rising[0]), high / 2**attempt)


def _root(a: Trial, b: Trial) -> float:
    """Return where the line through two trials' slopes is zero."""
    s, slope_s = a
    t, slope_t = b
    return t + (s - t) * slope_t / (slope_t - slope_s) if slope_s != slope_t else math.nan
