"""Finds the entries of an affine function, with far fewer probes than it has rows.

A line is a row or a column. A probe is non-zero in every k-th row. A column that has an entry in
only one of those rows shows that entry's value, and further probes give its row index, bit by bit.
Once that has worked for all k groups the column is known, and is left out of the probes that find
rows in the same way. So a few dense rows or columns cost little. k runs through the primes, so that
a regular stride cannot collide with it every time.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..common import devices, roundoff
from .function import Function
from .operators import Disjoint, Matrix, coordinates, matrix, suits_dense

_MAX_SINGLE_LINES = 512  # It is affordable to give this many lines a probe each.
_MAX_ENTRIES_WITHOUT_SEARCH = 2**20  # A matrix this small is read that way, with no search.
_PATTERN_SEARCH_PROBES = 8  # A search takes about this many, so it does not pay for fewer lines.
_MAX_DENSE_ENTRIES = 2**22  # This many fit the memory, if no sparse pattern is found.
# The memory allows this many non-zeros, or four times as many as there are lines if that is more.
_MAX_NONZEROS = 2**24
_MAX_PROBES = 4096  # Each calls the user's function or its backward pass, so this limits the time.
_MAX_WORK = 2**30  # This limits it for large functions, in entries of the probes and their images.
_CHECK_BITS = 40  # Two entries are mistaken for one with a probability of 2 to the minus this.
_MAX_FAILED_FRACTION = 0.9  # A round is given up once this fraction of its lines have failed.
_GROUP_COUNTS = [k for k in range(1, 128) if all(k % d for d in range(2, k))]  # 1 and the primes

Product = Callable[[Tensor], Tensor]


class _Entries(NamedTuple):
    sources: Tensor  # the index in the probe
    targets: Tensor  # the index in its image
    values: Tensor


def tabulate(function: Function, eps: float) -> Matrix | None:
    """Return the function's matrix, unless it is large and dense. It computes in this precision."""
    (m, n) = function.shape
    like = function.offset
    if not m * n:
        return None
    search = _Search(function, eps)
    is_small = min(m, n) <= _MAX_SINGLE_LINES and m * n <= _MAX_ENTRIES_WITHOUT_SEARCH
    is_worth_a_search = min(m, n) > _PATTERN_SEARCH_PROBES or not is_small
    disjoint = search.disjoint() if is_worth_a_search else None
    if disjoint is not None:
        if suits_dense((m, n), n):
            return matrix(disjoint.entries, like.device)
        return disjoint
    if is_small:
        return matrix(search.dense(), like.device)
    entries = search.sparse()
    if entries is None:
        return matrix(search.dense(), like.device) if m * n <= _MAX_DENSE_ENTRIES else None
    found = matrix(entries, like.device)
    del entries  # The check needs several more vectors of this size.
    return found if search.confirms(found) else None


