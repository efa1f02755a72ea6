"""Reading and checking weights, bounds and radii.

A term keeps them as they were given and reads them at each call, so a change takes effect.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ..common import devices
from .base import Prox

Values: TypeAlias = Any  # A number, a tensor, a NumPy or pandas object, or nested lists.
Dims: TypeAlias = int | Sequence[int]

# Stands in for the parameter where values are checked before there is one.
FLOAT64 = torch.empty(0, dtype=torch.float64, device="cpu")


@dataclass(frozen=True)
class Tracked:
    """Data that keep their graph when a term reads them. Plain tensors are detached."""

    tensor: Tensor


def as_tensor(values: Values, x: Tensor) -> Tensor:
    """Return `values` in the dtype and on the device of `x`."""
    if isinstance(values, Tracked):
        return devices.like(values.tensor, x)
    if isinstance(values, Tensor):
        return devices.like(values.detach() if values.requires_grad else values, x)
    if hasattr(values, "__array__"):  # PyTorch cannot share a reversed or read-only array.
        array = np.require(values, np.float64, ("C", "W", "E"))
        values = array.copy() if min(array.strides, default=0) < 0 else array
    return torch.as_tensor(values, dtype=x.dtype, device=x.device)


def like(values: Values, x: Tensor) -> Tensor | float:
    """As `as_tensor`, but leave a number as a float, which is faster."""
    return float(values) if isinstance(values, (int, float)) else as_tensor(values, x)


def scalar(values: Values, x: Tensor) -> Tensor:
    """Return a single number as a tensor with no dimensions."""
    return as_tensor(values, x).reshape(())


def per_group(values: Values, x: Tensor, dim: Dims) -> Tensor:
    """Return one value for each group along `dim`, shaped to broadcast against `x`."""
    tensor = as_tensor(values, x)
    if tensor.ndim in (0, x.ndim):
        return tensor
    return tensor.expand(_group_shape(x, dim, False)).reshape(_group_shape(x, dim, True))


def read(term: Prox, name: str) -> Tensor:
    """Return an attribute of `term` in float64, to be checked."""
    values = getattr(term, name)
    try:
        return as_tensor(values, FLOAT64)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{_label(term, name)} is {values!r}. Pass a number, or a tensor or array of numbers."
        ) from error


def require(term: Prox, name: str, valid: Tensor, rule: str) -> None:
    """Raise ValueError, quoting the first offender, unless every entry is `valid`."""
    if not valid.all():
        index = (~valid).nonzero()[0].tolist()
        value = read(term, name)[tuple(index)].item()
        raise ValueError(f"{_label(term, name)}{index or ''} is {value:g}. Make it {rule}.")


def check_weight(term: Prox, name: str) -> None:
    number = getattr(term, name)
    if isinstance(number, int | float) and 0 <= number < math.inf:
        return  # This is the common case, and argmin checks in every call.
    values = read(term, name)
    require(term, name, values.isfinite() & (values >= 0), "finite and at least 0")


def check_center(term: Any, x: Tensor | None) -> None:
    if term.center is not None:
        require(term, "center", read(term, "center").isfinite(), "finite")
        if x is not None:
            check_shape(term, "center", x)


def check_scalar_weight(term: Prox, name: str, x: Tensor | None) -> None:
    check_weight(term, name)
    values = read(term, name)
    may_be_a_batch = x is None and values.ndim > 1 and values.shape[-1] == 1
    if values.numel() != 1 and not may_be_a_batch:
        raise ValueError(
            f"{_label(term, name)} has shape {tuple(values.shape)}, but the term applies to the "
            "whole tensor. Pass a single number, or to argmin a column with one for each problem."
        )


def check_shape(term: Prox, name: str, x: Tensor, dim: Dims = ()) -> None:
    """Check that an attribute has a value for each entry of `x`, or each group along `dim`."""
    shape = tuple(read(term, name).shape)
    target = _group_shape(x, dim, keepdim=len(shape) == x.ndim)
    pairs = zip(reversed(shape), reversed(target), strict=False)
    if len(shape) > len(target) or any(size not in (1, wanted) for size, wanted in pairs):
        raise ValueError(
            f"{_label(term, name)} has shape {shape} but the parameter has shape {tuple(x.shape)}. "
            f"Pass a number or a shape that broadcasts to {_group_shape(x, dim, False)}, or give "
            "this parameter a group of its own."
        )


def check_dim(term: Prox, dim: Dims, x: Tensor | None) -> None:
    dims = _as_tuple(dim)
    label = _label(term, "dim")
    if not dims or not all(hasattr(d, "__index__") for d in dims):
        raise TypeError(f"{label} is {dim!r}. Name a dimension by an integer, such as dim=-1.")
    if x is None:
        return
    rank = max(x.ndim, 1)
    if not all(-rank <= d < rank for d in dims) or len({d % rank for d in dims}) < len(dims):
        raise ValueError(
            f"{label} is {dim} but the parameter has shape {tuple(x.shape)}. Name each dimension "
            f"once, from {-rank} to {rank - 1}, or give this parameter a group of its own. In "
            "argmin, dim counts the dimensions of one problem, without the batch."
        )


def _label(term: Prox, name: str) -> str:
    return f"{type(term).__name__}.{name}"


def _as_tuple(dim: Dims) -> tuple[int, ...]:
    return tuple(dim) if isinstance(dim, Sequence) else (dim,)


def _group_shape(x: Tensor, dim: Dims, keepdim: bool) -> tuple[int, ...]:
    """Return the shape of ``x.sum(dim, keepdim)``."""
    dims = {d % max(x.ndim, 1) for d in _as_tuple(dim)}
    return tuple(1 if d in dims else n for d, n in enumerate(x.shape) if keepdim or d not in dims)
