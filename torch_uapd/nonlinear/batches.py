"""The multipliers on mini-batches: a proportional-integral controller for each row.

λ integrates the violation, and the pull on the gradient is λ + ρ·violation. The penalty ρ follows
|λ| over the typical distance to the bound, so it has no units of its own to tune.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..constraints.bounds import Bounds
from .state import Averages, Rows

_MEMORY = 50  # steps, for the running means
# A typical violation adds this multiple of |λ| to the pull: the first if the values are noise or
# oscillate, and the second if they drift. A high power of their autocorrelation tells these apart.
_NOISY_GAIN, _DRIFTING_GAIN, _POWER = 0.3, 6, 8
_DRIFTING = 0.8  # Above this autocorrelation ρ does not fall: the loss may be running away.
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
_MARGIN = 8
# Over the first steps, ρ·distance² rises from the first to the last multiple of ‖gradient‖·‖x‖.
# The distance counts as at least what this many steps would add.
_WARM_UP, _FIRST_WEIGHT, _LAST_WEIGHT, _STEPS_AHEAD = 10, 1e-3, 3, 7
_ADAPT_EVERY = 4  # steps, after the warm-up


def observed(rows: Rows, values: Tensor, norms: Callable[[], tuple[float, float]]) -> Rows:
    """Return the rows after one more step's values. `norms` gives the gradient's and that of x."""
    if (old := rows.averages) is None:
        return _first(rows, values, norms()[0] or 1.0)
    assert rows.values is not None and rows.rho is not None
    steps, change = old.steps + 1, values - old.last
    weight, rho = 1 / min(steps, _MEMORY), rows.rho
    new = old._replace(
        steps=steps,
        last=values,
        squared_distance=old.squared_distance.lerp((values - old.target).square_(), weight),
        squared_change=old.squared_change.lerp(change * change, weight),
    )
    if steps <= _WARM_UP or steps % _ADAPT_EVERY == 0:
        new = _with_aims(rows, new)
        rho = _first_rho(new, norms()[1]) if steps <= _WARM_UP else _next_rho(rows, new)
    filtered = old.filtered.lerp(values, new.correlation)
    # The pull and the new λ are two ascents from λ. They are stacked, which halves the calls.
    rate = _RATE * (1 + steps / _RATE_STEPS) ** -_RATE_POWER
    both = torch.stack([filtered.addcmul(new.correlation, change, value=_LOOKAHEAD), values])
    pull, lam = _ascended(rows.bounds, rows.lam, both, torch.stack([rho, rho * rate]), new.margin)
    new = new._replace(filtered=filtered, pull=pull, mean_pull=old.mean_pull.lerp(pull, weight))
    return Rows(rows.shape, rows.bounds, lam, rows.values.lerp(values, weight), rho, averages=new)


def _first(rows: Rows, values: Tensor, gradient_norm: float) -> Rows:
    lam, zero = rows.dual, torch.zeros_like(values)
    target = _target(rows.bounds, lam, values, zero)
    distance = (values - target).square()
    first = Averages(1, gradient_norm, values, values, distance, zero, lam, lam, target, zero, zero)
    return Rows(rows.shape, rows.bounds, lam, values, zero, averages=first)


def _ascended(bounds: Bounds, lam: Tensor, values: Tensor, rho: Tensor, margin: Tensor) -> Tensor:
    """Do what `Bounds.ascend` does, within bounds that are narrower by the margin."""
    # With ρ = 0 and an infinite bound the product is NaN, and the row has no multiplier there.
    above = torch.addcmul(lam, rho, values - bounds.ub + margin).nan_to_num_(0.0).clamp_(min=0)
    below = torch.addcmul(lam, rho, values - bounds.lb - margin).nan_to_num_(0.0).clamp_(max=0)
    return bounds.capped(above.add_(below))


def _with_aims(rows: Rows, now: Averages) -> Averages:
    """Update the margin, the target and the correlation."""
    bounds, variance = rows.bounds, now.squared_change / 2
    margin = variance.mul(_MARGIN**2 / now.steps).sqrt_().minimum((bounds.ub - bounds.lb) / 2)
    if bounds.penalty is not None:  # A soft row's bound is a part of the objective.
        margin = margin * bounds.penalty.isinf()
    correlation = (
        (1 - variance / now.squared_distance).nan_to_num_(0.0).clamp_(_LEAST_CORRELATION, 1)
    )
    target = _target(bounds, rows.lam, now.last, margin)
    return now._replace(target=target, margin=margin, correlation=correlation)


def _target(bounds: Bounds, lam: Tensor, values: Tensor, margin: Tensor) -> Tensor:
    is_upper = torch.where(lam == 0, bounds.ub - values < values - bounds.lb, lam > 0)
    target = torch.where(is_upper, bounds.ub - margin, bounds.lb + margin)
    return target.where(target.isfinite(), values)  # A row may have no bound at all.


def _first_rho(now: Averages, norm: float) -> Tensor:
    fraction = _LAST_WEIGHT * (_FIRST_WEIGHT / _LAST_WEIGHT) ** (1 - now.steps / _WARM_UP)
    weight = fraction * now.gradient_norm * (norm or 1.0) / max(len(now.last), 1)
    squares = now.squared_distance.add(now.squared_change, alpha=_STEPS_AHEAD**2)
    return (weight / squares).nan_to_num_(0.0, 0.0)


def _next_rho(rows: Rows, now: Averages) -> Tensor:
    assert rows.rho is not None
    rho, correlation, distance = rows.rho, now.correlation, now.squared_distance.sqrt()
    # This has the units of the loss, so that rows can be compared.
    work = rows.lam.abs().where(rows.lam != 0, now.mean_pull.abs()) * distance
    work = work.hypot(work.norm() * math.sqrt(_POOLING / max(len(work), 1)))
    gain = correlation.pow(_POWER).mul_(_DRIFTING_GAIN - _NOISY_GAIN).add_(_NOISY_GAIN)
    wanted = (gain * work).clamp_(max=_MOST_WEIGHT * now.gradient_norm) / now.squared_distance
    least = rho.where(correlation > _DRIFTING, rho * _FALL**_ADAPT_EVERY)
    # A row that stood still on its bound during the warm-up has no ρ yet.
    first = _first_rho(now._replace(steps=_WARM_UP // 2), 1.0)
    limited = wanted.clamp(least, rho * _RISE**_ADAPT_EVERY)
    limited = limited.where(work > _INACTIVE * rho * now.squared_distance, rho)
    return limited.where(rho > 0, first)
