"""Sequential quadratic programming, for a problem whose Jacobian is small enough to form.

It only proposes a point and multipliers. The augmented Lagrangian goes on from there, and gives the
verdict. This is the method of Han and Powell: a damped BFGS model of the Lagrangian, and a line
search on an exact penalty function. It works in float64, on entries scaled by their first size.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..common import deadline, devices
from ..common.oracle import Point
from ..constraints.bounds import Bounds
from ..projection.problem import Problem
from .objective import Linearisation
from .scales import entry_scales
from .state import Rows
from .subproblem import Subproblem

_MAX_SIZE = 400  # entries of x, and rows
_MAX_ITERATIONS, _MAX_TRIALS, _MAX_RESETS = 200, 10, 2
_ARMIJO = 0.1
_LONGEST = 2  # A first trial moves no entry by more than this multiple of its size.

Linearise = Callable[[Tensor], Linearisation | None]


class Solution(NamedTuple):
    point: Point
    lam: Tensor
    linear_lam: Tensor


def is_possible(p: Problem, x: Tensor, rows: Mapping[str, Rows]) -> bool:
    count = sum(len(part.lam) for part in rows.values())
    is_small = max(len(x), count, p.system.rows) <= _MAX_SIZE and count > 0
    is_precise = p.eps < 1e-6 and not devices.is_limited(x.device)
    return is_small and is_precise and p.geometry.is_entrywise and not p.plan.steps_before_exact


def minimise(
    p: Problem, linearise: Linearise, x: Tensor, bounds: Bounds, tol: float
) -> Solution | None:
    """Return a point that nearly meets the KKT conditions, if steps from x lead to one."""
    if (now := linearise(x)) is None:
        return None
    model = Subproblem(p, now, entry_scales(x, 0.0).double(), bounds)
    weights, resets = torch.zeros_like(model.bounds.lb), 0
    for _ in range(_MAX_ITERATIONS):
        deadline.check()
        if (step := model.solve(now)) is None:
            new = None
        else:
            weights = step.lam.abs().maximum((weights + step.lam.abs()) / 2)
            weights = model.bounds.costs.where(model.bounds.costs.isfinite(), weights)
            merit = partial(_merit, p, model.bounds, weights)
            fall = merit(now) - merit(_extrapolated(now, step.move))
            size = abs(now.point.value) + float(step.lam.abs() @ model.row_sizes(now))
            is_near = fall <= tol * size and step.violation <= tol
            is_short = model.length(now, step.move) <= tol**1.5
            if is_near and (is_short or fall <= p.eps * size):
                return Solution(now.point, step.lam.to(x), step.linear_lam.to(x))
            t = min(1.0, _LONGEST / (model.length(now, step.move) or 1.0))
            new = _line_search(p, linearise, merit, now, t * step.move, t * fall, 4 * p.eps * size)
            if new is None and is_near:
                return Solution(now.point, step.lam.to(x), step.linear_lam.to(x))
        if step is not None and new is not None:
            model.learn(now, new, step)
            now = new
        elif (resets := resets + 1) > _MAX_RESETS:
            return None
        else:
            model = Subproblem(p, now, entry_scales(now.point.x, 0.0).double(), bounds)
    return None


def _merit(p: Problem, bounds: Bounds, weights: Tensor, at: Linearisation) -> float:
    return p.objective(at.point) + float(weights @ bounds.excess(at.values.double()).abs())


def _extrapolated(now: Linearisation, move: Tensor) -> Linearisation:
    x, value, gradient = now.point
    point = Point((x + move).to(x), value + float(gradient.double() @ move), gradient)
    return Linearisation(point, now.values + now.jacobian.double() @ move, now.jacobian)


def _line_search(
    p: Problem,
    linearise: Linearise,
    merit: Callable[[Linearisation], float],
    now: Linearisation,
    move: Tensor,
    fall: float,
    noise: float,
) -> Linearisation | None:
    """Backtrack along a move, over which the linearised merit function falls by so much."""
    x, start, t = now.point.x, merit(now), 1.0
    for _ in range(_MAX_TRIALS if fall > 0 else 0):
        if (target := p.geometry.project((x + t * move).to(x))).equal(x):
            return None
        if (new := linearise(target)) is None:
            t /= 10
        elif (rise := merit(new) - start) <= noise - _ARMIJO * t * fall:
            return new
        else:
            t *= max(0.1, t * fall / (2 * (t * fall + rise)))
    return None
