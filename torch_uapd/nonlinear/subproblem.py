"""The quadratic program in a step of sequential quadratic programming.

In the coordinates in which the model's Hessian is the identity, it is a projection. The bounds and
the L1 terms on x become rows, and the non-linear rows are soft, so that a step always exists.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..constraints.bounds import Bounds
from ..constraints.operators import Dense
from ..constraints.system import System
from ..projection.choice import choose_projector
from ..projection.geometry import Geometry
from ..projection.problem import Problem
from .objective import Linearisation
from .scales import entry_scales

_ELASTIC = 1e6  # the cost of violating a row by its own size, relative to the loss's scale
_DAMPING = 0.2  # Powell's: the curvature along a step falls to no less than this fraction.
_LEAST_SHRINK = 0.5


class Step(NamedTuple):
    move: Tensor
    lam: Tensor
    linear_lam: Tensor
    residual: float  # the norm of the Lagrangian's gradient at the start, in the entries' sizes
    violation: float  # the largest at the start, relative to its row's size
    is_elastic: bool  # whether the linearised rows had to give way


class Subproblem:
    """Holds the model's Hessian, for entries in these units."""

    def __init__(self, p: Problem, now: Linearisation, unit: Tensor, bounds: Bounds) -> None:
        self._p, self._unit = p, unit
        self.bounds = Bounds(bounds.lb.double(), bounds.ub.double(), bounds.costs.double())
        l1, self._l2, lb, ub, center = p.geometry.coefficients(unit)
        is_bounded, has_kink, eye = (
            lb.isfinite() | ub.isfinite(),
            l1 > 0,
            torch.ones_like(unit).diag(),
        )
        system, linear = p.system, unit.new_zeros(p.system.rows, len(unit))
        if system.rows:
            system = system.consistent
            linear[:, system.columns] = system.A.apply(eye[system.columns][:, system.columns])
        self._rows = torch.cat([linear, eye[is_bounded], eye[has_kink]])
        box, kinks = Bounds(lb[is_bounded], ub[is_bounded], None), center[has_kink]
        self._fixed = Bounds.joined([system, box, Bounds(kinks, kinks, l1[has_kink])])
        self.scale = self._slope(now) or abs(now.point.value) or 1.0
        self._hessian = eye * self.scale
        self._guess = unit.new_zeros(len(bounds.lb) + len(self._rows))
        self._lam = torch.zeros_like(self.bounds.lb)

    def row_sizes(self, now: Linearisation) -> Tensor:
        return (now.jacobian * self._sizes(now)).norm(dim=1)

    def length(self, now: Linearisation, move: Tensor) -> float:
        return float((move / self._sizes(now)).abs().max())

    def solve(self, now: Linearisation) -> Step | None:
        """Return the model's minimiser, or None if it cannot be found."""
        x, values, unit, m = now.point.x.double(), now.values.double(), self._unit, len(now.values)
        lower, failed = torch.linalg.cholesky_ex(self._hessian + (self._l2 * unit.square()).diag())
        if failed:
            return None
        violation, sizes = self.bounds.violation(values).abs(), self.row_sizes(now)
        cap = _ELASTIC * max(self._slope(now), self.scale) / (sizes + violation)
        own = replace(self.bounds, penalty=self.bounds.costs.minimum(cap.nan_to_num(posinf=0.0)))
        every, image = Bounds.joined([own, self._fixed]), torch.cat([values, self._rows @ x])
        rows = torch.cat(
            [now.jacobian.double(), self._rows, (now.point.gradient + self._l2 * x)[None]]
        )
        rows = torch.linalg.solve_triangular(lower, (rows * unit).T, upper=False).T.contiguous()
        spans, eps = (slice(0, len(x)),), torch.finfo(x.dtype).eps
        system = System(
            every.lb - image, every.ub - image, every.penalty, Dense(rows[:-1]), spans, eps
        )
        projector, zero = choose_projector(system, Geometry([])), torch.zeros_like(x)
        # A degenerate program may be solved only roughly. The line search tests the step anyway.
        found = projector.project(-rows[-1], system.admissible(self._guess), 1.0, zero)
        if not (found.v.sum() + found.lam.sum()).isfinite():
            return None
        self._guess, lam = found.lam, found.lam[:m]
        move = torch.linalg.solve_triangular(lower.T, found.v[:, None], upper=True)[:, 0] * unit
        is_elastic = bool(((lam.abs() >= 0.99 * cap) & (cap < self.bounds.costs)).any())
        residual = float((lower @ found.v * entry_scales(x, 0.0) / unit).norm())
        worst = float((violation / sizes).nan_to_num(0.0).max())
        return Step(move, lam, found.lam[m : m + self._p.system.rows], residual, worst, is_elastic)

    def learn(self, old: Linearisation, new: Linearisation, step: Step) -> None:
        """Make a BFGS update. An elastic step's multipliers say nothing about the true ones."""
        self._lam = self._lam if step.is_elastic else step.lam
        move = (new.point.x.double() - old.point.x) / self._unit
        change = self._lam @ (new.jacobian.double() - old.jacobian)
        change = (change + new.point.gradient - old.point.gradient) * self._unit
        curvature = float(move @ change)
        expected = float(move @ (image := self._hessian @ move))
        if not expected > 0:
            return
        # A model that is too stiff along the step is likely to be so elsewhere too.
        shrink = min(1.0, max(curvature / expected, _LEAST_SHRINK))
        self._hessian, image, expected = self._hessian * shrink, image * shrink, expected * shrink
        if curvature < _DAMPING * expected:
            change = image.lerp(change, (1 - _DAMPING) * expected / (expected - curvature))
            curvature = _DAMPING * expected
        self._hessian = (
            self._hessian + change.outer(change / curvature) - image.outer(image / expected)
        )

    def _sizes(self, now: Linearisation) -> Tensor:
        return now.point.x.abs().maximum(self._unit)

    def _slope(self, now: Linearisation) -> float:
        return float((now.point.gradient * self._sizes(now)).norm()) + abs(
            self._p.penalty(now.point.x)
        )
