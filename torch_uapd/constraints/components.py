"""Splits a system into parts that share no tensor, so that each can be projected alone."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from ..common import devices
from ..common.layout import consecutive
from .operators import Matrix, coordinates, matrix
from .system import System


class Component(NamedTuple):
    tensors: list[int]  # indices into the whole system's `spans`
    rows: slice | Tensor  # its rows in the whole system
    system: System  # on a vector that holds only these tensors


def components(system: System) -> list[Component]:
    """Return the parts. A row of zeros belongs to none, and a column of zeros ties nothing."""
    A, sizes = system.A, [span.stop - span.start for span in system.spans]
    if not all(A.shape):
        return []
    whole = Component(
        list(range(len(sizes))), slice(None), replace(system, spans=consecutive(sizes))
    )
    if not isinstance(A, Matrix) or (len(sizes) == 1 and system.row_weights(None).all()):
        return [whole]
    entries = functools.cache(lambda: _in_scipy(A))  # A dense A in one piece never needs this.
    row_labels, tensor_labels = _labels(A, sizes, entries)
    labels = np.intersect1d(row_labels, tensor_labels)
    if (row_labels == tensor_labels[0]).all() and (tensor_labels == tensor_labels[0]).all():
        return [whole]
    spans, parts = whole.system.spans, []
    for label in labels:
        rows, tensors = np.flatnonzero(row_labels == label), np.flatnonzero(tensor_labels == label)
        own_rows = entries()[rows]
        part = scipy.sparse.hstack([own_rows[:, spans[i]] for i in tensors], "coo")
        index = torch.from_numpy(rows).to(system.lb.device)
        own = _restricted(system, part, index, consecutive(sizes[i] for i in tensors))
        parts.append(Component(tensors.tolist(), index, own))
    return parts


def _labels(
    A: Matrix, sizes: list[int], entries: Callable[[], scipy.sparse.csr_array]
) -> tuple[np.ndarray, np.ndarray]:
    """Label the rows and the tensors by their component in the graph of non-zero entries."""
    if A.entries.layout == torch.strided:
        touches = torch.stack([part.any(1) for part in A.entries.split(sizes, 1)], 1)
        rows, tensors = touches.cpu().numpy().nonzero()
    else:
        rows, columns = entries().nonzero()
        tensors = np.searchsorted(np.cumsum(sizes), columns, side="right")
    m, nodes = A.shape[0], A.shape[0] + len(sizes)
    graph = scipy.sparse.csr_array((np.ones(len(rows), bool), (rows, m + tensors)), (nodes, nodes))
    labels = connected_components(graph, directed=False)[1]
    return labels[:m], labels[m:]


def _in_scipy(A: Matrix) -> scipy.sparse.csr_array:
    coo = A.entries.cpu().to_sparse_coo().coalesce()
    return scipy.sparse.csr_array((coo.values().numpy(), tuple(coo.indices().numpy())), A.shape)


def _restricted(
    system: System, part: scipy.sparse.coo_array, rows: Tensor, spans: tuple[slice, ...]
) -> System:
    row, column, values = (
        torch.from_numpy(array).to(devices.hosted(rows).device)
        for array in (part.row, part.col, part.data)
    )
    A = matrix(coordinates(row.long(), column.long(), values, part.shape).coalesce(), rows.device)
    penalty = None if system.penalty is None else system.penalty[rows]
    penalty = penalty if penalty is not None and penalty.isfinite().any() else None
    return System(A, system.lb[rows], system.ub[rows], spans, system.eps, penalty)