class _Search:
    """Side 0 is the rows, and side 1 the columns. A probe of one has its image on the other."""

    def __init__(self, function: Function, eps: float) -> None:
        self._function = function
        self._like = devices.hosted(function.offset)
        self._eps = eps
        self._is_open = [self._like.new_ones(size, dtype=torch.bool) for size in function.shape]
        self._found: list[tuple[Tensor, Tensor, Tensor]] = []
        self._generator = torch.Generator().manual_seed(0)
        self._probes = 0
        bits = -math.log2(roundoff.worst(eps))
        self._base = 2 ** int(bits - 2)
        self._checks = math.ceil(_CHECK_BITS / bits)
        self._room = max(_MAX_NONZEROS, 4 * sum(function.shape))

    def dense(self) -> Tensor:
        m, n = self._function.shape
        side = int(m > n)
        units = self._like.new_ones(min(m, n)).diag()
        lines = torch.stack([self._image(side, unit) for unit in units])
        return lines.T.contiguous() if side else lines

    def disjoint(self) -> Disjoint | None:
        """Return the matrix if no two rows share a column, as with sums along a dimension."""
        m = self._function.shape[0]
        device = self._function.offset.device
        values, owners, is_single = self._decode(0, torch.arange(m, device=self._like.device))
        if not is_single.all():
            return None
        found = Disjoint(m, owners.to(device), values.contiguous().to(device))
        return found if self._agrees(1, found.apply, found.row_squares) else None

    def sparse(self) -> Tensor | None:
        shape = self._function.shape
        budget = min(_MAX_PROBES, max(_MAX_SINGLE_LINES, _MAX_WORK // sum(shape)))
        for groups, side in ((k, side) for k in _GROUP_COUNTS for side in (0, 1)):
            open_lines, _ = self._fewest()
            if open_lines <= min(_MAX_SINGLE_LINES, self._probes + groups) or self._probes > budget:
                break
            self._probe_in_groups(side, groups)
            if self._room < 0:
                return None
        count, side = self._fewest()
        if count > _MAX_SINGLE_LINES:
            return None
        for source in self._is_open[side].nonzero():
            image = self._image(side, self._scattered(side, source, 1.0))
            targets = (self._is_open[1 - side] & (image != 0)).nonzero()[:, 0]
            self._keep(side, _Entries(source.expand_as(targets), targets, image[targets]))
            if self._room < 0:
                return None
        found = self._found
        self._found = []
        rows, columns, values = map(torch.cat, zip(*found, strict=True)) if found[1:] else found[0]
        del found
        return coordinates(rows, columns, values, shape)

    def confirms(self, A: Matrix) -> bool:
        """Whether each row and each column agrees with the function's, on a random vector."""
        sides = (0, A.adjoint, A.column_squares), (1, A.apply, A.row_squares)
        return all(self._agrees(*side) for side in sides)

    def _agrees(self, side: int, product: Product, squares: Product) -> bool:
        # With random signs, a long sum and its rounding error grow only as the root of its length.
        draw = self._random(self._function.shape[side]).sub_(1)
        probe = draw.add_(draw.sign(), alpha=0.5)
        image = self._image(side, probe)
        probe = probe.to(self._function.offset)
        error = product(probe) - image.to(probe)
        return bool((error.square() <= self._eps * squares(probe.square_())).all())

    def _fewest(self) -> tuple[int, int]:
        """Return the number of open lines on the side that has fewer, and that side."""
        return min((int(lines.count_nonzero()), side) for side, lines in enumerate(self._is_open))

    def _probe_in_groups(self, side: int, groups: int) -> None:
        """Close the lines of the other side that meet at most one open line in each group."""
        is_open = self._is_open[1 - side]
        found = []
        is_clear = is_open.clone()
        least = (1 - _MAX_FAILED_FRACTION) * int(is_open.count_nonzero())
        for first in range(groups):
            sources = self._is_open[side][first::groups].nonzero()[:, 0] * groups + first
            if len(sources):
                values, ranks, is_single = self._decode(side, sources)
                is_clear &= is_single
                targets = (is_clear & (values != 0)).nonzero()[:, 0]
                found.append(_Entries(sources[ranks[targets]], targets, values[targets]))
            if is_clear.count_nonzero() < least:
                return
        for entries in found:
            kept = is_clear[entries.targets]
            self._keep(side, entries if kept.all() else _Entries(*(part[kept] for part in entries)))
        is_open &= ~is_clear

    def _decode(self, side: int, sources: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return each target's entry, the rank of its source, and whether it has no other."""

        def image(weights: Tensor | float) -> Tensor:
            return self._image(side, self._scattered(side, sources, weights))

        values = image(1.0)
        ranks = None
        place = 1
        while ranks is None or place < len(sources):
            digits = torch.arange(len(sources), device=sources.device) // place % self._base
            digit = image(digits.to(values)).div(values).nan_to_num_(0.0, 0.0, 0.0)
            index = digit.round_().clamp_(0, len(sources)).long()
            ranks = index if ranks is None else ranks.add_(index, alpha=place)
            place *= self._base
        ranks.clamp_(0, len(sources) - 1)
        is_single = torch.ones_like(values, dtype=torch.bool)
        for _ in range(self._checks):
            weights = self._random(len(sources))
            expected = weights.index_select(0, ranks).mul_(values)
            error = torch.sub(image(weights), expected, out=digit).abs_()
            is_single &= error <= expected.abs_().mul_(roundoff.worst(self._eps))
        return values, ranks, is_single

    def _keep(self, side: int, entries: _Entries) -> None:
        sources, targets, values = entries
        self._found.append((targets, sources, values) if side else entries)
        self._room -= len(values)

    def _image(self, side: int, probe: Tensor) -> Tensor:
        self._probes += 1
        probe = probe.to(self._function.offset)
        if not side:
            return devices.hosted(self._function.adjoint(probe))
        # A large power of two makes the offset's rounding negligible. It would overflow half
        # precision.
        scale = self._eps**-2 if self._eps < 1e-6 else 1.0
        return devices.hosted(self._function.apply(probe * scale) / scale)

    def _scattered(self, side: int, sources: Tensor, weights: Tensor | float) -> Tensor:
        probe = self._like.new_zeros(self._function.shape[side])
        probe[sources] = weights
        return probe

    def _random(self, size: int) -> Tensor:
        draw = torch.rand(size, generator=self._generator, dtype=self._like.dtype, device="cpu")
        return draw.add_(0.5).to(self._like.device)
