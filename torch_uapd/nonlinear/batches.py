"""The multipliers on mini-batches: a proportional-integral controller for each row.

λ integrates the violation, and the pull on the gradient is λ + ρ·violation. The penalty ρ follows
|λ| over the typical distance to the bound, so it has no units of its own to tune.

This takes dozens of operations on short vectors in every step, so it runs in NumPy, whose calls are
several times cheaper than PyTorch's. A single row is held in scalars, which are cheaper still.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..common.devices import Array, on_host
from ..constraints.bounds import Arrays
from .state import Averages, Rows, scalar_if_single

_MEMORY = 50  # steps, for the running means
# A typical violation adds this multiple of |λ| to the pull: the first if the values are noise or
# oscillate, and the second if they drift. A high power of their autocorrelation tells these apart.
_NOISY_GAIN, _DRIFTING_GAIN, _POWER = 0.3, 6, 8
# Above this autocorrelation the ρ of a violated row does not fall: the loss may be running away.
_DRIFTING = 0.8
_FALL, _RISE = 0.99, 1.05  # the most that ρ changes in a step
# It stays as it is while |λ| is below this fraction of ρ·distance, as for a row that has slack.
_INACTIVE = 1e-3
_MOST_WEIGHT = 1e10  # This limits ρ·distance² of rows that cannot be met, in first gradients.
_LEAST_CORRELATION = 0.1  # It is the newest value's weight in the filter.
_POOLING = 0.1  # A row's |λ|·distance counts as at least about this fraction of the mean square.
# λ moves by this fraction of ρ·violation, which falls as a power of the steps beyond so many.
_RATE, _RATE_STEPS, _RATE_POWER = 0.02, 100, 0.25
_LOOKAHEAD = 1.5  # steps, to make up for a pull that acts only on the next batch
# An inequality aims within its bound by this many standard errors of the mean of its values,
# because the parameters go on jittering around their aim.
_MARGIN = 9
# Over the first steps, ρ·distance² rises from the first to the last multiple of ‖gradient‖·‖x‖.
# The distance counts as at least what this many steps would add.
_WARM_UP, _FIRST_WEIGHT, _LAST_WEIGHT, _STEPS_AHEAD = 10, 1e-3, 3, 7
_ADAPT_EVERY = 8  # steps, after the warm-up
_ZERO: Any = np.float64(0)


@np.errstate(divide="ignore", invalid="ignore")  # Bounds may be infinite, and distances zero.
def observed(rows: Rows, values: Array, norms: Callable[[], tuple[float, float]]) -> Rows:
    """Return the rows after one more step's values. `norms` gives the gradient's and that of x."""
    bounds, values = rows.bounds.arrays, scalar_if_single(values)
    if not values.ndim:
        bounds = Arrays._make(None if part is None else part[0] for part in bounds)
    if rows.averages is None:
        new = _first(bounds, scalar_if_single(on_host(rows.dual)), values, norms()[0] or 1.0)
    else:
        new = _next(bounds, rows.averages, values, norms)
    return Rows(rows.shape, rows.bounds, rows.lam, averages=new)


def _first(bounds: Arrays, lam: Array, values: Array, gradient_norm: float) -> Averages:
    zero = np.zeros_like(values)
    aims = _aims(bounds, lam, values, zero, zero, zero)
    signals = values, values, values, np.square(values - aims[0]), zero
    return Averages(1, gradient_norm, *signals, lam, lam, lam, *aims, rho=zero)


def _next(
    bounds: Arrays, old: Averages, values: Array, norms: Callable[[], tuple[float, float]]
) -> Averages:
    steps, change, lam = old.steps + 1, values - old.last, old.lam
    weight = 1 / min(steps, _MEMORY)
    squared_distance = _towards(old.squared_distance, (values - old.target) ** 2, weight)
    squared_change = _towards(old.squared_change, change * change, weight)
    target, lower, upper, correlation, rho = old[-5:]
    if steps <= _WARM_UP or steps % _ADAPT_EVERY == 0:
        error = np.sqrt(squared_change / (2 * steps))
        target, lower, upper, correlation = _aims(
            bounds, lam, values, error, squared_change, squared_distance
        )
        if steps <= _WARM_UP:
            size = old.gradient_norm * (norms()[1] or 1.0)
            rho = _first_rho(steps, size, squared_distance, squared_change)
        else:
            rho = _next_rho(old, correlation, squared_distance, squared_change)

    def ascended(values: Array, length: Array) -> Array:
        """Do what `Bounds.ascend` does."""
        above = _positive_part(lam + length * (values - upper))
        total = above - _positive_part(length * (lower - values) - lam)
        return total if bounds.penalty is None else total.clip(-bounds.penalty, bounds.penalty)

    filtered = _towards(old.filtered, values, correlation)
    pull = ascended(filtered + _LOOKAHEAD * correlation * change, rho)
    lam = ascended(values, rho * (_RATE * (1 + steps / _RATE_STEPS) ** -_RATE_POWER))
    signals = values, _towards(old.mean, values, weight), filtered, squared_distance, squared_change
    pulls = lam, pull, _towards(old.mean_pull, pull, weight)
    return Averages(
        steps, old.gradient_norm, *signals, *pulls, target, lower, upper, correlation, rho
    )


def _positive_part(values: Array) -> Array:
    """NaN, which comes from 0·inf, counts as 0. On a scalar, NumPy's function is far slower."""
    return np.fmax(values, 0) if values.ndim else values if values > 0 else _ZERO


