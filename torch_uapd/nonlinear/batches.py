"""The multipliers on mini-batches: a proportional-integral controller for each row.

    λ⁺ = λ + rate·ρ·violation,      pull = λ + ρ·(filtered violation),      ρ → gain·|λ| / distance

The distance is the typical one from the values to their bound, so ρ has no units of its own to
tune. A row's *work* |λ|·distance has the units of the loss, and is compared with ‖gradient‖·‖x‖.

This takes dozens of operations on short vectors in every step, so it runs in NumPy, whose calls are
several times cheaper than PyTorch's. A single row is held in scalars, which are cheaper still.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..common.devices import Array, on_host
from ..constraints.bounds import Arrays
from .state import Averages, Rows, scalar_if_single

_MEMORY = 50  # steps, for the running means
_OUTLIER = 10  # A value counts as at most this many typical distances from its bound.
_NOISY_GAIN = 0.3  # A typical violation adds this multiple of |λ| to the pull, if it is noise.
_DRIFTING_GAIN = 6  # It adds this multiple if the values drift.
_POWER = 8  # This power of the values' autocorrelation leads from the one gain to the other.
_DRIFTING = 0.8  # Above this autocorrelation, a violation or a slack is not just noise.
_FALL = 0.99  # the least factor by which ρ changes in a step
_RISE = 1.05  # the greatest one
_INACTIVE = 1e-3  # ρ does not follow a |λ| below this fraction of ρ·distance.
# The most work, over ‖gradient‖·‖x‖. The loss is then lost in the pull, so a larger λ cannot help.
_MOST_WORK = 1e6
_LEAST_CORRELATION = 0.1  # It is the newest value's weight in the filter.
_POOLING = 0.1  # A row's squared work counts as at least this fraction of the rows' mean.
_RATE = 0.02  # λ moves by this fraction of ρ·violation at first.
_RATE_STEPS = 100  # The rate begins to fall after so many steps.
_RATE_POWER = 0.25  # It falls as this power of the step count.
_LOOKAHEAD = 1.5  # steps, to make up for a pull that acts only on the next batch
# An inequality aims within its bound by this many standard errors of the mean of its values,
# because the parameters go on jittering around their aim.
_MARGIN = 9
_WARM_UP = 10  # the steps in which ρ is set from the size of the gradient
_FIRST_WEIGHT = 1e-3  # ρ·distance² over ‖gradient‖·‖x‖, as the warm-up begins
_LAST_WEIGHT = 3  # the same as it ends
_STEPS_AHEAD = 7  # In the warm-up, the distance counts as at least what so many steps would add.
_ADAPT_EVERY = 8  # steps, after the warm-up
_ZERO: Any = np.float64(0)


class Norms(NamedTuple):
    """Each returns a norm over all the parameters, which costs a pass over them."""

    of_gradient: Callable[[], float]
    of_x: Callable[[], float]


@np.errstate(divide="ignore", invalid="ignore")  # Bounds may be infinite, and distances zero.
def observed(rows: Rows, values: Array, norms: Norms) -> Rows:
    """Return the rows after one more step's values."""
    bounds = rows.bounds.arrays
    values = scalar_if_single(values)
    if not values.ndim:
        bounds = Arrays._make(None if part is None else part[0] for part in bounds)
    if rows.averages is None:
        new = _first(bounds, scalar_if_single(on_host(rows.dual)), values, norms)
    else:
        new = _with_values(rows.averages, values)
        if new.steps <= _WARM_UP or new.steps % _ADAPT_EVERY == 0:
            new = _adapted(bounds, new, norms)
        new = _with_multipliers(bounds, new, new.last - rows.averages.last)
    return Rows(rows.shape, rows.bounds, rows.lam, averages=new)


def is_at_limit(rows: Rows) -> bool:
    """Whether this step has kept a multiplier from growing further."""
    now = rows.averages
    if now is None or now.steps % _ADAPT_EVERY:
        return False
    work = abs(now.lam) * np.sqrt(now.squared_distance)
    return bool(np.any(work >= _most_work(now)))


