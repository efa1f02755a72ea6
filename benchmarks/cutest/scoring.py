"""Judges an answer by the best known value, and its status by SciPy's SLSQP.

Many problems are not convex, so `converged` above the best known value need not be false.
"""

from __future__ import annotations

import numpy as np
import scipy.optimize

from .problems import Problem
from .solving import Answer

# The violation, and the loss's excess over the best one, that still count as solved.
_LINEAR_ACCURACY = 1e-6
_NONLINEAR_ACCURACY = 1e-5
_FEASIBLE = 1e-6  # A point with at most this violation can refute `converged`.
_INFEASIBLE = 1e-3  # `converged` is false at a point with a larger violation.
_CLEARLY_LOWER = 0.1  # of the loss, or of 1 if that is larger


def is_solved(problem: Problem, x: np.ndarray, best: float) -> bool:
    accuracy = _LINEAR_ACCURACY if problem.is_linear else _NONLINEAR_ACCURACY
    excess = (problem.evaluate(x).loss - best) / max(1, abs(best))
    return problem.violation(x) <= accuracy and excess <= accuracy


def is_false_verdict(problem: Problem, answer: Answer, best: float) -> bool:
    # Every listed problem is feasible. Only MESH appears to be unbounded, and it has non-linear
    # constraints, under which `solve` has no proof of that.
    if answer.status in ("infeasible", "unbounded"):
        return True
    if answer.status != "converged" or is_solved(problem, answer.x, best):
        return False
    if not problem.violation(answer.x) <= _INFEASIBLE:
        return True
    loss = problem.evaluate(answer.x).loss
    scale = max(1, abs(loss))
    return any(
        problem.violation(point) <= _FEASIBLE
        and problem.evaluate(point).loss < loss - _CLEARLY_LOWER * scale
        for point in (problem.start, _slsqp(problem, answer.x, scale))
    )


def _slsqp(problem: Problem, start: np.ndarray, scale: float) -> np.ndarray:
    """Return where SLSQP ends. Its tolerance is absolute, so the loss is divided by the scale."""
    constraint = scipy.optimize.NonlinearConstraint(
        lambda x: problem.evaluate(x).values,
        problem.lb,
        problem.ub,
        jac=lambda x: problem.evaluate(x).jacobian,
    )
    return scipy.optimize.minimize(
        lambda x: problem.evaluate(x).loss / scale,
        start,
        jac=lambda x: problem.evaluate(x).gradient / scale,
        method="SLSQP",
        bounds=scipy.optimize.Bounds(problem.lower, problem.upper),
        constraints=[constraint] if len(problem.lb) else [],
        tol=1e-14,
    ).x
