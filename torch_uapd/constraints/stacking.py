"""Joins operators that each act on some of the tensors, at a cost that follows their entries."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from ..common import devices
from ..common.layout import consecutive, index_of
from .operators import Dense, Matrix, Operator, coordinates, count_nonzero, matrix, suits_dense

_MIN_ENTRIES_KEPT_APART = 2**20  # A dense matrix this large is not copied into a wider one.


class Part(NamedTuple):
    """An operator, and its place in a larger one."""

    A: Operator
    tensors: list[int]  # those of its columns, as indices
    rows: slice | Tensor
    columns: slice | Tensor


class Stack(Operator):
    """Parts that share no row."""

    def __init__(self, parts: Sequence[Part], shape: tuple[int, int]) -> None:
        self.parts = parts
        self.shape = shape

    def apply(self, x: Tensor) -> Tensor:
        return self._by_row(lambda A, own: A.apply(own), x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._by_column(lambda A, own: A.adjoint(own), y)

    def row_squares(self, weights: Tensor) -> Tensor:
        return self._by_row(lambda A, own: A.row_squares(own), weights)

    def column_squares(self, weights: Tensor) -> Tensor:
        return self._by_column(lambda A, own: A.column_squares(own), weights)

    def _by_row(self, product: Callable[[Operator, Tensor], Tensor], x: Tensor) -> Tensor:
        result = x.new_empty(self.shape[0], *x.shape[1:])
        for A, _, rows, columns in self.parts:
            result[rows] = product(A, x[columns])
        return result

    def _by_column(self, product: Callable[[Operator, Tensor], Tensor], y: Tensor) -> Tensor:
        result = y.new_zeros(self.shape[1])
        for A, _, rows, columns in self.parts:
            result[columns] += product(A, y[rows])
        return result


class BlockDiagonal(Stack, Matrix):
    """Matrices that share neither a row nor a column."""

    def __init__(self, parts: Sequence[Part], shape: tuple[int, int]) -> None:
        super().__init__(parts, shape)
        self.blocks = [part.A for part in parts if isinstance(part.A, Matrix)]
        self.dtype = self.blocks[0].dtype
        self.product_cost = sum(A.product_cost for A in self.blocks)

    @cached_property
    def entries(self) -> Tensor:  # type: ignore[override]
        return _sparse_entries(self.parts, self.shape)

    @cached_property
    def _widened(self) -> Matrix:
        pairs = zip(self.parts, self.blocks, strict=True)
        parts = [Part(A.wide, p.tensors, _hosted(p.rows), _hosted(p.columns)) for p, A in pairs]
        return BlockDiagonal(parts, self.shape)


def stack(
    blocks: Sequence[tuple[Operator, list[int]]], sizes: Sequence[int], like: Tensor
) -> Operator:
    """Put operators one below the other. Each names its tensors, which have these sizes."""
    rows = consecutive(A.shape[0] for A, _ in blocks)
    spans = consecutive(sizes)
    parts = [
        Part(A, tensors, own, index_of([spans[i] for i in tensors], like.device))
        for (A, tensors), own in zip(blocks, rows, strict=True)
    ]
    shape = rows[-1].stop, sum(sizes)
    if len(parts) == 1 and parts[0].tensors == list(range(len(sizes))):
        return parts[0].A
    if not all(isinstance(A, Matrix) for A, _ in blocks):
        return Stack(parts, shape)
    groups = _groups(blocks, len(sizes))
    if len(groups) == 1:
        return _merged(parts, shape, like)
    parts = []
    for group in groups:
        tensors = sorted({i for member in group for i in blocks[member][1]})
        place = {tensor: i for i, tensor in enumerate(tensors)}
        members = [(blocks[m][0], [place[i] for i in blocks[m][1]]) for m in group]
        own_rows = index_of([rows[member] for member in group], like.device)
        columns = index_of([spans[i] for i in tensors], like.device)
        A = stack(members, [sizes[i] for i in tensors], like)
        parts.append(Part(A, tensors, own_rows, columns))
    return BlockDiagonal(parts, shape)


def _groups(blocks: Sequence[tuple[Operator, list[int]]], tensors: int) -> list[list[int]]:
    """Group each large dense block with those that share its tensors, and the rest together."""
    large = [i for i, (A, _) in enumerate(blocks) if isinstance(A, Dense) and _is_large(A)]
    if not large:
        return [list(range(len(blocks)))]
    edges = np.array([(i, len(blocks) + j) for i, (_, own) in enumerate(blocks) for j in own])
    nodes = len(blocks) + tensors
    graph = scipy.sparse.csr_array((np.ones(len(edges)), tuple(edges.T)), (nodes, nodes))
    labels = connected_components(graph, directed=False)[1][: len(blocks)]
    labels[~np.isin(labels, labels[large])] = -1
    return [np.flatnonzero(labels == label).tolist() for label in np.unique(labels)]


def _is_large(A: Dense) -> bool:
    return A.product_cost >= _MIN_ENTRIES_KEPT_APART


def _merged(parts: Sequence[Part], shape: tuple[int, int], like: Tensor) -> Matrix:
    if not suits_dense(shape, sum(count_nonzero(_entries(part)) for part in parts)):
        return matrix(_sparse_entries(parts, shape), like.device)
    entries = like.new_zeros(shape)
    for part in parts:
        entries[part.rows, part.columns] = _entries(part).to_dense().to(like.device)
    return Dense(entries)


def _sparse_entries(parts: Sequence[Part], shape: tuple[int, int]) -> Tensor:
    found = []
    for part in parts:
        own = _entries(part).to_sparse_coo()
        rows, columns = own._indices()
        found.append((_placed(rows, part.rows), _placed(columns, part.columns), own._values()))
    rows, columns, values = map(torch.cat, zip(*found, strict=True))
    return coordinates(rows, columns, values, shape)


def _entries(part: Part) -> Tensor:
    assert isinstance(part.A, Matrix)
    return devices.hosted(part.A.entries)


def _placed(own: Tensor, index: slice | Tensor) -> Tensor:
    return own + index.start if isinstance(index, slice) else devices.hosted(index)[own]


def _hosted(index: slice | Tensor) -> slice | Tensor:
    return index if isinstance(index, slice) else devices.hosted(index)
