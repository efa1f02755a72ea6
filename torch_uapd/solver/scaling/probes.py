"""Measuring how strongly each entry of the gradient responds to small random moves."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...common import roundoff
from ...common.oracle import Oracle, Point
from ...common.randomness import draws
from ...projection import feasible_points
from ...projection.problem import Problem
from ..line_search.secant import Secant, audit, secant
from ..state import State

# A probe moves x by this fraction of its norm: locally, but well beyond rounding and single kinks.
REACH = 1e-2
# It moves no entry by more than this fraction of its own size, so that it stays in h's domain.
_MAX_RELATIVE_MOVE = 0.05
_FIRST_PROBES = 3  # This many show whether a metric fits.
_ALL_PROBES = 6  # This many give each entry's response to about 30%.
_MIN_NOTICED_MOVE = 0.03  # Below this fraction of a full move, a lack of response proves nothing.
_MAX_PINNED_MOVE = 1e-6  # Below this fraction of its intended move, an entry is fixed by the rows.
# A probe has ended in a steep region if the slope has changed by this many times its mean change.
# On a parabola it is twice.
_MAX_SLOPE_CHANGE_RATIO = 15
_MEDIAN_SAMPLE_SIZE = 2**12  # About this many entries give a median that is accurate enough.
# The probes' randomness changes the logarithm of an entry's response by this much on average.
TYPICAL_LOG_NOISE = 0.7
LARGEST_LOG_NOISE = 3.5  # It changes that of no entry by more, unless there are very many.
# A probe that keeps less of its length, apart from the earlier ones, has found no new direction.
LEAST_NEW = 0.01
_KRYLOV_STEPS = 16  # of Lanczos's method or of conjugate gradients. Each costs a call.
_KRYLOV_ENTRIES = 2**22  # of their moves together, which limits the steps on a large problem


def krylov_steps(size: int) -> int:
    """Return how many probes may search for a hidden direction among so many entries."""
    return min(size, _KRYLOV_STEPS, _KRYLOV_ENTRIES // size)


class Response(NamedTuple):
    change: Tensor  # of each entry of the gradient; zero where that was rounding
    curvature: Tensor  # for each entry, in units of L
    L: float  # the least response of the whole gradient
    unnoticed: Tensor  # the entries that moved too little for that to have had an effect


def probe(p: Problem, h: Oracle, s: State, has_no_scale: Tensor) -> Iterator[Response]:
    """Yield h's response around x, in p's metric: after a few probes, and then after all.

    Entries that have no scale of their own move as far as the metric suggests, but never towards
    zero. If h is not finite around x, nothing is yielded.
    """
    geometry = p.geometry
    start = s.iterate.point
    x = s.x
    unit = torch.ones_like(x) if geometry.T is None else geometry.T.sqrt()
    length = (
        max(REACH, roundoff.worst(p.eps))
        * (geometry.norm(x) or 1 / typical(unit))
        / math.sqrt(len(x))
    )
    full = unit * length
    lengths = torch.where(
        has_no_scale, full, full.minimum(x.abs() * max(_MAX_RELATIVE_MOVE, roundoff.worst(p.eps)))
    )
    shaped = _shaped_like(p, lengths)
    shrink = 1.0
    outwards = has_no_scale & (x != 0)
    sums = _Sums(p, lengths, unit, length)
    for draw in draws(x, 2 * _ALL_PROBES, seed=s.k):
        move = torch.where(outwards, draw.copysign(x), draw).mul_(lengths).mul_(shrink)
        if geometry.terms:  # An entry that a bound holds back goes the other way.
            move = torch.where(geometry.project(x + move) == x, -move, move)
        target = feasible_points.nearby(shaped, x, move)
        if target is None:
            shaped = p  # The projection may be better conditioned in the problem's own metric.
            continue
        line = secant(start, h(target))
        if _is_too_steep(p, line):
            shrink /= 30
            continue
        sums.add(line)
        audit(p, h, s, line)
        if len(sums) in (_FIRST_PROBES, _ALL_PROBES):
            yield sums.response(start.gradient)
        if len(sums) == _ALL_PROBES:
            return


def looks_smooth(p: Problem, h: Oracle, start: Point) -> bool:
    """Whether the gradient changes in proportion to a short move, as it does not at a kink."""
    _, change, misfit = _short_move(p, h, start)
    return misfit < change / 2


def kinked_move(p: Problem, h: Oracle, start: Point) -> Secant | None:
    """Return a short move on which it changes out of proportion. Where h is linear, none does."""
    end, change, misfit = _short_move(p, h, start)
    noise = roundoff.significant(p.eps) * p.geometry.dual_norm(start.gradient)
    return secant(start, end) if misfit > change / 2 + noise else None


def _short_move(p: Problem, h: Oracle, start: Point) -> tuple[Point, float, float]:
    """Return a nearby point, the gradient's change, and its error if predicted from an eighth."""
    x = start.x
    far = feasible_points.nearby(p, x, x * draws(x, 1, seed=0)[0] * (REACH / 4))
    if far is None:
        return start, 0.0, 0.0
    end = h(far)
    long = end.gradient - start.gradient
    short = h(x.lerp(far, 1 / 8)).gradient - start.gradient
    return end, p.geometry.dual_norm(long), p.geometry.dual_norm(long - 8 * short)