def _towards(old: Array, new: Array, weight: Array | float) -> Array:
    return old + weight * (new - old)


def _aims(
    bounds: Arrays,
    lam: Array,
    values: Array,
    standard_error: Array,
    squared_change: Array,
    squared_distance: Array,
) -> tuple[Array, Array, Array, Array]:
    """Return the target, the bounds less their margin, and the autocorrelation of the values."""
    lb, ub, penalty = bounds
    margin = np.minimum(_MARGIN * standard_error, (ub - lb) / 2)
    if penalty is not None:  # A soft row's bound is a part of the objective.
        margin *= np.isinf(penalty)
    lower, upper = lb + margin, ub - margin
    target = np.where(np.where(lam == 0, ub - values < values - lb, lam > 0), upper, lower)
    correlation = np.fmax(1 - squared_change / (2 * squared_distance), _LEAST_CORRELATION)
    return np.where(np.isfinite(target), target, values), lower, upper, correlation


def _first_rho(steps: int, size: float, squared_distance: Array, squared_change: Array) -> Array:
    weight = size * _LAST_WEIGHT * (_FIRST_WEIGHT / _LAST_WEIGHT) ** (1 - steps / _WARM_UP)
    squares = (squared_distance + _STEPS_AHEAD**2 * squared_change) * squared_change.size
    return np.where(squares > 0, weight / squares, 0.0)


def _next_rho(
    old: Averages, correlation: Array, squared_distance: Array, squared_change: Array
) -> Array:
    rho = old.rho
    if not rho.all():  # A row that stood still on its bound during the warm-up has none yet.
        first = _first_rho(_WARM_UP // 2, old.gradient_norm, squared_distance, squared_change)
        rho = np.where(rho > 0, rho, first)
    # This has the units of the loss, so that rows can be compared.
    work = np.abs(np.where(old.lam == 0, old.mean_pull, old.lam)) * np.sqrt(squared_distance)
    work = np.hypot(work, math.sqrt(_POOLING * np.dot(work, work) / max(work.size, 1)))
    gain = _NOISY_GAIN + (_DRIFTING_GAIN - _NOISY_GAIN) * correlation**_POWER
    wanted = np.minimum(gain * work, _MOST_WEIGHT * old.gradient_norm) / squared_distance
    has_slack = (old.lower < old.mean) & (old.mean < old.upper)
    least = np.where((correlation > _DRIFTING) & ~has_slack, rho, rho * _FALL**_ADAPT_EVERY)
    limited = np.minimum(np.fmax(wanted, least), rho * _RISE**_ADAPT_EVERY)
    return np.where(work > _INACTIVE * rho * squared_distance, limited, rho)
