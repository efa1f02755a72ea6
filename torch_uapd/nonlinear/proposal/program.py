"""The problem in the form that the libraries take: smooth, with a box and hard rows only.

    minimise loss(x) + ⟨l2, x²⟩/2 + ⟨penalty, below + above⟩
    over z = (x, below, above) in a box,   with lb ≤ rows(x) + below − above ≤ ub

Only soft rows have the slacks `below` and `above`. An L1 term is a soft row on one entry, and a
simplex is a row that sums. The linear rows come first, and the non-linear ones last.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ...common.devices import Array, on_host
from ...constraints.bounds import Bounds
from ...constraints.operators import Matrix
from ...projection.geometry import Geometry, Term
from ...projection.problem import Problem
from ...prox.base import add
from ...prox.data import is_polyhedral
from ...prox.entrywise import NonNegative
from ...prox.simplex import Simplex
from ...second_order.model import Ranges
from ...second_order.sparsity import Pattern
from .derivatives import FirstOrder


def can_be_written(p: Problem) -> bool:
    terms = p.geometry.terms
    has_rows = not p.geometry.is_bregman and all(is_polyhedral(term.prox) for term in terms)
    return has_rows and isinstance(p.system.A, Matrix) and not p.plan.steps_before_exact


class Linearised(NamedTuple):
    """The program at one point."""

    z: Array
    objective: float
    gradient: Array
    values: Array
    entries: Array  # of the Jacobian, at the program's `rows` and `columns`

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.objective + self.gradient.sum() + self.entries.sum()))


class Program:
    def __init__(self, p: Problem, x: Tensor, nonlinear: Bounds) -> None:
        self.n = n = len(x)
        terms, simplices = _without_simplices(p.geometry.terms)
        l1, self.l2, low, high, center = map(on_host, Geometry(terms).coefficients(x))
        blocks = [_linear_rows(p, n)] if p.system.rows else []
        blocks += [_simplex_rows(term, x) for term in simplices]
        self._kinks = np.flatnonzero(l1)
        self._centers = center[self._kinks]
        identity = _Block(
            np.arange(len(self._kinks)),
            self._kinks,
            np.ones(len(self._kinks)),
            Ranges(self._centers, self._centers, l1[self._kinks]),
        )
        blocks.append(identity)
        firsts = np.cumsum([0] + [len(block.bounds.lb) for block in blocks])
        self.first_nonlinear = int(firsts[-1])
        every = [block.bounds for block in blocks] + [Ranges(*nonlinear.arrays)]
        parts = zip(*((bounds.lb, bounds.ub, bounds.costs) for bounds in every), strict=True)
        lb, ub, penalty = map(np.concatenate, parts)
        self.bounds = Ranges(lb, ub)

        is_soft = np.isfinite(penalty)
        below = np.flatnonzero(is_soft & np.isfinite(lb))
        above = np.flatnonzero(is_soft & np.isfinite(ub))
        self.slack_rows = np.concatenate([below, above])
        self._slack_signs = np.repeat([1.0, -1.0], [len(below), len(above)])
        self._costs = penalty[self.slack_rows]
        slacks = len(self.slack_rows)
        self.box = Ranges(
            np.append(low, np.zeros(slacks)), np.append(high, np.full(slacks, np.inf))
        )
        self._kink_rows = firsts[-2] + np.arange(len(self._kinks))

        rows = [block.rows + first for block, first in zip(blocks, firsts, strict=False)]
        self._rows = np.concatenate([*rows, self.slack_rows])
        self._columns = np.concatenate([*(b.columns for b in blocks), n + np.arange(slacks)])
        self._entries = np.concatenate([*(b.entries for b in blocks), self._slack_signs])
        self.use_pattern(Pattern.dense(0, n))

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of variables."""
        return len(self.bounds.lb), len(self.box.lb)

    def use_pattern(self, pattern: Pattern) -> None:
        """Take this for the pattern of the non-linear rows' Jacobian."""
        self.pattern = pattern
        self.rows = np.append(self._rows, pattern.rows + self.first_nonlinear)
        self.columns = np.append(self._columns, pattern.columns)

    def linearised(self, z: Array, found: FirstOrder) -> Linearised:
        x = z[: self.n]
        slacks = z[self.n :]
        ridge = self.l2 * x
        values = _sums(self._rows, self._entries * z[self._columns], self.shape[0])
        values[self.first_nonlinear :] += found.values
        products = found.images if self.pattern.is_by_columns else found.products
        return Linearised(
            z,
            found.loss + (ridge * x).sum() / 2 + (self._costs * slacks).sum(),
            np.concatenate([found.gradient + ridge, self._costs]),
            values,
            np.concatenate([self._entries, self.pattern.entries(products)]),
        )

    def with_least_slacks(self, at: Linearised) -> Linearised:
        """Return the same x with the slacks that just meet the soft rows."""
        old = at.z[self.n :]
        values = at.values - self._of_slacks(old)
        new = np.maximum(
            (self.bounds.nearest(values) - values)[self.slack_rows] * self._slack_signs, 0
        )
        return at._replace(
            z=np.append(at.z[: self.n], new),
            objective=at.objective + (self._costs * (new - old)).sum(),
            values=values + self._of_slacks(new),
        )

    def with_exact_zeros(self, z: Array) -> Array:
        """Put each entry of an L1 term at its center, if both of its slacks are zero."""
        moved = _sums(self.slack_rows, z[self.n :], self.shape[0])[self._kink_rows]
        z = z.copy()
        z[self._kinks] = np.where(moved == 0, self._centers, z[self._kinks])
        return self.box.nearest(z)

    def times(self, entries: Array, vector: Array) -> Array:
        return _sums(self.rows, entries * vector[self.columns], self.shape[0])

    def transposed_times(self, entries: Array, vector: Array) -> Array:
        return _sums(self.columns, entries * vector[self.rows], self.shape[1])

    def matrix(self, entries: Array) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array((entries, (self.rows, self.columns)), self.shape)

    def dense(self, entries: Array) -> Array:
        matrix = np.zeros(self.shape)
        matrix[self.rows, self.columns] = entries
        return matrix

    def _of_slacks(self, slacks: Array) -> Array:
        return _sums(self.slack_rows, self._slack_signs * slacks, self.shape[0])


