"""Splits a system into parts that share no tensor, so that each can be projected alone."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from ..common import devices
from ..common.layout import consecutive, index_of
from .bounds import none_if_all_hard
from .operators import Dense, Matrix, Operator, coordinates, matrix
from .stacking import BlockDiagonal, stack
from .system import System


class Component(NamedTuple):
    tensors: list[int]  # indices into the whole system's `spans`
    rows: slice | Tensor  # its rows in the whole system
    system: System  # on a vector that holds only these tensors


def components(system: System) -> list[Component]:
    """Return the parts. A row of zeros belongs to none, and a column of zeros ties nothing."""
    sizes = [span.stop - span.start for span in system.spans]
    parts = []
    for tensors, rows, A in _split(system.A, sizes, system.lb.device):
        spans = consecutive(sizes[i] for i in tensors)
        if A is system.A:
            return [Component(tensors, slice(None), replace(system, spans=spans))]
        index = torch.from_numpy(rows).to(system.lb.device)
        parts.append(Component(tensors, index, _restricted(system, A, index, spans)))
    return parts


def union(system: System, parts: Sequence[Component]) -> Component:
    """Return several parts of a system as one."""
    sizes = [span.stop - span.start for part in parts for span in part.system.spans]
    places = consecutive(len(part.tensors) for part in parts)
    pairs = zip(parts, places, strict=True)
    blocks = [(part.system.A, list(range(own.start, own.stop))) for part, own in pairs]
    every = torch.arange(system.rows, device=system.lb.device)
    rows = torch.cat([every[part.rows] for part in parts])
    joined = _restricted(system, stack(blocks, sizes, system.lb), rows, consecutive(sizes))
    return Component([i for part in parts for i in part.tensors], rows, joined)


def _split(
    A: Operator, sizes: list[int], device: torch.device
) -> Iterator[tuple[list[int], np.ndarray, Operator]]:
    """Yield the tensors, the rows and the operator of each part."""
    if not all(A.shape):
        return
    every_row = np.arange(A.shape[0])
    if isinstance(A, BlockDiagonal):
        for block, own, index, _ in A.parts:
            own_rows = every_row[index if isinstance(index, slice) else index.cpu().numpy()]
            for tensors, rows, part in _split(block, [sizes[i] for i in own], device):
                yield [own[i] for i in tensors], own_rows[rows], part
        return
    if not isinstance(A, Matrix) or len(sizes) == 1:
        yield list(range(len(sizes))), every_row, A
        return
    entries = devices.hosted(A.entries) if isinstance(A, Dense) else A.to_scipy()
    rows_of, tensors_of = map(_by_label, _labels(entries, sizes))
    spans = consecutive(sizes)
    for label in sorted(rows_of.keys() & tensors_of.keys()):
        rows = np.array(rows_of[label])
        tensors = tensors_of[label]
        if (len(rows), len(tensors)) == (A.shape[0], len(sizes)):
            yield tensors, rows, A
        else:
            own_entries = _submatrix(entries, rows, [spans[i] for i in tensors], device)
            yield tensors, rows, matrix(own_entries, device)


def _labels(
    entries: Tensor | scipy.sparse.csr_array, sizes: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Label the rows and the tensors by their component in the graph of non-zero entries."""
    if isinstance(entries, Tensor):
        touches = torch.stack([part.any(1) for part in entries.split(sizes, 1)], 1)
        rows, tensors = touches.cpu().numpy().nonzero()
    else:
        rows, columns = entries.nonzero()
        tensors = np.searchsorted(np.cumsum(sizes), columns, side="right")
    m = entries.shape[0]
    nodes = entries.shape[0] + len(sizes)
    graph = scipy.sparse.csr_array((np.ones(len(rows), bool), (rows, m + tensors)), (nodes, nodes))
    labels = connected_components(graph, directed=False)[1]
    return labels[:m], labels[m:]


def _by_label(labels: np.ndarray) -> dict[int, list[int]]:
    members: dict[int, list[int]] = {}
    for index, label in enumerate(labels.tolist()):
        members.setdefault(label, []).append(index)
    return members


def _submatrix(
    entries: Tensor | scipy.sparse.csr_array,
    rows: np.ndarray,
    spans: Sequence[slice],
    device: torch.device,
) -> Tensor:
    if isinstance(entries, Tensor):
        return entries[:, index_of(spans, entries.device)][torch.from_numpy(rows)]
    own = entries[rows].tocoo()
    starts, sizes = np.array([(span.start, span.stop - span.start) for span in spans]).T
    tensor = np.searchsorted(starts, own.col, side="right") - 1
    columns = own.col - starts[tensor] + (sizes.cumsum() - sizes)[tensor]
    kept = own.data != 0
    row, column, values = (
        devices.hosted(torch.from_numpy(array[kept]).to(device))
        for array in (own.row.astype(np.int64), columns, own.data)
    )
    return coordinates(row, column, values, (len(rows), sizes.sum())).coalesce()


def _restricted(system: System, A: Operator, rows: Tensor, spans: tuple[slice, ...]) -> System:
    penalty = None if system.penalty is None else none_if_all_hard(system.penalty[rows])
    return System(system.lb[rows], system.ub[rows], penalty, A, spans, system.eps)
