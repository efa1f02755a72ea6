"""The update in place, for several tensors at a time so that small ones cost few calls."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from . import averaging, sums
from .tensor_step import TensorStep, end_writing, gradients_of, positions

Tensors = list[Tensor]

# This fraction of the mean square is added to each entry's, to limit its step as Adam's ε does.
_SQUARES_FLOOR = 0.01
# On the CPU a large tensor is updated in slices, which bounds the temporaries and suits the cache.
_SLICE_ENTRIES = 2**19


def metrics_of(squares: Tensors, means: Sequence[float]) -> Tensors:
    """Return T, each entry's factor of the step size, for squares of these means. It is about 1.

    This overwrites `squares`.
    """
    torch._foreach_div_(squares, [mean or 1.0 for mean in means])
    torch._foreach_add_(squares, _SQUARES_FLOOR)
    torch._foreach_rsqrt_(squares)
    return squares


def next_metrics(steps: Sequence[TensorStep], gradients: Tensors) -> Tensors:
    """Return the metrics that `update_squares` will lead to."""
    weights = [step.squares_update.added / step.squares_update.kept for step in steps]
    means = [step.size.squares_mean / step.squares_update.kept for step in steps]
    squares = [step.buffer("squares") for step in steps]
    return metrics_of(list(torch._foreach_addcmul(squares, gradients, gradients, weights)), means)


def take_free_steps(batch: Sequence[TensorStep]) -> None:
    """Take the steps of tensors with no prox term and no constraint, after `begin_writing`."""
    ys = positions(batch)
    gradients = gradients_of(batch)
    for step in batch:
        step.used_tau = step.tau
    # This gives `metrics_of`, with its division by the mean left to the factors.
    floors: Sequence[Any] = [_SQUARES_FLOOR * step.size.squares_mean for step in batch]
    if ys[0].is_cpu:  # Tensors are faster than numbers there. Elsewhere they need a blocking copy.
        floors = ys[0].new_tensor(floors).unbind()
    factors = [math.sqrt(step.size.squares_mean) for step in batch]
    columns = gradients, _rescaled_squares(batch), ys, *_buffers(batch)
    for gradient, squares, *rest in _slices(columns):
        _add_squares(batch, squares, gradient)
        metrics = list(torch._foreach_add(squares, floors))
        torch._foreach_rsqrt_(metrics)
        _descend(batch, factors, batch[0].size.steps, gradient, metrics, *rest)
    end_writing(batch, ys)


def update_squares(steps: Sequence[TensorStep], gradients: Tensors) -> None:
    _add_squares(steps, _rescaled_squares(steps), gradients)


def measure(steps: Sequence[TensorStep], gradients: Tensors, metrics: Tensors, ys: Tensors) -> None:
    """Take the measurements that are due, for moves of −used_tau·metric·gradient."""
    for columns in _slices((gradients, metrics, ys, *_buffers(steps))):
        _measure(steps, [1.0] * len(steps), *columns)


def move_to_mean(
    steps: Sequence[TensorStep], count: int, gradients: Tensors, metrics: Tensors, ys: Tensors
) -> Tensors:
    """Update the momenta and return them, but put x in place of each y.

    The new y is then x + momentum·of_move/(1 − of_move). The caller can project the momenta first,
    which is cheaper than projecting the gradients because it needs no temporary tensor.
    """
    of_momentum, of_move = averaging.weights(count)
    momenta = [step.buffer("momentum") for step in steps]
    decays = decays_of(steps, ys) if any(step.shrinkage for step in steps) else None
    torch._foreach_add_(ys, momenta, alpha=(of_momentum - of_move) / (1 - of_move))
    torch._foreach_add_(momenta, momenta, alpha=-of_momentum)
    taus = [(of_move - 1) * step.used_tau for step in steps]
    torch._foreach_addcmul_(momenta, gradients, metrics, taus)
    if decays:
        torch._foreach_add_(momenta, decays, alpha=of_move - 1)
    return momenta


def decays_of(steps: Sequence[TensorStep], ys: Tensors) -> Tensors:
    """Return what decoupled weight decay takes from each v."""
    return list(torch._foreach_mul(ys, [step.shrinkage for step in steps]))


def _buffers(steps: Sequence[TensorStep]) -> tuple[Tensors, Tensors]:
    return [step.buffer("momentum") for step in steps], [step.buffer("start") for step in steps]


def _slices(columns: Sequence[Tensors]) -> Iterator[Sequence[Tensors]]:
    """Yield lists of tensors as they are, or in slices if each holds one large tensor."""
    first, *others = columns[0]
    if others or first.numel() <= _SLICE_ENTRIES or not first.is_cpu:
        yield columns
        return
    count = math.ceil(first.numel() / _SLICE_ENTRIES)
    for slices in zip(*(tensor.chunk(count) for (tensor,) in columns), strict=True):
        yield [[part] for part in slices]


def _rescaled_squares(steps: Sequence[TensorStep]) -> Tensors:
    squares = [step.buffer("squares") for step in steps]
    if any(step.squares_update.kept != 1 for step in steps):
        torch._foreach_mul_(squares, [step.squares_update.kept for step in steps])
    for step in steps:
        step.state.pop("last_step", None)  # No row lags behind after a dense gradient.
    return squares


def _add_squares(steps: Sequence[TensorStep], squares: Tensors, gradients: Tensors) -> None:
    torch._foreach_addcmul_(
        squares, gradients, gradients, [step.squares_update.added for step in steps]
    )


def _descend(
    steps: Sequence[TensorStep],
    factors: Sequence[float],
    count: int,
    gradients: Tensors,
    metrics: Tensors,
    ys: Tensors,
    momenta: Tensors,
    starts: Tensors,
) -> None:
    """Each tensor's metric T is its factor times its entry of `metrics`."""
    of_momentum, of_move = averaging.weights(count)
    if steps[0].measuring_interval:  # It follows from the count.
        _measure(steps, factors, gradients, metrics, ys, momenta, starts)
    if any(step.shrinkage for step in steps):
        # With the update below, this takes the decays from v.
        decays = decays_of(steps, ys)
        early = (1 - of_move) / (1 - of_momentum)
        torch._foreach_add_(momenta, decays, alpha=-early)
        torch._foreach_add_(ys, decays, alpha=early * of_momentum - of_move)
    taus = [-step.used_tau * factor for step, factor in zip(steps, factors, strict=True)]
    torch._foreach_add_(ys, momenta, alpha=of_momentum)
    torch._foreach_addcmul_(ys, gradients, metrics, [of_move * tau for tau in taus])
    torch._foreach_add_(momenta, momenta, alpha=-of_momentum)
    torch._foreach_addcmul_(momenta, gradients, metrics, [(1 - of_move) * tau for tau in taus])


def _measure(steps: Sequence[TensorStep], factors: Sequence[float], *columns: Tensors) -> None:
    """The columns are the gradients, the metrics, the y's, the momenta and the starts."""
    due = [i for i, step in enumerate(steps) if step.measuring_interval]
    gradients, metrics, ys, momenta, starts = ([column[i] for i in due] for column in columns)
    ways = torch._foreach_sub(ys, starts)
    travelled = sums.dots(ways, torch._foreach_div(ways, metrics))
    outward = sums.dots(ways, gradients)
    del ways  # This halves the memory of what follows.
    moved = sums.dots(gradients, torch._foreach_mul(gradients, metrics))
    momentum = sums.dots(momenta, torch._foreach_div(momenta, metrics))
    onward = sums.dots(momenta, gradients)
    sums.add_measurements([steps[i] for i in due], [travelled, moved, outward, momentum, onward])
    for i in due:
        tau = steps[i].used_tau
        steps[i].units = 1 / factors[i], tau * tau * factors[i], -tau, 1 / factors[i], -tau
