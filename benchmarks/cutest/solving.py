"""Hands a problem to `solve`, in float64 and with the default options."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_uapd import UAPD, LinearConstraint, NonlinearConstraint, Stats, prox

from .problems import Problem

MOST_EVALUATIONS = 3000


class Answer(NamedTuple):
    status: str  # that of `solve`, or the name of the error that it raised
    x: np.ndarray
    evaluations: int


def solve(problem: Problem) -> Answer:
    x = torch.tensor(problem.start, requires_grad=True)
    has_bounds = np.isfinite(problem.lower).any() or np.isfinite(problem.upper).any()
    box = prox.Box(problem.lower, problem.upper) if has_bounds else None
    opt = UAPD([x], constraints=_constraint(problem), prox=box)

    def closure() -> Tensor:
        found = problem.evaluate(x.detach().numpy())
        return _tangent(x, found.loss, found.gradient)

    def evaluations(stats: Stats) -> int:
        """Under non-linear constraints, the loss and the constraints at one point count once."""
        return stats.closure_calls if problem.is_linear else problem.evaluations

    def is_over(stats: Stats) -> bool:
        return evaluations(stats) >= MOST_EVALUATIONS

    try:
        status = str(opt.solve(closure, progress=False, callback=is_over).status)
    except (FloatingPointError, RuntimeError, ValueError) as error:
        status = type(error).__name__
    return Answer(status, x.detach().numpy(), evaluations(opt.stats))


def _constraint(problem: Problem) -> LinearConstraint | NonlinearConstraint | None:
    if not len(problem.lb):
        return None
    if problem.is_linear:
        offset = problem.offset
        return LinearConstraint(problem.A, lb=problem.lb - offset, ub=problem.ub - offset)

    def values(x: Tensor) -> Tensor:
        found = problem.evaluate(x.detach().numpy())
        return _tangent(x, found.values, found.jacobian)

    return NonlinearConstraint(values, lb=problem.lb, ub=problem.ub)


def _tangent(x: Tensor, value: Any, derivative: np.ndarray) -> Tensor:
    """Return a tensor that has this value, and this first derivative by x."""
    zero = x - x.detach()
    return torch.as_tensor(value, dtype=x.dtype) + torch.from_numpy(derivative) @ zero
