"""The update in place, for several tensors at a time so that small ones cost few calls."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from . import averaging
from .tensor_step import TensorStep, end_writing

Tensors = list[Tensor]

_FLOOR = 0.01  # An entry with less than this fraction of the mean square gets no longer step.
_BATCH_ENTRIES = 2**15  # On the CPU, small tensors are updated together up to this many entries.
_DEVICE_BATCH_ENTRIES = 2**25  # Elsewhere each call is costly, and only memory limits a batch.
# On the CPU a large tensor is updated in slices, which bounds the temporaries and suits the cache.
_SLICE_ENTRIES = 2**19


def metric_of(squares: Tensor, mean: float) -> Tensor:
    """Return T, each entry's factor of the step size, for squares of this mean. It is about 1.

    This overwrites `squares`.
    """
    floor = squares.new_full((), _FLOOR)
    return torch.add(floor, squares, alpha=1 / (mean or 1.0), out=squares).rsqrt_()


def next_metric(s: TensorStep, gradient: Tensor) -> Tensor:
    """Return the metric that `update_squares` will lead to."""
    kept, added = s.squares_update
    squares = torch.addcmul(s.buffer("squares"), gradient, gradient, value=added / kept)
    return metric_of(squares, s.size.squares_mean / kept)


def batches(steps: Sequence[TensorStep]) -> Iterator[list[TensorStep]]:
    """Yield the steps in lists that have one step count, and so the same averaging weights."""
    alike: dict[tuple[int, torch.dtype], list[TensorStep]] = defaultdict(list)
    for s in steps:
        alike[s.size.steps, s.dtype].append(s)
    for members in alike.values():
        batch: list[TensorStep] = []
        entries = 0
        most = _BATCH_ENTRIES if members[0].param.is_cpu else _DEVICE_BATCH_ENTRIES
        for s in members:
            if batch and entries + s.entries > most:
                yield batch
                batch, entries = [], 0
            batch.append(s)
            entries += s.entries
        yield batch


def take_free_steps(batch: Sequence[TensorStep]) -> None:
    """Take the steps of tensors with no prox term and no constraint, after `begin_writing`."""
    ys, gradients = [s.position() for s in batch], [s.gradient() for s in batch]
    for s in batch:
        s.used_tau = s.tau
    # This gives `metric_of`, with its division by the mean left to the factors.
    floors: Sequence[Any] = [_FLOOR * s.size.squares_mean for s in batch]
    if ys[0].is_cpu:  # Tensors are faster than numbers there. Elsewhere they need a blocking copy.
        floors = ys[0].new_tensor(floors).unbind()
    factors = [math.sqrt(s.size.squares_mean) for s in batch]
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
        for s, gradient, T, y, momentum, start in zip(steps, *columns, strict=True):
            if s.measuring_interval:
                _measure(s, y - start, momentum, gradient, T, 1.0)


def move_to_mean(
    steps: Sequence[TensorStep], count: int, gradients: Tensors, metrics: Tensors, ys: Tensors
) -> Tensors:
    """Update the momenta and return them, but put x in place of each y.

    The new y is then x + momentum·of_move/(1 − of_move). The caller can project the momenta first,
    which is cheaper than projecting the gradients because it needs no temporary tensor.
    """
    of_momentum, of_move = averaging.weights(count)
    momenta = [s.buffer("momentum") for s in steps]
    decays = [y * s.shrinkage if s.shrinkage else None for s, y in zip(steps, ys, strict=True)]
    torch._foreach_add_(ys, momenta, alpha=(of_momentum - of_move) / (1 - of_move))
    torch._foreach_add_(momenta, momenta, alpha=-of_momentum)
    taus = [(of_move - 1) * s.used_tau for s in steps]
    torch._foreach_addcmul_(momenta, gradients, metrics, taus)
    for momentum, decay in zip(momenta, decays, strict=True):
        if decay is not None:
            momentum.add_(decay, alpha=of_move - 1)
    return momenta


def _buffers(steps: Sequence[TensorStep]) -> tuple[Tensors, Tensors]:
    return [s.buffer("momentum") for s in steps], [s.buffer("start") for s in steps]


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
    squares = [s.buffer("squares") for s in steps]
    for s, tensor in zip(steps, squares, strict=True):
        if s.squares_update.kept != 1:
            tensor.mul_(s.squares_update.kept)
        s.state.pop("last_step", None)  # No row lags behind after a dense gradient.
    return squares


def _add_squares(steps: Sequence[TensorStep], squares: Tensors, gradients: Tensors) -> None:
    torch._foreach_addcmul_(squares, gradients, gradients, [s.squares_update.added for s in steps])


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
    for i, s in enumerate(steps):
        if s.measuring_interval:
            _measure(s, ys[i] - starts[i], momenta[i], gradients[i], metrics[i], factors[i])
        if s.shrinkage:  # With the update below, this adds −shrinkage·y to v.
            early = s.shrinkage * (1 - of_move) / (1 - of_momentum)
            momenta[i].add_(ys[i], alpha=-early)
            ys[i].mul_(1 - s.shrinkage * of_move + early * of_momentum)
    taus = [-s.used_tau * factor for s, factor in zip(steps, factors, strict=True)]
    torch._foreach_add_(ys, momenta, alpha=of_momentum)
    torch._foreach_addcmul_(ys, gradients, metrics, [of_move * tau for tau in taus])
    torch._foreach_add_(momenta, momenta, alpha=-of_momentum)
    torch._foreach_addcmul_(momenta, gradients, metrics, [(1 - of_move) * tau for tau in taus])


def _measure(
    s: TensorStep, way: Tensor, momentum: Tensor, gradient: Tensor, T: Tensor, factor: float
) -> None:
    if way.ndim != 1:
        way, momentum, gradient, T = (tensor.flatten() for tensor in (way, momentum, gradient, T))
    outward, travelled = way.dot(gradient), way.mul_(way).div_(T).sum()
    moved = gradient.dot(torch.mul(gradient, T, out=way))  # `way` serves as scratch space.
    squared_momentum = momentum.dot(torch.div(momentum, T, out=way))
    onward = momentum.dot(gradient)
    s.measurement += torch.stack([travelled, moved, outward, squared_momentum, onward])
    s.units = 1 / factor, s.used_tau * s.used_tau * factor, -s.used_tau, 1 / factor, -s.used_tau
