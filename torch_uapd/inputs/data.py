"""The numbers that a problem is given beside its parameters: weights, centers, bounds and rows."""

from __future__ import annotations

import bisect
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..constraints.holder import NAMES, data_versions
from ..constraints.registry import Binding
from ..prox.base import Prox

Named = tuple[str, Any]


def of_terms(terms: Iterable[Prox]) -> Iterator[Named]:
    """Yield the arguments of the built-in terms, as they are now."""
    for term in {id(term): term for term in terms}.values():
        for summand in term._summands:
            arguments = vars(summand).items() if summand._is_builtin else ()
            kind = type(summand).__name__
            yield from ((f"{kind}.{n}", value) for n, value in arguments if not n.startswith("_"))


def of_constraints(bindings: Mapping[str, Binding]) -> Iterator[Named]:
    for name, (constraint, _) in bindings.items():
        yield from ((f"{field} of {name!r}", getattr(constraint, field)) for field in NAMES)


def versions(data: Iterable[Named]) -> list[Any]:
    """Return something that compares unequal once one is assigned, or a tensor is written to."""
    # Holding a value keeps its id from being reused.
    return [data_versions([v]) if isinstance(v, Tensor) else (id(v), v) for _, v in data]


def differentiable(terms: Iterable[Prox], bindings: Mapping[str, Binding]) -> list[str]:
    """Return the names of the data that were given as tensors that require a gradient."""
    names = [n for n, value in of_terms(terms) if getattr(value, "requires_grad", False)]
    for name, (constraint, _) in bindings.items():
        sources = constraint._sources.items()
        names += [f"{field} of {name!r}" for field, given in sources if given.requires_grad]
    return names


def refuse_views(data: Iterable[Named], params: Sequence[Tensor]) -> None:
    """Raise if some data lie in a parameter's memory, as they would move with it."""
    spans = sorted(span for param in params if (span := _addresses(param)))
    for name, value in data:
        span = _addresses(value)
        if not span:
            continue
        device, start, stop = span
        before = bisect.bisect_left(spans, (device, stop))  # how many begin before `stop`
        if before and spans[before - 1][0] == device and spans[before - 1][2] > start:
            raise ValueError(
                f"{name} shares memory with a parameter, so it would move in every step. Pass a "
                "copy, such as w.detach().clone()."
            )


def _addresses(value: Any) -> tuple[str, int, int] | None:
    """Return the device, and the first address and the one past the last, if there are any."""
    if isinstance(value, np.ndarray) and value.size:
        start = value.__array_interface__["data"][0]
        return "cpu", start, start + value.itemsize
    is_plain = type(value) in (Tensor, torch.nn.Parameter) and value.layout is torch.strided
    if not (is_plain and value.numel()) or value.is_meta:
        return None
    last = sum((size - 1) * step for size, step in zip(value.shape, value.stride(), strict=True))
    return str(value.device), value.data_ptr(), value.data_ptr() + (last + 1) * value.element_size()
