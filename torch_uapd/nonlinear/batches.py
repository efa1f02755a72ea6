"""The multipliers of non-linear constraints on mini-batches: a proportional-integral controller.

Each scalar constraint, or row, asks that lb ≤ mean of c ≤ ub, and each step shows one noisy value
c. The row adds pull·∇c to the gradient of the next step. At an upper bound, step k computes

    filtered ← filtered + a·(c − filtered)
    pull     ← max(0, λ + ρ·(filtered + a·(c − previous c) − upper))
    λ        ← max(0, λ + rate·ρ·(c − upper)),     rate = (1 + k/memory)^−¼ / memory

A lower bound is the mirror image, with negative λ. The pull predicts the value one step ahead,
because it acts only on the next batch. Its running mean is the multiplier that the user sees.

Three things adapt in each step of a warm-up, and then only every few steps, which is cheaper:

- `lower` and `upper` are the user's bounds, moved inwards by a margin for the noise. The one that
  a row is held at or is nearest to is its target. Its distance is the RMS of c − target.
- a is the correlation of successive c − target. It is near 1 if the values drift, which need no
  filter, and small if they are noise around the target.
- ρ comes from `batch_penalties.py`, which also cuts λ back if a row cannot be met.

This takes dozens of operations on short vectors in every step, so it runs in NumPy, whose calls are
several times cheaper than PyTorch's. A single row is held in scalars, which are cheaper still.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..common.devices import Array, on_host
from ..constraints.bounds import Arrays
from . import batch_penalties
from .batch_penalties import ADAPT_EVERY, WARM_UP
from .state import Averages, Rows, scalar_if_single

# The running means span so many steps. At first λ takes as long to move by ρ·violation.
_MEMORY = 50
# The rate of λ falls as this power of the step count, so that a long run averages more noise out.
_RATE_POWER = 0.25
# A value counts as at most so many distances from its target, so one bad batch cannot ruin λ.
_OUTLIER_DISTANCES = 10
# The filter gives the newest value at least this weight, so that it still follows a change.
_LEAST_CORRELATION = 0.1
# The margin is so many standard errors of the whole run's mean, so it shrinks like 1/√k. It keeps
# the row feasible while x jitters around its aim.
_MARGIN_ERRORS = 9
_ZERO: Any = np.float64(0)


class LazyNorms(NamedTuple):
    """Each returns a norm over all the parameters, which costs a pass over them."""

    of_gradient: Callable[[], float]
    of_x: Callable[[], float]


@np.errstate(divide="ignore", invalid="ignore")  # Bounds may be infinite, and distances zero.
def observed(rows: Rows, values: Array, norms: LazyNorms) -> Rows:
    """Return one constraint's rows after one more step's values."""
    bounds = rows.bounds.arrays
    values = scalar_if_single(values)
    if not values.ndim:
        bounds = Arrays._make(None if part is None else part[0] for part in bounds)
    old = rows.averages
    if old is None:
        new = _first_averages(bounds, scalar_if_single(on_host(rows.dual)), values, norms)
    else:
        new = _with_values(old, values)
        if new.steps <= WARM_UP or new.steps % ADAPT_EVERY == 0:
            new = _adapted(bounds, new, norms)
        new = _with_multipliers(bounds, new, previous=old.last)
    return Rows(rows.shape, rows.bounds, rows.lam, averages=new)


def _first_averages(bounds: Arrays, lam: Array, values: Array, norms: LazyNorms) -> Averages:
    """Start from the first values. ρ is still zero, so the pull is the given λ."""
    zero = np.zeros_like(values)
    blank = Averages(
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
    new = _with_correlation(_with_targets(bounds, blank))
    return new._replace(squared_distance=np.square(values - new.target))


def _with_values(old: Averages, values: Array) -> Averages:
    """Count the step, and update the running means of the values. `last` becomes this step's c."""
    steps = old.steps + 1
    weight = 1 / min(steps, _MEMORY)
    clipped = _without_outliers(old, values) if steps > WARM_UP else values
    distance = clipped - old.target
    return old._replace(
        steps=steps,
        last=clipped,
        mean=_towards(old.mean, values, weight),  # It is reported, so it must hide no outlier.
        squared_distance=_towards(old.squared_distance, distance * distance, weight),
        squared_change=_towards(old.squared_change, (clipped - old.last) ** 2, weight),
    )