def _first(bounds: Arrays, lam: Array, values: Array, norms: Norms) -> Averages:
    zero = np.zeros_like(values)
    unaimed = Averages(
        steps=1,
        last=values,
        mean=values,
        filtered=values,
        squared_distance=zero,
        squared_change=zero,
        lam=lam,
        pull=lam,
        mean_pull=lam,
        least=values,
        greatest=values,
        target=zero,
        lower=zero,
        upper=zero,
        correlation=zero,
        rho=zero,
        gradient_norm=norms.of_gradient() or 1.0,
        later_gradient_norm=0.0,
        x_norm=0.0,
    )
    new = _aimed(bounds, unaimed)
    return new._replace(squared_distance=np.square(values - new.target))


def _with_values(old: Averages, values: Array) -> Averages:
    """Update the running means. The reported one alone takes an outlier in full."""
    steps = old.steps + 1
    weight = 1 / min(steps, _MEMORY)
    mean = _towards(old.mean, values, weight)
    distance = values - old.target
    if steps > _WARM_UP:
        farthest = _OUTLIER * np.sqrt(old.squared_distance)
        is_outlier = (abs(distance) > farthest) & (farthest > 0)
        if is_outlier.any():
            distance = np.where(is_outlier, np.copysign(farthest, distance), distance)
            values = np.where(is_outlier, old.target + distance, values)
    return old._replace(
        steps=steps,
        last=values,
        mean=mean,
        squared_distance=_towards(old.squared_distance, distance * distance, weight),
        squared_change=_towards(old.squared_change, (values - old.last) ** 2, weight),
    )


def _with_multipliers(bounds: Arrays, now: Averages, change: Array) -> Averages:
    def ascended(values: Array, length: Array) -> Array:
        """Do what `Bounds.ascend` does."""
        above = _positive_part(now.lam + length * (values - now.upper))
        total = above - _positive_part(length * (now.lower - values) - now.lam)
        return total if bounds.penalty is None else total.clip(-bounds.penalty, bounds.penalty)

    filtered = _towards(now.filtered, now.last, now.correlation)
    pull = ascended(filtered + _LOOKAHEAD * now.correlation * change, now.rho)
    rate = _RATE * (1 + now.steps / _RATE_STEPS) ** -_RATE_POWER
    return now._replace(
        filtered=filtered,
        lam=ascended(now.last, rate * now.rho),
        pull=pull,
        mean_pull=_towards(now.mean_pull, pull, 1 / min(now.steps, _MEMORY)),
    )


def _adapted(bounds: Arrays, old: Averages, norms: Norms) -> Averages:
    """Update what changes only every few steps."""
    now = _aimed(bounds, old)
    if now.steps <= _WARM_UP or now.steps.bit_count() == 1:
        now = now._replace(x_norm=max(now.x_norm, norms.of_x()))
    if now.steps == _WARM_UP:
        now = now._replace(later_gradient_norm=norms.of_gradient())
    if now.steps <= _WARM_UP:
        return now._replace(rho=_first_rho(now, now.steps))
    most = _most_work(now) / np.sqrt(now.squared_distance)
    now = now._replace(lam=np.fmax(np.fmin(now.lam, most), -most))
    return _renewed(now._replace(rho=_next_rho(now)), old)


