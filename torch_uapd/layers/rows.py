"""Reads a constraint as rows for each problem of a batch. Its data keep their graphs."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..common import devices
from ..constraints.bounds import Bounds
from ..constraints.constraint import Constraint
from ..constraints.linear import LinearConstraint
from ..prox.arguments import FLOAT64
from ..prox.simplex import Simplex
from .calls import UserFunction

CPU = torch.device("cpu")


def to_host(tensor: Tensor) -> Tensor:
    """Return it in float64 on the CPU, with its graph, and as a tensor that autograd accepts."""
    return devices.like(tensor.clone() if tensor.is_inference() else tensor, FLOAT64)


def reshaped(tensor: Tensor, *shape: int) -> Tensor:
    """Reshape it only if that changes it, because a view adds a node to every backward pass."""
    return tensor if tensor.shape == shape else tensor.reshape(shape)


@dataclass(frozen=True)
class BatchRows:
    """lb ≤ matrix x ≤ ub, or lb ≤ function(x) ≤ ub. The bounds have a row for each problem."""

    bounds: Bounds
    matrix: Tensor | None = None  # (m, n), or one for each problem
    function: UserFunction | None = None
    is_linear: bool = True
    has_graph: bool = False  # whether the matrix or the function's own tensors need a gradient

    @property
    def count(self) -> int:
        return self.bounds.lb.shape[1]

    @cached_property
    def host_matrix(self) -> Tensor:
        assert self.matrix is not None
        return to_host(self.matrix)

    def product(self, x: Tensor) -> Tensor:
        A = self.host_matrix
        if A.ndim == 3:
            return (x[:, None] @ A.mT)[:, 0]
        return (A @ x.T).T if A.is_sparse else x @ A.T


def read(name: str, constraint: Constraint, start: Tensor, batch_shape: torch.Size) -> BatchRows:
    """Raise ValueError if the constraint does not fit a batch of this shape."""
    constraint._check_values()
    if any(data.is_complex() for data in constraint._data()):
        raise ValueError(f"The data of {name!r} are complex. argmin takes real ones.")
    if constraint._params is not None:
        raise ValueError(
            f"Constraint {name!r} names params, but argmin applies it to each problem's whole "
            "tensor. Leave params out."
        )
    if constraint.A is not None:
        A = _matrix(name, constraint._with_graph("A"), start.shape, batch_shape)
        bounds = _bounds(name, constraint, batch_shape, A.shape[-2:-1])
        return BatchRows(bounds, matrix=A, has_graph=A.requires_grad)
    if constraint._function is None:
        raise ValueError(f"Constraint {name!r} has no fun. argmin needs one, to call it itself.")
    function = UserFunction(lambda x: constraint._call([x]))
    values = function(start)
    if values.shape[: len(batch_shape)] != batch_shape or values.is_complex():
        raise ValueError(
            f"The function of {name!r} returns {values.dtype} of shape {tuple(values.shape)}. It "
            f"must be real and begin with the batch shape, {tuple(batch_shape)}: reduce over the "
            "last dimensions, as in x.sum(-1)."
        )
    return BatchRows(
        _bounds(name, constraint, batch_shape, values.shape[len(batch_shape) :]),
        function=function,
        is_linear=isinstance(constraint, LinearConstraint),
        has_graph=values.requires_grad,
    )


def of_simplex(simplex: Simplex, start: Tensor, batch_shape: torch.Size) -> BatchRows:
    """Return the rows that sum each slice of a problem. `dim` counts from the end."""
    shape = list(start.shape[len(batch_shape) :]) or [1]
    slices = shape.copy()
    slices[simplex.dim] = 1
    count = math.prod(slices)
    index = torch.arange(count, device=CPU)
    matrix = index[:, None] == index.view(slices).expand(shape).flatten()
    radii = simplex._radii(start.view(*batch_shape, *shape)).expand(*batch_shape, *slices)
    radii = to_host(radii).reshape(batch_shape.numel(), count)
    return BatchRows(Bounds(radii, radii, None), matrix=matrix.double())


def _matrix(name: str, A: Tensor, shape: torch.Size, batch_shape: torch.Size) -> Tensor:
    n = shape[len(batch_shape) :].numel()
    if A.shape == (0, 0):
        return A.new_zeros(0, n)
    if A.shape[-1] != n:
        raise ValueError(
            f"A of {name!r} has {A.shape[-1]} columns, but each problem has {n} entries: start has "
            f"shape {tuple(shape)} and the loss returns shape {tuple(batch_shape)}. Give A one "
            "column for each entry of a problem, and let the loss return a value for each problem."
        )
    if A.ndim == 2:
        return A
    try:
        return A.expand(*batch_shape, -1, -1).reshape(batch_shape.numel(), *A.shape[-2:])
    except RuntimeError:
        raise ValueError(
            f"A of {name!r} has shape {tuple(A.shape)}. Pass one matrix for all the problems, or "
            f"one for each, with shape {(*batch_shape, *A.shape[-2:])}."
        ) from None


def _bounds(name: str, constraint: Constraint, batch_shape: torch.Size, own: torch.Size) -> Bounds:
    """`own` is the shape of one problem's rows."""
    flat = batch_shape.numel(), own.numel()

    def broadcast(field: str, default: float) -> Tensor:
        if getattr(constraint, field) is None:
            return torch.full(flat, default, dtype=torch.float64, device=CPU)
        data = to_host(constraint._with_graph(field))
        for shape in (own, flat[1:]):
            with contextlib.suppress(RuntimeError):
                return reshaped(data.broadcast_to((*batch_shape, *shape)), *flat)
        raise ValueError(
            f"{field} of {name!r} has shape {tuple(data.shape)}, which does not broadcast to "
            f"{(*batch_shape, *own)}: the batch shape and then the rows. For one value in each "
            f"problem, pass {field}[..., None]."
        )

    penalty = None if constraint.penalty is None else broadcast("penalty", math.inf)
    if constraint.b is not None:
        b = broadcast("b", 0.0)
        return Bounds(b, b, penalty)
    lb = broadcast("lb", -math.inf)
    ub = broadcast("ub", math.inf)
    if (lb > ub).any():
        problem, row = (lb > ub).nonzero()[0].tolist()
        raise ValueError(
            f"lb > ub in row {row} of {name!r}, in problem {problem}, so nothing satisfies it. "
            "Swap or correct the bounds."
        )
    return Bounds(lb, ub, penalty)
