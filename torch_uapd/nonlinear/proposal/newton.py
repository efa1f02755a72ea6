"""Finishes from a point near a solution, by Newton steps on the constraints that are active there.

SLSQP spends about half of its iterations on the last digits, which two such steps give. They solve

    H d + Jᵀλ = −∇objective   in the entries that no bound holds
    J d = bounds − values     in the active rows

with the Hessian H of the first point. `optimality.tested` shows if the active set was wrong.
"""

from __future__ import annotations

import numpy as np

from ...common import roundoff
from ...common.devices import Array
from ...second_order.model import positive_or
from ..penalties import ACCURACY
from .model import ProgramModel
from .optimality import best_multipliers, is_near
from .program import Linearised
from .scaled import Found

# The steps save about as many calls as have been made. The Hessian may cost this share of them,
# which leaves room for the steps themselves and for an estimate that is too low.
_HESSIAN_SHARE = 0.25


def by_newton_steps(model: ProgramModel, at: Linearised, tol: float) -> Found | None:
    """Return None if the Hessian is too costly or unknown, or is not that of a strict minimum."""
    program = model.program
    units, sizes = model.units(at)
    sizes = positive_or(sizes, 1.0)
    multipliers = best_multipliers(model, at, units, sizes, tol**0.5)
    free = np.flatnonzero(program.box.distance_to_bounds(at.z) > tol * units)
    active = np.flatnonzero((multipliers != 0) | (program.bounds.lb == program.bounds.ub))
    bounds = program.bounds.active_bound(multipliers, at.values)[active]
    units = units[free]
    sizes = sizes[active]

    def jacobian(at: Linearised) -> Array:
        return program.dense(at.entries)[active][:, free] * units / sizes[:, None]

    hessian = model.dense_hessian(at.z, multipliers, free, _HESSIAN_SHARE * model.calls)
    hessian *= units * units[:, None]
    scale = abs(hessian).max(initial=0.0)
    if not 0 < scale < np.inf:
        return None
    hessian /= scale
    if not _is_convex_along(hessian, jacobian(at), model.eps):
        return None
    # The shift keeps the system regular if rows repeat each other.
    shift = -roundoff.accumulated(np.finfo(float).eps) * np.eye(len(active))
    last_length = np.inf
    while at.is_finite:
        J = jacobian(at)
        matrix = np.block([[hessian, J.T], [J, shift]])
        pull = -at.gradient[free] * units / scale
        gaps = (bounds - at.values[active]) / sizes
        try:
            move, forces = np.split(np.linalg.solve(matrix, np.append(pull, gaps)), [len(free)])
        except np.linalg.LinAlgError:  # A row's gradient has vanished since the first point.
            return None
        multipliers[active] = forces * scale / sizes
        length = abs(move).max()
        # Near a solution the moves are short, and each is far shorter than the last.
        is_converging = is_near(length, tol) and length <= last_length / 2
        if length <= ACCURACY * tol or not is_converging:
            return Found(at, multipliers)
        last_length = length
        z = at.z.copy()
        z[free] += move * units
        at = model.at(program.box.nearest(z))
    return None


def _is_convex_along(hessian: Array, jacobian: Array, eps: float) -> bool:
    """Whether every move that keeps the rows' values has a curvature beyond rounding."""
    _, singular_values, directions = np.linalg.svd(jacobian)
    moves = directions[np.count_nonzero(singular_values > roundoff.repeatable(eps)) :].T
    margin = roundoff.accumulated(eps) * np.eye(moves.shape[1])
    try:
        np.linalg.cholesky(moves.T @ hessian @ moves - margin)
    except np.linalg.LinAlgError:
        return False
    return True
