"""The arguments of `argmin`, read as a batch of problems.

Inside, a batch of points has a row for each problem, and is in float64 on the CPU. The user's
functions get it in the shape, in the precision and on the device of `start`.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..common import devices
from ..common.devices import Array
from ..common.layout import consecutive
from ..constraints.bounds import Bounds, none_if_all_hard
from ..constraints.constraint import Constraint
from ..prox import data
from ..prox.base import Prox
from ..prox.entrywise import Entrywise, Parts, merge
from ..prox.simplex import Simplex
from ..second_order.model import Limits, Mask, Ranges, times
from . import rows
from .calls import HALVES, UserFunction
from .rows import CPU, BatchRows, reshaped, to_host

_MOST_ENTRIES = 1000  # of a problem, and soft rows, for dense steps: their cost is cubic
_MOST_MATRIX_ENTRIES = 2**22  # of a problem's rows, for dense steps


class TrackedLimits(NamedTuple):
    """`Limits`, as tensors with their graphs."""

    box: Bounds
    l1: Bounds | None
    rows: Bounds


class Batch:
    def __init__(
        self,
        loss: Callable[[Tensor], Tensor],
        start: Tensor,
        constraints: Mapping[str, Constraint],
        term: Prox | None,
    ) -> None:
        self.result_dtype = start.dtype
        dtype = torch.float32 if start.dtype in HALVES else start.dtype
        self.start = start.detach().to(dtype, copy=True, memory_format=torch.contiguous_format)
        self.eps = torch.finfo(dtype).eps
        self.loss = UserFunction(loss)
        first = self.loss(self.start.clone())
        self.shape = _batch_shape(first, start)
        self.count = self.shape.numel()
        self.entries = start.shape[len(self.shape) :].numel()
        self.term = term and data.for_batch(term, self.start, len(self.shape))

        named = {
            name: rows.read(name, c, self.start, self.shape) for name, c in constraints.items()
        }
        # The matrices come first, so that the functions' rows are one slice.
        self.constraints = dict(sorted(named.items(), key=lambda item: item[1].matrix is None))
        self.names = list(named)
        self._lay_out(self._is_dense())
        bounds = self.tracked_limits.rows
        given = [
            first,
            bounds.lb,
            bounds.ub,
            bounds.penalty,
            *(data.values_of(term) if term else ()),
        ]
        self.has_graph = any(block.has_graph for block in self._blocks) or any(
            getattr(tensor, "requires_grad", False) for tensor in given
        )

    def with_whole_term(self) -> tuple[Batch, slice]:
        """Return the batch with no part of its term in the loss or the rows, and the rows left."""
        twin = copy.copy(self)
        twin._lay_out(is_dense=False)
        return twin, slice(self.limits.rows.lb.shape[1] - twin.limits.rows.lb.shape[1], None)

    @cached_property
    def matrix(self) -> Array:
        """The rows that are given as matrices, for each problem or for all."""
        blocks = [
            b.host_matrix.to_dense().numpy(force=True) for b in self._blocks if not b.function
        ]
        count = self.count if any(A.ndim == 3 for A in blocks) else 1
        if len(blocks) == 1:
            return blocks[0].reshape(count, *blocks[0].shape[-2:])
        blocks = [np.broadcast_to(A, (count, *A.shape[-2:])) for A in blocks]
        return np.concatenate([np.zeros((count, 0, self.entries)), *blocks], 1)

    @cached_property
    def is_linear(self) -> Mask:
        """Whether each row is."""
        flags = np.array([block.is_linear for block in self._blocks], dtype=bool)
        return flags.repeat([block.count for block in self._blocks])

    def to_user(self, x: Tensor) -> Tensor:
        return reshaped(devices.like(x, self.start), *self.start.shape)

    def from_user(self, tensor: Tensor, width: int) -> Tensor:
        return reshaped(to_host(tensor), self.count, width)

    def rounded(self, x: Array) -> Array:
        """Return the points that the user's functions will see."""
        return x if self.start.dtype is torch.float64 else x.astype(np.float32).astype(float)

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return each loss, with the ridge of a polyhedral term, and the functions' rows."""
        given = self.to_user(x)
        loss = reshaped(to_host(self.loss(given)), self.count)
        if self._parts.l2 is not None:
            loss = loss + (self._per_entry(self._parts.l2, 0.0) * x.square()).sum(1) / 2
        values = [self.from_user(b.function(given), b.count) for b in self._blocks if b.function]
        return loss, torch.cat(values, 1) if values else x.new_zeros(self.count, 0)

    def products(self, x: Array) -> Array:
        """Return the matrices' rows."""
        if self.is_dense:
            return times(self.matrix, x)
        return self.tracked_products(torch.from_numpy(x)).numpy(force=True)

    def tracked_products(self, x: Tensor) -> Tensor:
        values = [block.product(x) for block in self._blocks if block.function is None]
        return torch.cat([x.new_zeros(self.count, 0), *values], 1)

    def index_of(self, problem: int) -> tuple[int, ...]:
        """Return a problem's place in the batch shape."""
        return tuple(map(int, np.unravel_index(problem, self.shape)))

    def label(self, problem: int) -> str:
        index = self.index_of(problem)
        return f"problem {index if index[1:] else problem}" if index else "the problem"

    def _lay_out(self, is_dense: bool) -> None:
        """For dense steps, the term becomes a ridge in the loss, entrywise limits and rows."""
        self.is_dense = is_dense
        self._parts, simplex = self._polyhedral_parts()
        self._blocks = [*simplex, *self.constraints.values()]
        spans = consecutive(block.count for block in self._blocks)
        self.spans = dict(zip(self.constraints, spans[len(simplex) :], strict=True))
        self.first_function_row = sum(b.count for b in self._blocks if b.function is None)
        self.tracked_limits = self._limits()
        box, l1, row_bounds = self.tracked_limits
        self.limits = Limits(
            _detached(box), None if l1 is None else _detached(l1), _detached(row_bounds)
        )

    def _is_dense(self) -> bool:
        """Whether the problems are small enough for dense steps, and their term is made of rows."""
        blocks = self.constraints.values()
        soft = sum(block.count for block in blocks if block.bounds.penalty is not None)
        matrix_entries = self.entries * sum(block.count for block in blocks)
        is_small = (
            max(self.entries, soft) <= _MOST_ENTRIES and matrix_entries <= _MOST_MATRIX_ENTRIES
        )
        return is_small and (self.term is None or data.is_polyhedral(self.term))

    def _polyhedral_parts(self) -> tuple[Parts, list[BatchRows]]:
        """Write the term as entrywise coefficients and rows, if dense steps are to take it."""
        summands = self.term._summands if self.term and self.is_dense else ()
        like = self.start.new_empty(0, dtype=self.result_dtype)  # A bound holds in that dtype.
        parts = [term._parts(like) for term in summands if isinstance(term, Entrywise)]
        simplices = [term for term in summands if isinstance(term, Simplex)]
        parts += [Parts(lb=0.0) for _ in simplices]
        return merge(parts), [rows.of_simplex(term, self.start, self.shape) for term in simplices]

    def _per_entry(self, part: Tensor | float | None, default: float) -> Tensor:
        if isinstance(part, Tensor):
            return self.from_user(to_host(part).expand(self.start.shape), self.entries)
        value = default if part is None else part
        if self.result_dtype is not torch.float64:
            value = torch.tensor(value, dtype=self.result_dtype, device=CPU).item()
        return torch.from_numpy(np.full((self.count, self.entries), value))

    def _limits(self) -> TrackedLimits:
        parts = self._parts
        box = Bounds(
            self._per_entry(parts.lb, -math.inf), self._per_entry(parts.ub, math.inf), None
        )
        l1 = None
        if parts.l1 is not None:
            center = self._per_entry(parts.center, 0.0)
            l1 = Bounds(center, center, self._per_entry(parts.l1, 0.0))
        blocks = [block.bounds for block in self._blocks]
        if len(blocks) == 1:
            return TrackedLimits(box, l1, blocks[0])
        none = box.lb.new_zeros(self.count, 0)
        columns = [b.lb for b in blocks], [b.ub for b in blocks], [b.costs for b in blocks]
        lb, ub, penalty = (torch.cat([none, *column], 1) for column in columns)
        return TrackedLimits(box, l1, Bounds(lb, ub, none_if_all_hard(penalty)))


def _batch_shape(losses: Any, start: Tensor) -> torch.Size:
    if not (isinstance(losses, Tensor) and losses.is_floating_point()):
        kind = losses.dtype if isinstance(losses, Tensor) else type(losses).__name__
        raise TypeError(
            f"The loss must return a real floating-point tensor, not {kind}. Compute it from its "
            "argument with torch operations."
        )
    if losses.shape != start.shape[: losses.ndim]:
        raise ValueError(
            f"The loss returns shape {tuple(losses.shape)}, which is not the leading dimensions of "
            f"start's shape, {tuple(start.shape)}. Return one value for each problem, as .sum(-1) "
            "does, or a scalar for one problem."
        )
    if not start.shape[losses.ndim :].numel():
        raise ValueError(f"start has shape {tuple(start.shape)}, so a problem has no entries.")
    return losses.shape


def _detached(bounds: Bounds) -> Ranges:
    penalty = None if bounds.penalty is None else bounds.penalty.numpy(force=True)
    return Ranges(bounds.lb.numpy(force=True), bounds.ub.numpy(force=True), penalty)
