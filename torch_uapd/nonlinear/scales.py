"""Measures the scales of the loss and of each row, so that their units do not matter."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..common import roundoff
from ..common.oracle import Oracle, Point
from ..common.randomness import draws
from ..projection.problem import Problem
from ..solver.scaling.probes import REACH, typical
from .objective import Objective

# An entry of x counts as at least this fraction of the typical one, as it may be small by chance.
SMALL_ENTRY = 0.1
# It also counts as at least this fraction of the typical first one, as all of x may tend to zero.
LEAST_SCALE = 1e-4
# A short probe moves each entry by this fraction, over which a smooth function is nearly linear.
SHORT_REACH = 1e-3
# One random probe may miss a row's gradient by chance, but so many rarely do.
_PROBES = 3
# Curvature dominates a probe if a shorter one shows less than this fraction of its slope.
_CURVED_SLOPE = 0.3


class MeasuredScales(NamedTuple):
    """How far things change if each entry of x moves by its own size."""

    loss: float
    sizes: dict[str, Tensor]  # of the rows, to first order
    changes: dict[str, Tensor]  # the same, but from its curvature for a row that has no slope


class _Response(NamedTuple):
    """What one probe has changed, over its relative length."""

    curvature: float  # the loss's gradient
    rows: dict[str, Tensor]


def entry_scales(x: Tensor, least: float) -> Tensor:
    return x.abs().clamp_(min=max(SMALL_ENTRY * typical(x.abs()), least) or 1.0)


def first_scales(x: Tensor) -> Tensor:
    """An entry that starts at zero has no size yet, and gets the typical one."""
    return entry_scales(x.where(x != 0, typical(x.abs())), 0.0)


def measure(
    objective: Objective, p: Problem, h: Oracle, start: Point, least: float
) -> MeasuredScales:
    """Probe around a point, whose gradient is that of the loss alone."""
    x = start.x
    values = objective.values_at(h, start.x)
    unit = entry_scales(x, least)
    directions = draws(x, _PROBES, seed=0)

    def probe(direction: Tensor, reach: float) -> _Response:
        move = direction * unit * reach
        # An entry that a bound holds back goes the other way.
        move = torch.where(p.geometry.project(x + move) == x, -move, move)
        with objective.loss_alone():
            end = h(p.geometry.start(x + move))
        there = objective.values_at(h, end.x) if end.finite else values
        curvature = float(((end.gradient - start.gradient) * unit).norm()) if end.finite else 0.0
        rows = {name: (there.get(name, c) - c).abs() / reach for name, c in values.items()}
        return _Response(curvature / reach, rows)

    long = [probe(direction, REACH) for direction in directions]
    slope = float((start.gradient * unit).norm()) + abs(p.penalty(x))
    loss = slope + max(response.curvature for response in long) / math.sqrt(len(x))
    sizes = _root_mean_square(long)
    shorter = probe(directions[0], SHORT_REACH).rows
    changes = dict(sizes)
    # Far from the origin a probe can be much longer than a row's own features, such as the radius
    # of a ball. It then measures the row's curvature, and only a tiny move gives its slope.
    if any((shorter[name] < _CURVED_SLOPE * long[0].rows[name]).any() for name in values):
        reach = roundoff.repeatable(p.eps)  # A shorter move could be lost in rounding.
        for name, tiny in _root_mean_square([probe(d, reach) for d in directions]).items():
            sizes[name] = tiny.where((tiny > 0) & (tiny < _CURVED_SLOPE * sizes[name]), sizes[name])
            has_slope = _CURVED_SLOPE * sizes[name] > changes[name] * (reach / REACH)
            changes[name] = sizes[name].where(has_slope, changes[name])
    return MeasuredScales(loss or abs(start.value) or 1.0, sizes, changes)


def _root_mean_square(responses: list[_Response]) -> dict[str, Tensor]:
    return {
        name: functools.reduce(torch.hypot, (r.rows[name] for r in responses))
        / len(responses) ** 0.5
        for name in responses[0].rows
    }
