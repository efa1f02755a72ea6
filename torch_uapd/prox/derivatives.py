"""The shapes that the Jacobians of coupled proximal maps take, on a batch of directions."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .arguments import Dims


def along_face(
    directions: Tensor, slope: Tensor, normal: Tensor, dim: Dims | None = None
) -> Tensor:
    """Let each entry follow at its slope, while ⟨normal, v⟩ stays as it is along `dim`."""
    leaning = slope * normal
    size = _sum(leaning * normal, slope, dim).clamp_(min=torch.finfo(slope.dtype).tiny)
    return torch.addcmul(
        directions * slope, _sum(directions * leaning, slope, dim), leaning / -size
    )


def across_and_along(
    directions: Tensor, axis: Tensor, across: Tensor, along: Tensor, dim: Dims | None = None
) -> Tensor:
    """Scale the part of each direction along the axis by one factor, and the rest by another."""
    size = _sum(axis.square(), axis, dim).clamp_(min=torch.finfo(axis.dtype).tiny)
    component = _sum(directions * axis, axis, dim) / size
    return torch.addcmul(directions * across, component, axis * (along - across))


def _sum(values: Tensor, x: Tensor, dim: Dims | None) -> Tensor:
    """Sum over dimensions of x, by default all. The values may have a batch in front."""
    if not x.ndim:
        return values
    dims = range(x.ndim) if dim is None else dim if isinstance(dim, Sequence) else [dim]
    return values.sum([d % x.ndim - x.ndim for d in dims], keepdim=True)
