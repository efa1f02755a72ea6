"""The non-linear rows in a step without a line search."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from ..common import shards
from ..common.devices import Array, from_host, on_host
from ..common.layout import Layout
from ..evaluation.backward import gradients_set_aside, leaves
from ..evaluation.ranks import Ranks
from .batches import LazyNorms
from .lagrangian import Lagrangian
from .state import Rows
from .terms import gradients_of

_NOTHING = contextlib.nullcontext()


def with_functions(
    lagrangian: Lagrangian, layout: Layout, ranks: Ranks
) -> contextlib.AbstractContextManager[None]:
    """Let `.grad` include the pull of the constraints' functions, for the length of a step."""
    return _pulled(lagrangian, layout, ranks) if lagrangian.with_fun else _NOTHING


@contextlib.contextmanager
def _pulled(lagrangian: Lagrangian, layout: Layout, ranks: Ranks) -> Iterator[None]:
    params = layout.params
    pulls = (
        _sharded_pulls(lagrangian, params)
        if layout.is_sharded
        else _pulls(lagrangian, params, ranks)
    )
    with gradients_set_aside(params) as before:
        for param, own, pull in zip(params, before, pulls, strict=True):
            param.grad = own if pull is None else pull if own is None else _sum(own, pull)
        yield


def next_rows(lagrangian: Lagrangian, layout: Layout, ranks: Ranks) -> dict[str, Rows]:
    """Return the rows of the constraints that have had values since the last step."""
    means = {
        name: np.mean(parts, 0) if parts[1:] else parts[0]
        for name, parts in lagrangian.collect().items()
    }
    if ranks.size > 1:
        means = _over_ranks(lagrangian, means, ranks)
    norms = LazyNorms(  # All the constraints share one pass over the parameters.
        of_gradient=cache(lambda: _norm(p.grad for p in layout.params if p.grad is not None)),
        of_x=cache(lambda: _norm(layout.params)),
    )
    return {name: lagrangian.observed(name, values, norms) for name, values in means.items()}


@torch.enable_grad()
def _terms(lagrangian: Lagrangian) -> list[Tensor]:
    return [lagrangian.receiver(name, values) for name, values in lagrangian.functions()]


def _pulls(
    lagrangian: Lagrangian, params: Sequence[Tensor], ranks: Ranks
) -> Sequence[Tensor | None]:
    terms = _terms(lagrangian)
    if not terms:
        return [None] * len(params)
    gradients = gradients_of(terms, params)
    if ranks.size == 1:
        return gradients
    # A function may read data that differ between the ranks.
    means = iter(ranks.average_each([g.to_dense() for g in gradients if g is not None]))
    return [None if g is None else next(means) for g in gradients]


def _sharded_pulls(lagrangian: Lagrangian, params: Sequence[Tensor]) -> Sequence[Tensor | None]:
    """FSDP2 reduces gradients only into `.grad`, and does so for all of a module's parameters."""
    with shards.parameters_in_use() as used:
        terms = _terms(lagrangian)
    with gradients_set_aside({*params, *used, *leaves(terms)}):
        if terms:
            torch.autograd.backward(terms)
        return [p.grad for p in params]


def _sum(first: Tensor, second: Tensor) -> Tensor:
    return second + first if first.is_sparse else first + second  # A sparse one must come last.


def _over_ranks(
    lagrangian: Lagrangian, means: Mapping[str, Array], ranks: Ranks
) -> dict[str, Array]:
    """Average each constraint's values over the ranks that have any, in one exchange."""
    shapes = {name: rows.shape for name, rows in lagrangian.state.rows.items()}
    if len(shapes) < len(lagrangian.bindings):
        for theirs in ranks.objects({name: tuple(values.shape) for name, values in means.items()}):
            shapes = theirs | shapes
    names = [name for name in lagrangian.bindings if name in shapes]
    like = lagrangian.like
    sizes = [math.prod(shapes[name]) for name in names]
    parts = [np.ravel(means.get(n, np.zeros(size))) for n, size in zip(names, sizes, strict=True)]
    own = from_host(np.concatenate([*parts, [name in means for name in names]]), like)
    *sums, counts = np.split(on_host(ranks.average(own)), np.cumsum(sizes, dtype=int))
    return {
        name: (total / count).reshape(shapes[name])
        for name, total, count in zip(names, sums, counts, strict=True)
        if count
    }


def _norm(tensors: Iterable[Tensor]) -> float:
    dense = (t.coalesce().values() if t.is_sparse else t for t in tensors)
    wide = (t.to(torch.promote_types(t.dtype, torch.float32)) for t in dense)
    return math.hypot(*(float(shards.whole(torch.linalg.vector_norm(t))) for t in wide))
