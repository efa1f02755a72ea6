"""Estimates what a sparse factorisation would take, before any memory is spent on it."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import spilu

# The envelope's work bounds the factor's. Up to this much for each edge, that bound is near enough.
_MAX_ENVELOPE_WORK_PER_EDGE = 100
_NEGLIGIBLE_WORK = 3e6  # Work this low is not worth the search for a better ordering.
_HUB_DEGREE = 10  # As in AMD, a node with this many times √size neighbours is eliminated last.
# Ordering a graph that fills in is slow. So parts of it come first, from this many nodes on.
_FIRST_PART_NODES = 2**12
_PART_GROWTH = 4  # Each part is this many times the last, so the early ones cost little.


def estimate(graph: sp.csr_matrix, max_entries: float, max_work: float) -> tuple[float, float]:
    """Return the factor's entries and multiplications, or inf if either exceeds its limit."""
    is_hub = np.diff(graph.indptr) > _HUB_DEGREE * math.sqrt(graph.shape[0])
    hubs = int(is_hub.sum())
    others = np.flatnonzero(~is_hub)
    graph = _part(graph, others) if hubs else graph
    order = reverse_cuthill_mckee(graph, symmetric_mode=True) if len(others) else others
    entries, work = _totals(_envelope(graph, order), hubs)
    if len(others) and work > max(_NEGLIGIBLE_WORK, _MAX_ENVELOPE_WORK_PER_EDGE * graph.nnz):
        counts = _by_minimum_degree(graph, order, max_entries, max_work)
        if counts is not None:
            entries, work = min((entries, work), _totals(counts, hubs))
    return (entries, work) if entries <= max_entries and work <= max_work else (math.inf, math.inf)


def _by_minimum_degree(
    graph: sp.csr_matrix, order: np.ndarray, max_entries: float, max_work: float
) -> np.ndarray | None:
    sizes = [len(order)]
    counts = None
    while sizes[0] >= _PART_GROWTH * _FIRST_PART_NODES:
        sizes.insert(0, sizes[0] // _PART_GROWTH)
    for size in sizes:
        part = _part(graph, order[len(order) - size :])
        counts = _column_counts(_part(part, _minimum_degree(part)), max_entries, max_work)
        if counts is None:
            break
    return counts


def _totals(counts: np.ndarray, hubs: int) -> tuple[float, float]:
    counts = np.concatenate([counts + hubs, np.arange(hubs)], dtype=float)
    return float(counts.sum()), float(np.square(counts).sum()) / 2


def _part(graph: sp.csr_matrix, nodes: np.ndarray) -> sp.csr_matrix:
    return graph[nodes][:, nodes]


def _envelope(graph: sp.csr_matrix, order: np.ndarray) -> np.ndarray:
    """Return a bound on the entries in each column of the factor, in this order."""
    size = len(order)
    place = np.argsort(order)
    linked = np.diff(graph.indptr) > 0
    first = place.copy()
    first[linked] = np.minimum.reduceat(place[graph.indices], graph.indptr[:-1][linked])
    return np.bincount(np.minimum(first, place), minlength=size).cumsum() - np.arange(1, size + 1)


def _minimum_degree(graph: sp.csr_matrix) -> np.ndarray:
    """Return an ordering like QDLDL's own, which it does not reveal until it has factored.

    SuperLU's COLAMD orders a matrix with a row for each edge. That is triangular, so nothing fills.
    """
    size = graph.shape[0]
    edges = sp.triu(graph, 1, "coo")
    diagonal = np.arange(size + edges.nnz)
    rows = np.concatenate([diagonal, diagonal[size:], diagonal[size:]])
    columns = np.concatenate([diagonal, edges.row, edges.col])
    incidence = sp.csc_matrix((np.where(rows == columns, 1.0, 1e-9), (rows, columns)))
    factor = spilu(incidence, 1, 1, permc_spec="COLAMD", diag_pivot_thresh=0, relax=1, panel_size=1)
    return np.argsort(factor.perm_c[:size])


def _column_counts(graph: sp.csr_matrix, max_entries: float, max_work: float) -> np.ndarray | None:
    """Eliminate the nodes in order. Each hands its later neighbours to the first of them."""
    later = sp.triu(graph, 1, "csr")
    counts = []
    inherited: dict[int, set[int]] = {}
    starts = later.indptr.tolist()
    for node in range(graph.shape[0]):
        neighbours = inherited.pop(node, set())
        neighbours.discard(node)
        neighbours.update(later.indices[starts[node] : starts[node + 1]].tolist())
        count = len(neighbours)
        counts.append(count)
        max_entries = max_entries - count
        max_work = max_work - count * count / 2
        if min(max_entries, max_work) < 0:
            return None
        if count and (heir := inherited.setdefault(min(neighbours), neighbours)) is not neighbours:
            heir |= neighbours
    return np.array(counts)