def _renewed(now: Averages, old: Averages) -> Averages:
    """Give rows the distance and the ρ of a new run, where their past no longer holds."""
    is_clear = (now.pull == 0) & (now.lam == 0) & (now.correlation > _DRIFTING)  # of its bounds
    shift = np.fmax(abs(now.lower - old.lower), abs(now.upper - old.upper))
    # A row that stood still on its bound during the warm-up has no ρ yet.
    is_new = (shift * shift > old.squared_distance) | (now.rho == 0)
    if not (is_clear | is_new).any():
        return now
    present = (now.filtered - now.target) ** 2 + now.squared_change / 2
    now = now._replace(squared_distance=np.where(is_clear | is_new, present, now.squared_distance))
    first = _first_rho(now, _WARM_UP)
    rho = np.where(is_clear, np.minimum(now.rho, first), now.rho)
    return now._replace(
        rho=np.where(is_new, np.maximum(rho, first), rho),
        mean_pull=np.where(is_clear, 0.0, now.mean_pull),
    )


def _aimed(bounds: Arrays, now: Averages) -> Averages:
    """Set the bounds less their margin, the target, and the autocorrelation of the values."""
    lb, ub, penalty = bounds
    standard_error = np.sqrt(now.squared_change / (2 * now.steps))
    margin = np.minimum(_MARGIN * standard_error, (ub - lb) / 2)
    if penalty is not None:  # A soft row's bound is a part of the objective.
        margin *= np.isinf(penalty)
    # A mean square cannot pass zero, for example, so the aim stays among values that have occurred.
    least = np.minimum(now.least, now.last)
    greatest = np.maximum(now.greatest, now.last)
    lower = lb + np.clip((greatest - lb) / 2, 0, margin)
    upper = ub - np.clip((ub - least) / 2, 0, margin)
    is_at_upper = np.where(now.lam == 0, ub - now.last < now.last - lb, now.lam > 0)
    target = np.where(is_at_upper, upper, lower)
    correlation = 1 - now.squared_change / (2 * now.squared_distance)
    return now._replace(
        least=least,
        greatest=greatest,
        target=np.where(np.isfinite(target), target, now.last),
        lower=lower,
        upper=upper,
        correlation=np.fmax(correlation, _LEAST_CORRELATION),
    )


def _first_rho(now: Averages, steps: int) -> Array:
    """Return the ρ of this step of the warm-up."""
    weight = _LAST_WEIGHT * (_FIRST_WEIGHT / _LAST_WEIGHT) ** (1 - steps / _WARM_UP)
    squares = (now.squared_distance + _STEPS_AHEAD**2 * now.squared_change) * now.last.size
    return np.where(squares > 0, weight * now.gradient_norm * (now.x_norm or 1.0) / squares, 0.0)


def _next_rho(now: Averages) -> Array:
    work = abs(np.where(now.lam == 0, now.mean_pull, now.lam)) * np.sqrt(now.squared_distance)
    work = np.hypot(work, math.sqrt(_POOLING * np.dot(work, work) / max(work.size, 1)))
    gain = _NOISY_GAIN + (_DRIFTING_GAIN - _NOISY_GAIN) * now.correlation**_POWER
    wanted = gain * work / now.squared_distance
    # While a row is violated steadily its ρ does not fall, as the loss may be running away.
    is_violated = (now.correlation > _DRIFTING) & ~_has_slack(now)
    least = np.where(is_violated, now.rho, now.rho * _FALL**_ADAPT_EVERY)
    limited = np.minimum(np.fmax(wanted, least), now.rho * _RISE**_ADAPT_EVERY)
    return np.where(work > _INACTIVE * now.rho * now.squared_distance, limited, now.rho)


def _most_work(now: Averages) -> float:
    # A start at the loss's minimum has no first gradient to go by.
    return _MOST_WORK * max(now.gradient_norm, now.later_gradient_norm) * (now.x_norm or 1.0)


def _has_slack(now: Averages) -> NDArray[np.bool_]:
    return (now.lower < now.mean) & (now.mean < now.upper)


def _positive_part(values: Array) -> Array:
    """NaN, which comes from 0·inf, counts as 0. On a scalar, NumPy's function is far slower."""
    return np.fmax(values, 0) if values.ndim else values if values > 0 else _ZERO


def _towards(old: Array, new: Array, weight: Array | float) -> Array:
    return old + weight * (new - old)
