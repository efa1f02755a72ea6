"""Sparse Jacobians and Hessians from a few products of vectors with them.

Rows that share no column get one colour. The product with the sum of a colour's unit vectors then
shows each of their entries (Curtis, Powell and Reid).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..common.devices import Array

Products = Callable[[Array], Array]  # from a stack of vectors v to the stack of vᵀM

_DENSE = 0.2  # A matrix with this share of possible entries is taken whole.


class Pattern(NamedTuple):
    """Where a matrix may have entries."""

    rows: np.ndarray
    columns: np.ndarray
    colours: np.ndarray  # of each row, or of each column if `is_by_columns`
    is_by_columns: bool = False  # Then the probes multiply the matrix from the right.

    @staticmethod
    def dense(height: int, width: int) -> Pattern:
        rows, columns = np.divmod(np.arange(height * width), width)
        return Pattern(rows, columns, np.arange(height))

    @property
    def passes(self) -> int:
        return int(self.colours.max(initial=-1)) + 1

    def probes(self) -> Array:
        return (self.colours == np.arange(self.passes)[:, None]).astype(float)

    def entries(self, products: Array) -> Array:
        """Return the entries, given the products with `probes`."""
        if self.is_by_columns:
            return products[self.colours[self.columns], self.rows]
        return products[self.colours[self.rows], self.columns]

    def by_columns(self, width: int) -> Pattern:
        """Colour the columns instead. That takes fewer passes if one of them is full."""
        transposed = _coloured(self.columns, self.rows, width, len(self.colours))
        return Pattern(transposed.columns, transposed.rows, transposed.colours, is_by_columns=True)

    def symmetric(self) -> Pattern:
        """Keep one of each pair of mirrored entries, and read a full column from its row.

        Otherwise that column would force a colour of its own on every row.
        """
        size = len(self.colours)
        is_full = np.bincount(self.columns, minlength=size) > max(_DENSE * size, 1)
        is_sparse = ~is_full[self.rows] & ~is_full[self.columns]
        colours = _coloured(self.rows[is_sparse], self.columns[is_sparse], size, size).colours
        colours[is_full] = colours[~is_full].max(initial=-1) + 1 + np.arange(is_full.sum())
        is_alike = is_full[self.rows] == is_full[self.columns]
        is_kept = np.where(is_alike, self.rows >= self.columns, is_full[self.rows])
        return Pattern(self.rows[is_kept], self.columns[is_kept], colours)


def find_pattern(products: Products, height: int, width: int, most: int) -> Pattern | None:
    """Return the pattern, or None if it has more than `most` entries.

    With w = √height, row i lies in block i // w and has the residue i % w. An entry can only be
    non-zero where the products with its block and with its residue both are, and those take 2w
    passes. One more round of products then removes the entries that are zero.
    """
    whole = Pattern.dense(height, width) if height * width <= most else None
    index = np.arange(height)
    side = math.isqrt(height) + 1
    weights = np.random.default_rng(0).uniform(1, 2, height)  # They keep rows from cancelling.
    if whole is None and np.count_nonzero(products(weights[None] * (index < side))) * side > most:
        return None  # This spares a large dense matrix the other passes.
    groups = np.arange(side)[:, None]
    found = products(np.concatenate([index // side == groups, index % side == groups]) * weights)
    blocks, residues = np.split(found != 0, 2)
    wide = whole
    if blocks.sum(0) @ residues.sum(0) <= min(_DENSE * height * width, most):
        pairs = zip(blocks.T, residues.T, strict=True)
        rows = [np.add.outer(side * np.flatnonzero(b), np.flatnonzero(r)).ravel() for b, r in pairs]
        columns = np.arange(width).repeat([len(own) for own in rows])
        possible = np.concatenate(rows)
        wide = _coloured(possible[possible < height], columns[possible < height], height, width)
    if wide is None or (wide is whole and residues.mean() > 1 - _DENSE / side):
        return wide
    is_used = wide.entries(products(wide.probes())) != 0
    return _coloured(wide.rows[is_used], wide.columns[is_used], height, width)


def _coloured(rows: np.ndarray, columns: np.ndarray, height: int, width: int) -> Pattern:
    """Give each row the first colour that none of its columns has yet."""
    matrix = scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), (height, width))
    taken = [0] * width  # a bit for each colour
    colours = []
    indices = matrix.indices.tolist()
    for first, stop in zip(matrix.indptr[:-1].tolist(), matrix.indptr[1:].tolist(), strict=True):
        forbidden = 0
        for column in indices[first:stop]:
            forbidden |= taken[column]
        bit = ~forbidden & (forbidden + 1)
        for column in indices[first:stop]:
            taken[column] |= bit
        colours.append(bit.bit_length() - 1)
    entries = matrix.tocoo()
    return Pattern(entries.row, entries.col, np.array(colours, dtype=int))
