"""Chooses each row's penalty ρ on mini-batches, for the controller of `batches.py`.

A row pulls on the gradient with λ + ρ·violation. Its distance d is the RMS distance of its values
from their target. Its work |λ|·d has the units of the loss, as ‖gradient‖·‖x‖ has. So none of
these rules depends on the units of the loss or of the row:

    in the warm-up      ρ = weight·‖gradient‖·‖x‖ / (rows·d²), with a weight that grows each step
    afterwards          ρ → gain·|λ| / d, at a limited speed, so a typical violation adds gain·|λ|
    after a change      ρ and d start afresh, if a bound has jumped or a row has left its bounds

The gain is low if the values are noise, which ρ would magnify. It is high if they drift, which is
when successive values are correlated. |λ| is limited too, for a row that cannot be met.
"""

from __future__ import annotations

import math

import numpy as np

from ..common.devices import Array
from .state import Averages

# For so many steps λ says too little, so ρ follows the size of the gradient.
WARM_UP = 10
# After those, ρ adapts only every so many steps, which is as accurate and cheaper.
ADAPT_EVERY = 8
# The warm-up's weight starts this low, because the first few values say little about d.
_FIRST_WEIGHT = 1e-3
# It ends here, where a typical violation outweighs the loss.
_LAST_WEIGHT = 6
# The gain for pure noise. A higher one would drown the loss's gradient.
_NOISY_GAIN = 0.3
# The gain for a steady drift. A lower one would let λ and the values oscillate.
_DRIFTING_GAIN = 6
# This power of the correlation blends the two, so that only a clear drift gets the high gain.
_GAIN_POWER = 8
# Above this correlation, a violation or a slack is not just noise.
_DRIFTING_CORRELATION = 0.8
# ρ falls by at most this factor a step, so that it outlasts a spell in which λ is small.
_FASTEST_FALL = 0.99
# ρ rises by at most this factor a step, because ρ and λ raise each other.
_FASTEST_RISE = 1.05
# This share of the rows' mean squared work is added to each row's, so an idle row keeps a useful ρ.
_POOLED_SHARE = 0.1
# The most work, over ‖gradient‖·‖x‖. The loss is then lost in the pull, so a larger λ cannot help.
_MOST_WORK = 1e6


def adapted(now: Averages, old: Averages) -> Averages:
    """Return `now` with its next ρ. `old` has the bounds that the rows aimed for until now."""
    if now.steps <= WARM_UP:
        return now._replace(rho=_warm_up_rho(now, now.steps))
    now = now._replace(lam=_limited_lam(now))
    now = now._replace(rho=_next_rho(now))
    return _restarted(now, old)


def is_at_limit(now: Averages | None) -> bool:
    """Whether this step has kept a multiplier from growing further."""
    if now is None or now.steps % ADAPT_EVERY:
        return False
    work = abs(now.lam) * np.sqrt(now.squared_distance)
    return bool(np.any(work >= _most_work(now)))


def _warm_up_rho(now: Averages, step: int) -> Array:
    """Return the ρ of this step of the warm-up, or 0 for a row that has stayed on its target."""
    weight = _LAST_WEIGHT * (_FIRST_WEIGHT / _LAST_WEIGHT) ** (1 - step / WARM_UP)
    # A row may start on its bound. So d includes how far the values would move in a whole warm-up.
    squares = (now.squared_distance + WARM_UP**2 * now.squared_change) * now.last.size
    return np.where(squares > 0, weight * now.gradient_norm * (now.x_norm or 1.0) / squares, 0.0)


def _limited_lam(now: Averages) -> Array:
    most = _most_work(now) / np.sqrt(now.squared_distance)
    return np.fmax(np.fmin(now.lam, most), -most)


def _most_work(now: Averages) -> float:
    # A start at the loss's minimum has no first gradient to go by.
    return _MOST_WORK * max(now.gradient_norm, now.later_gradient_norm) * (now.x_norm or 1.0)


def _next_rho(now: Averages) -> Array:
    """Move ρ towards gain·work / d². Without any work there is nothing to follow."""
    work = _pooled_work(now)
    gain = _NOISY_GAIN + (_DRIFTING_GAIN - _NOISY_GAIN) * now.correlation**_GAIN_POWER
    wanted = gain * work / now.squared_distance
    # While a row is violated steadily its ρ does not fall, as the loss may be running away.
    has_slack = (now.lower < now.mean) & (now.mean < now.upper)
    is_violated = (now.correlation > _DRIFTING_CORRELATION) & ~has_slack
    least = np.where(is_violated, now.rho, now.rho * _FASTEST_FALL**ADAPT_EVERY)
    most = now.rho * _FASTEST_RISE**ADAPT_EVERY
    return np.where(work > 0, np.minimum(np.fmax(wanted, least), most), now.rho)


def _pooled_work(now: Averages) -> Array:
    """Return each row's work, with a share of the others'. The mean pull stands in for λ = 0."""
    work = abs(np.where(now.lam == 0, now.mean_pull, now.lam)) * np.sqrt(now.squared_distance)
    return np.hypot(work, math.sqrt(_POOLED_SHARE * np.dot(work, work) / max(work.size, 1)))


def _restarted(now: Averages, old: Averages) -> Averages:
    """Give rows the present d and the ρ of a finished warm-up, where their past no longer holds.

    That ρ is a ceiling for a row that is clear of its bounds, and a floor for one with new bounds.
    """
    is_clear = (now.pull == 0) & (now.lam == 0) & (now.correlation > _DRIFTING_CORRELATION)
    shift = np.fmax(abs(now.lower - old.lower), abs(now.upper - old.upper))
    # A row that stood still on its bound during the warm-up has no ρ yet, and counts as new too.
    is_new = (shift * shift > old.squared_distance) | (now.rho == 0)
    is_either = is_clear | is_new
    if not is_either.any():
        return now
    present = (now.filtered - now.target) ** 2 + now.squared_change / 2
    now = now._replace(squared_distance=np.where(is_either, present, now.squared_distance))
    fresh = _warm_up_rho(now, WARM_UP)
    rho = np.where(is_clear, np.minimum(now.rho, fresh), now.rho)
    rho = np.where(is_new, np.maximum(rho, fresh), rho)
    return now._replace(rho=rho, mean_pull=np.where(is_clear, 0.0, now.mean_pull))