class _Block(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray
    entries: Array
    bounds: Ranges


def _linear_rows(p: Problem, n: int) -> _Block:
    A = p.system.host_matrix.tocoo()
    columns = torch.arange(n, device=p.system.lb.device)[p.system.columns].numpy(force=True)
    return _Block(A.row, columns[A.col], A.data, Ranges(*p.system.arrays))


def _simplex_rows(term: Term, x: Tensor) -> _Block:
    assert isinstance(term.prox, Simplex)
    entries = term.of(x)
    slices = entries.sum(term.prox.dim, keepdim=True).shape
    radii = on_host(term.prox._radii(entries).expand(slices))
    rows = np.broadcast_to(np.arange(len(radii)).reshape(slices), term.shape).ravel()
    columns = np.arange(term.span.start, term.span.stop)
    return _Block(rows, columns, np.ones(len(rows)), Ranges(radii, radii))


def _without_simplices(terms: Sequence[Term]) -> tuple[list[Term], list[Term]]:
    """Return the entrywise terms, with x ≥ 0 in place of each simplex, and the simplices."""
    entrywise = []
    simplices = []
    for term in terms:
        summands = term.prox._summands
        own = [term._replace(prox=s) for s in summands if isinstance(s, Simplex)]
        rest = [s for s in summands if not isinstance(s, Simplex)]
        entrywise.append(term._replace(prox=add(NonNegative(), *rest)) if own else term)
        simplices += own
    return entrywise, simplices


def _sums(index: np.ndarray, terms: Array, size: int) -> Array:
    """Add up the terms that have each index."""
    return np.bincount(index, terms, size).astype(float, copy=False)
