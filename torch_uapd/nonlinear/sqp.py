"""Sequential quadratic programming, for a problem whose Jacobian is small enough to form.

It only proposes a point and multipliers. The augmented Lagrangian goes on from there, and gives the
verdict. This is the method of Han and Powell: a damped BFGS model of the Lagrangian, and a line
search on an exact penalty function. It works in float64, on entries scaled by their first size.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ..common import deadline, devices
from ..common.oracle import Point
from ..constraints.bounds import Bounds
from ..projection.problem import Problem
from .objective import Linearisation
from .scales import first_scales
from .state import Rows
from .subproblem import Subproblem

_MAX_SIZE = 400  # entries of x, and rows
_MAX_ITERATIONS, _MAX_TRIALS, _MAX_RESETS = 200, 10, 2
_MAX_ELASTIC = 15  # steps whose linearised rows conflict
_NEAR_TRIALS = 2  # Near a solution, rounding is the likely cause of a failure.
_ARMIJO = 0.1
_LONGEST = 2  # A first trial moves no entry by more than this multiple of its size.

Linearise = Callable[[Tensor], Linearisation | None]


class Solution(NamedTuple):
    point: Point
    lam: Tensor
    linear_lam: Tensor
    residual: float  # the norm of the Lagrangian's gradient, times the sizes of the entries


def is_possible(p: Problem, x: Tensor, rows: Mapping[str, Rows]) -> bool:
    count = sum(len(part.lam) for part in rows.values())
    is_small = max(len(x), count, p.system.rows) <= _MAX_SIZE and count > 0
    is_precise = p.eps < 1e-6 and not devices.is_limited(x.device)
    return is_small and is_precise and p.geometry.is_entrywise and not p.plan.steps_before_exact


def minimise(
    p: Problem, linearise: Linearise, x: Tensor, bounds: Bounds, tol: float
) -> Solution | None:
    """Return where the steps from x end, unless the rows are far from holding there."""
    if (now := linearise(x)) is None:
        return None
    model, resets, found = Subproblem(p, now, first_scales(x).double(), bounds), 0, None
    weights, first_scale = torch.zeros_like(model.bounds.lb), model.scale
    elastic = 0
    for _ in range(_MAX_ITERATIONS):
        deadline.check()
        new = None
        if (step := model.solve(now)) is not None:
            if (elastic := elastic + step.is_elastic) > _MAX_ELASTIC:
                return None
            is_usable = step.violation <= tol**0.5 and not step.is_elastic
            found = (
                Solution(now.point, step.lam.to(x), step.linear_lam.to(x), step.residual)
                if is_usable
                else None
            )
            weights = step.lam.abs().maximum((weights + step.lam.abs()) / 2)
            search = _LineSearch(p, linearise, model, now, step.move, weights)
            size = abs(now.point.value) + float(step.lam.abs() @ model.row_sizes(now))
            size += tol * first_scale  # The optimum may be zero.
            is_near = search.fall <= tol * size and step.violation <= tol
            if is_near and (search.length <= tol**1.5 or search.fall <= p.eps * size):
                break
            new = search.run(_NEAR_TRIALS if is_near else _MAX_TRIALS, 4 * p.eps * size)
            if new is not None:
                model.learn(now, new, step)
                now = new
            elif is_near:
                break
        if new is None:
            if (resets := resets + 1) > _MAX_RESETS:
                break
            model = Subproblem(p, now, first_scales(now.point.x).double(), bounds)
    return found


class _LineSearch:
    """Backtracks on the objective plus the weighted violations."""

    def __init__(
        self,
        p: Problem,
        linearise: Linearise,
        model: Subproblem,
        now: Linearisation,
        move: Tensor,
        weights: Tensor,
    ) -> None:
        self._p, self._linearise, self._model, self._now, self._move = (
            p,
            linearise,
            model,
            now,
            move,
        )
        self._weights = model.bounds.costs.where(model.bounds.costs.isfinite(), weights)
        self._start, self.length = self._merit(now), model.length(now, move)
        x, value, gradient = now.point
        end = Point((x + move).to(x), value + float(gradient.double() @ move), gradient)
        self._linear = Linearisation(end, now.values + now.jacobian.double() @ move, now.jacobian)
        self.fall = self._start - self._merit(self._linear)  # that the linearisation predicts

    def run(self, trials: int, noise: float) -> Linearisation | None:
        x, move, fall = self._now.point.x, self._move, self.fall
        t, bend = min(1.0, _LONGEST / (self.length or 1.0)), torch.zeros_like(move)
        for trial in range(trials if fall > 0 else 0):
            if (target := self._p.geometry.project((x + t * move + t * t * bend).to(x))).equal(x):
                return None
            if (new := self._linearise(target)) is None:
                t /= 10
            elif (rise := self._merit(new) - self._start) <= noise - _ARMIJO * t * fall:
                return new
            elif not trial and (correction := self._correction(new, t)) is not None:
                bend = correction
            else:
                t *= max(0.1, t * fall / (2 * (t * fall + rise)))
        return None

    def _correction(self, trial: Linearisation, t: float) -> Tensor | None:
        """Return a second-order correction, if the rows' curvature has spoilt this trial."""
        now, move = self._now, self._move
        error = trial.values - now.values.double().lerp(self._linear.values, t)
        if (step := self._model.solve(now._replace(values=now.values + error))) is None:
            return None
        bend = (step.move - move) / (t * t)
        return bend if 0 < t * self._model.length(now, bend) < self.length else None

    def _merit(self, at: Linearisation) -> float:
        excess = self._model.bounds.excess(at.values.double())
        return self._p.objective(at.point) + float(self._weights @ excess.abs())