def _without_outliers(old: Averages, values: Array) -> Array:
    offset = values - old.target
    farthest = _OUTLIER_DISTANCES * np.sqrt(old.squared_distance)
    is_outlier = (abs(offset) > farthest) & (farthest > 0)
    if not is_outlier.any():
        return values
    return np.where(is_outlier, old.target + np.copysign(farthest, offset), values)


def _with_multipliers(bounds: Arrays, now: Averages, previous: Array) -> Averages:
    """Apply the three equations at the top of this file. `previous` is the c of the step before."""
    filtered = _towards(now.filtered, now.last, now.correlation)
    predicted = filtered + now.correlation * (now.last - previous)
    pull = _ascended(bounds, now, predicted, now.rho)
    rate = 1 / _MEMORY * (1 + now.steps / _MEMORY) ** -_RATE_POWER
    return now._replace(
        filtered=filtered,
        lam=_ascended(bounds, now, now.last, rate * now.rho),
        pull=pull,
        mean_pull=_towards(now.mean_pull, pull, 1 / min(now.steps, _MEMORY)),
    )


def _ascended(bounds: Arrays, now: Averages, values: Array, length: Array) -> Array:
    """Return λ + length·(values − bound), or 0 where its sign fits neither bound.

    A soft row may be violated at a cost per unit, `bounds.penalty`, which limits its multiplier.
    """
    of_upper = _positive_part(now.lam + length * (values - now.upper))
    of_lower = _positive_part(length * (now.lower - values) - now.lam)
    total = of_upper - of_lower
    return total if bounds.penalty is None else total.clip(-bounds.penalty, bounds.penalty)


def _adapted(bounds: Arrays, old: Averages, norms: LazyNorms) -> Averages:
    """Update what changes only every few steps."""
    now = _with_targets(bounds, old)
    now = _with_correlation(now)
    now = _with_norms(now, norms)
    return batch_penalties.adapted(now, old)


def _with_targets(bounds: Arrays, now: Averages) -> Averages:
    """Set `lower`, `upper` and the target, and the range of the values that they depend on."""
    lb, ub, _ = bounds
    least = np.minimum(now.least, now.last)
    greatest = np.maximum(now.greatest, now.last)
    # An aim must be reachable: a mean square cannot pass zero, for example. So a bound moves at
    # most half of the way to the farthest value that has been seen on its feasible side.
    margin = _margin(bounds, now)
    lower = lb + np.clip((greatest - lb) / 2, 0, margin)
    upper = ub - np.clip((ub - least) / 2, 0, margin)
    is_at_upper = np.where(now.lam == 0, ub - now.last < now.last - lb, now.lam > 0)
    target = np.where(is_at_upper, upper, lower)
    target = np.where(np.isfinite(target), target, now.last)  # A row may have no bound at all.
    return now._replace(least=least, greatest=greatest, target=target, lower=lower, upper=upper)


def _margin(bounds: Arrays, now: Averages) -> Array:
    """Return how far to aim within the bounds. An equality or a soft row gets no margin."""
    lb, ub, penalty = bounds
    # The change between two steps has twice the variance of the noise.
    standard_error = np.sqrt(now.squared_change / (2 * now.steps))
    margin = np.minimum(_MARGIN_ERRORS * standard_error, (ub - lb) / 2)
    return margin if penalty is None else margin * np.isinf(penalty)


def _with_correlation(now: Averages) -> Averages:
    """With d = c − target, the mean of (d − previous d)² is 2·(1 − a) times that of d²."""
    correlation = 1 - now.squared_change / (2 * now.squared_distance)
    return now._replace(correlation=np.fmax(correlation, _LEAST_CORRELATION))


def _with_norms(now: Averages, norms: LazyNorms) -> Averages:
    """Measure the scales for ρ. After the warm-up only ‖x‖ is measured, at powers of two."""
    if now.steps <= WARM_UP or now.steps.bit_count() == 1:
        now = now._replace(x_norm=max(now.x_norm, norms.of_x()))
    if now.steps == WARM_UP:
        now = now._replace(later_gradient_norm=norms.of_gradient())
    return now


def _positive_part(values: Array) -> Array:
    """NaN, which comes from 0·inf, counts as 0."""
    if values.ndim:
        return np.fmax(values, 0)
    return values if values > 0 else _ZERO  # On a scalar, NumPy's function is far slower.


def _towards(old: Array, new: Array, weight: Array | float) -> Array:
    return old + weight * (new - old)
