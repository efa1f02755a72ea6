"""Newton steps with the whole Hessian, which costs a backward pass or a call for each parameter.

A short BFGS history forgets the directions of low curvature before it has found them all, so an
ill-conditioned quadratic can take many thousands of steps. These finish it.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..common import deadline, devices, roundoff
from ..common.oracle import Oracle
from ..projection import feasible_points
from ..projection.problem import Problem
from ..second_order.hessians import dense_hessian
from . import restarts
from .quadratic_model import QuadraticModel
from .state import State

_MAX_PARAMETERS = 2**10  # A dense model of this size takes seconds to minimise.
_MAX_ROWS = 2**11  # They are dense in the model too.
_STEPS = 4  # The later ones remove the error of the measurement.


def finish(p: Problem, h: Oracle, s: State) -> None:
    """Take Newton steps for as long as they lower the objective."""
    is_small = len(s.x) <= _MAX_PARAMETERS and p.system.rows <= _MAX_ROWS
    if not (is_small and p.geometry.is_entrywise) or devices.is_limited(s.x.device):
        return
    point = start = s.iterate.point
    hessian = dense_hessian(h, start, _probe_steps(p, start.x))
    if not np.isfinite(hessian).all():
        return
    model = QuadraticModel(p, start.x)
    for _ in range(_STEPS):
        deadline.check()
        found = model.minimise(point.x, point.gradient, hessian, np.arange(len(hessian)))
        x = None if found is None else feasible_points.admissible(p, found.x.to(start.x))
        if x is None or not (end := h(x)).finite or not p.objective(end) < p.objective(point):
            break
        point = end
    if point is not start:
        s.counts.add(restarts=1)
        restarts.from_point(p, s, point, s.iterate.lam)


def _probe_steps(p: Problem, x: Tensor) -> Tensor:
    """Return a short step for each entry, away from zero, or else towards its farther bound."""
    _, _, lb, ub, _ = p.geometry.coefficients(x)
    unit = p.geometry.raised(torch.ones_like(x)).sqrt()
    length = roundoff.central_step(p.eps) * p.geometry.norm(x) / len(x) ** 0.5
    steps = (unit * length).copysign(x)
    is_blocked = (x + steps).clamp(lb, ub) != x + steps
    steps = steps.where(~is_blocked, steps.abs().copysign((ub - x) - (x - lb)))
    return (x + steps).clamp(lb, ub) - x