def typical(values: Tensor) -> float:
    """Return the median of the positive values, or 0. A sample will do, and is much faster."""
    for sample in values[:: len(values) // _MEDIAN_SAMPLE_SIZE | 1], values:
        positive = sample[sample > 0]
        if len(positive):
            return float(positive.median())
    return 0.0


def _is_too_steep(p: Problem, line: Secant) -> bool:
    """Whether h overflows, or turns so steep at the far end that this says nothing about x."""
    start = line.start
    end = line.end
    if not (end.finite and math.isfinite(p.geometry.dual_norm(end.gradient))):
        return True
    rounding = roundoff.worst(p.eps) * abs(start.value)
    is_late = line.slope_change > _MAX_SLOPE_CHANGE_RATIO * (abs(line.error) + rounding)
    return is_late and line.slope_change > float(start.gradient.abs() @ start.x.abs())


def _shaped_like(p: Problem, lengths: Tensor) -> Problem:
    """Return the problem in a metric whose projections move each entry by about its length."""
    if not p.has_exact_rows:
        return p
    T = p.geometry.even_out((lengths / typical(lengths)).square_().clamp_(1e-8, 1e8))
    return p.in_metric(T)


class _Sums:
    """Sums over the probes, for each entry. They are scaled to keep the squares in range."""

    def __init__(self, p: Problem, lengths: Tensor, unit: Tensor, length: float) -> None:
        self._p = p
        self._unit = unit
        self._length = length
        self._lengths = lengths.clamp(min=p.tiny)
        self._moves, self._changes, self._products = (torch.zeros_like(unit) for _ in range(3))
        self._ratios: list[float] = []
        self._first_norm = 0.0

    def __len__(self) -> int:
        return len(self._ratios)

    def add(self, line: Secant) -> None:
        geometry = self._p.geometry
        change = line.end.gradient - line.start.gradient
        norm = geometry.dual_norm(change)
        self._ratios.append(norm / (geometry.norm(line.move) or math.inf))
        self._first_norm = self._first_norm or norm
        move = line.move / self._lengths
        change = change.mul_(self._unit).div_(self._first_norm or 1.0)
        self._moves.addcmul_(move, move)
        self._changes.addcmul_(change, change)
        self._products.addcmul_(move, change)

    def response(self, gradient: Tensor) -> Response:
        unit = self._unit
        L = min(self._ratios) or max(self._ratios)
        moved, change = ((sums / len(self)).sqrt_() for sums in (self._moves, self._changes))
        agreement = (self._products / len(self) / moved / change).square_()
        is_pinned = moved < _MAX_PINNED_MOVE
        moved.mul_(self._lengths / unit).div_(self._length)
        change.mul_(self._first_norm).div_(unit)
        change.masked_fill_(change <= roundoff.worst(self._p.eps) * gradient.abs(), 0.0)
        # An entry's own move explains its change if they agree as one in 5,000 does by chance.
        explained = (agreement > 1 - 0.05 ** (5 / (len(self) - 1))) & (change > 0) & ~is_pinned
        # Otherwise the other entries' full moves have caused it.
        full = float(moved.max()) or 1.0
        cause = torch.where(explained, moved, moved.clamp(min=full / 2)).mul_(unit)
        unnoticed = ~explained & (moved < _MIN_NOTICED_MOVE * full)
        return Response(change, change / (L * self._length or 1.0) / cause, L, unnoticed)
