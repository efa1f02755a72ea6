"""Measuring how strongly each entry of the gradient responds to small random moves."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.tangent import Secant, audit, secant
from ..oracle import Oracle
from ..state import State
from ..subproblem import neighbours
from ..subproblem.draws import draws
from ..subproblem.problem import Problem

# A probe moves x by this share of its norm: local, but well clear of rounding and single kinks.
REACH = 1e-2
_OWN_SHARE = 0.05  # It moves no entry by more than this share of its own size.
# Three probes show whether a metric fits, and six give each entry's response to about 30%.
_FEW, _ALL = 3, 6
_HELD_BACK = 0.03  # Below this share of a full move, a missing response proves nothing.
_SAMPLE = 2**12


class Response(NamedTuple):
    change: Tensor  # of each entry of the gradient; zero where that was rounding
    curvature: Tensor  # for each entry, in units of L
    L: float  # the least response of the whole gradient
    unnoticed: Tensor  # the entries that moved too little for that to have had an effect


def probe(p: Problem, h: Oracle, s: State, sizeless: Tensor) -> Iterator[Response]:
    """Yield h's response around x, in p's metric: after a few probes, and then after all.

    The sizeless entries move as far as the metric suggests, but never towards zero. If h is not
    finite around x, there is no response.
    """
    geometry, start, x = p.geometry, s.iterate.point, s.x
    unit = torch.ones_like(x) if geometry.T is None else geometry.T.sqrt()
    length = max(REACH, 8 * p.eps) * (geometry.norm(x) or 1 / typical(unit)) / math.sqrt(len(x))
    full = unit * length
    lengths = torch.where(sizeless, full, full.minimum(x.abs() * max(_OWN_SHARE, 8 * p.eps)))
    shaped, shrink, outwards = _shaped_like(p, lengths), 1.0, sizeless & (x != 0)
    lines: list[Secant] = []
    for draw in draws(x, 2 * _ALL, seed=s.k):
        move = torch.where(outwards, draw.copysign(x), draw).mul_(lengths).mul_(shrink)
        if geometry.terms:  # An entry that a bound holds back goes the other way.
            move = torch.where(geometry.project(x + move) == x, -move, move)
        if (target := neighbours.nearby(shaped, x, move)) is None:
            shaped = p  # Its own metric may be kinder to the projection.
            continue
        if not (point := h(target)).finite or not math.isfinite(geometry.dual_norm(point.gradient)):
            shrink /= 30
            continue
        lines.append(secant(start, point))
        audit(p, h, s, lines[-1])
        if len(lines) in (_FEW, _ALL):
            yield _response(p, lines, unit, length)
        if len(lines) == _ALL:
            return


def typical(values: Tensor) -> float:
    """Return the median of the positive values, or 0. A sample will do, and is much faster."""
    for sample in values[:: len(values) // _SAMPLE | 1], values:
        if len(positive := sample[sample > 0]):
            return float(positive.median())
    return 0.0


def _shaped_like(p: Problem, lengths: Tensor) -> Problem:
    """Return the problem in a metric whose projections move each entry by about its length."""
    if not (p.exact and p.system.rows):
        return p
    T = p.geometry.even_out((lengths / typical(lengths)).square_().clamp_(1e-8, 1e8))
    return p.in_metric(T)


def _response(p: Problem, lines: list[Secant], unit: Tensor, length: float) -> Response:
    geometry, gradient = p.geometry, lines[0].start.gradient
    changes = [line.end.gradient - gradient for line in lines]
    ratios = [
        geometry.dual_norm(change) / (geometry.norm(line.move) or math.inf)
        for change, line in zip(changes, lines, strict=True)
    ]
    L = min(ratios) or max(ratios)
    change, y = _root_mean_square(changes)
    moved, d = _root_mean_square([line.move for line in lines])
    moved.div_(unit).div_(length)
    change.masked_fill_(change <= 8 * p.eps * gradient.abs(), 0.0)
    # An entry's own move explains its change if the two agree as one in 5,000 does by chance.
    agreement = d.mul_(y).mean(0).square_()
    explained = (agreement > 1 - 0.05 ** (5 / (len(lines) - 1))) & (change > 0)
    # Otherwise the other entries' full moves have caused it.
    full = float(moved.max()) or 1.0
    cause = torch.where(explained, moved, moved.clamp(min=full / 2)).mul_(unit)
    unnoticed = ~explained & (moved < _HELD_BACK * full)
    return Response(change, change / (L * length or 1.0) / cause, L, unnoticed)


def _root_mean_square(vectors: list[Tensor]) -> tuple[Tensor, Tensor]:
    """Return it for each entry, and the vectors in units of it."""
    stacked = torch.stack(vectors)
    scale = stacked.abs().amax(0)  # keeps the squares in range
    size = stacked.div_(scale).square().mean(0).sqrt_()
    return (size * scale).nan_to_num_(0.0), stacked.div_(size)
