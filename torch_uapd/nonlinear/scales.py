"""Measures the scales of the loss and of each row, so that their units do not matter."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.oracle import Oracle, Point
from ..common.randomness import draws
from ..projection.problem import Problem
from ..solver.scaling.probes import REACH, typical
from .objective import Objective

_PROBES = 3
_SMALL_ENTRY = 0.1  # An entry of x counts as at least this fraction of the typical one.


class Scales(NamedTuple):
    """How far things change if each entry of x moves by its own size."""

    loss: float
    rows: dict[str, Tensor]


def entry_scales(x: Tensor, least: float) -> Tensor:
    return x.abs().clamp_(min=max(_SMALL_ENTRY * typical(x.abs()), least) or 1.0)


def first_scales(x: Tensor) -> Tensor:
    """An entry that starts at zero has no size yet, and gets the typical one."""
    return entry_scales(x.where(x != 0, typical(x.abs())), 0.0)


def measure(objective: Objective, p: Problem, h: Oracle, start: Point, least: float) -> Scales:
    """Probe around a point, whose gradient is that of the loss alone."""
    x, values = start.x, objective.values_at(h, start.x)
    unit = entry_scales(x, least)
    squares, curvature = {name: torch.zeros_like(c) for name, c in values.items()}, 0.0
    for draw in draws(x, _PROBES, seed=0):
        move = draw * unit * REACH
        # An entry that a bound holds back goes the other way.
        move = torch.where(p.geometry.project(x + move) == x, -move, move)
        with objective.loss_alone():
            if not (end := h(p.geometry.start(x + move))).finite:
                continue
        curvature = max(curvature, float(((end.gradient - start.gradient) * unit).norm()))
        for name, there in objective.values_at(h, end.x).items():
            if name in values:
                squares[name] = squares[name].hypot(there - values[name])
    slope = float((start.gradient * unit).norm()) + abs(p.penalty(x))
    loss = slope + curvature / REACH / math.sqrt(len(x))
    sizes = {name: total / (REACH * math.sqrt(_PROBES)) for name, total in squares.items()}
    return Scales(loss or abs(start.value) or 1.0, sizes)
