"""Minimises each quadratic model with DAQP, an active-set solver for small dense programs.

The programs are scaled so that the Hessian's diagonal, the rows' norms and the largest of x, the
gradient and the violations are 1. DAQP's answers are proposals, which the caller has to check.
"""

from __future__ import annotations

from typing import NamedTuple

import daqp
import numpy as np

from ..common import roundoff
from ..common.devices import Array
from .convexity import Convex
from .model import Mask, Model, Ranges, largest, positive_or
from .scaling import Scales

_ACTIVE = 1  # This and the next three are DAQP's flags for a constraint.
_AT_LOWER_BOUND = 2
_EQUALITY = 5
_SOFT = 8
_NOISE = 1e-14  # the rounding error of a scaled step or multiplier
_TOLERANCE = 1e-13  # the violation that DAQP accepts at first
_LOOSE_TOLERANCE = 1e-10  # the least that it accepts when it has found no feasible point
_DUAL_TOLERANCE = 1e-16  # A soft row's scaled penalty may be below DAQP's default.
# By default DAQP takes a pivot below 1e-11 for zero and damps the Hessian, but does not say so. Its
# short step would then pass for convergence. With these it solves the model as it is, or fails.
_UNDAMPED = {"zero_tol": 1e-16, "eps_prox": 0.0}
# DAQP's soft rows cost w·s + s²/(2ρ). It loses track of s if s/ρ is lost in the rounding of w, so
# the square is only this fraction of the cost, and a second solve takes its slope out of w.
_QUADRATIC_SHARE = 3e-7


class ModelStep(NamedTuple):
    x: Array  # the model's minimiser, with exact bounds and zeros
    multipliers: Array  # of the rows
    is_solved: Mask


class _Programs(NamedTuple):
    """DAQP's arguments for each problem. The first n bounds are those of the variables."""

    H: Array
    f: Array
    A: Array
    upper: Array
    lower: Array
    sense: np.ndarray


class _Kinks(NamedTuple):
    """The L1 terms in the model's units: a slope where the box keeps x to one side, else rows."""

    slope: Array
    columns: np.ndarray
    rows: Ranges


def minimise(model: Model, scales: Scales, convex: Convex, eps: float) -> ModelStep:
    """`eps` is the precision of the data."""
    x = model.x
    box, l1, rows = model.limits
    n = x.shape[1]
    m = rows.lb.shape[1]
    gradient = convex.gradient
    norms = positive_or(scales.row_norms, 1.0)
    normals = np.multiply(model.jacobian, scales.units[:, None], order="C")
    normals /= norms[:, :, None]
    moves = Ranges(
        (rows.lb - model.values) / norms,
        (rows.ub - model.values) / norms,
        None if rows.penalty is None else rows.penalty * norms,
    )
    if l1 is not None:
        kinks = _kinks(model, l1, scales.units)
        gradient = gradient + kinks.slope
        identity = np.zeros((len(x), len(kinks.columns), n))
        identity[:, np.arange(len(kinks.columns)), kinks.columns] = 1.0
        normals = np.concatenate([normals, identity], 1)
        moves = Ranges(
            np.concatenate([moves.lb, kinks.rows.lb], 1),
            np.concatenate([moves.ub, kinks.rows.ub], 1),
            np.concatenate([moves.costs, kinks.rows.costs], 1),
        )

    violation = largest(np.minimum(np.maximum(moves.lb, -moves.ub), moves.costs))
    size = largest(np.maximum(abs(x) / scales.units, abs(gradient)))
    size = positive_or(np.maximum(size, violation), 1.0)
    units = scales.units * size
    extent = largest(scales.lengths / units)[:, 0]
    lower = np.concatenate([(box.lb - x) / units, moves.lb / size], 1)
    upper = np.concatenate([(box.ub - x) / units, moves.ub / size], 1)
    sense = _flags(x, lower, upper)
    programs = _Programs(convex.hessian, gradient / size, normals, upper, lower, sense)
    loose = np.maximum(roundoff.worst(eps) * np.minimum(extent, 1.0), _LOOSE_TOLERANCE)
    penalties = None if moves.penalty is None else moves.penalty / size
    steps, duals, is_solved = _solve_all(programs, penalties, extent, loose)

    duals[abs(duals) < _NOISE] = 0.0
    new = x + steps * units
    noise = _NOISE * units
    new[abs(new) < noise] = 0.0
    if l1 is not None:
        offsets = new - l1.lb
        is_held = abs(offsets) < noise
        # An entry leaves its center only to the side whose penalty it pays.
        paid = duals[:, n + m :] * np.sign(offsets[:, kinks.columns])
        is_held[:, kinks.columns] |= paid < _saturation(kinks.rows.costs / size)
        new = np.where(is_held, l1.lb, new)
    new = np.where((duals[:, :n] > 0) | (new > box.ub - noise), box.ub, new)
    new = np.where((duals[:, :n] < 0) | (new < box.lb + noise), box.lb, new)
    found = duals[:, n : n + m] * size / norms
    if rows.penalty is not None:
        is_paid = abs(found) >= _saturation(rows.penalty)
        found = np.where(is_paid, np.copysign(rows.penalty, found), found)
    return ModelStep(np.where(is_solved[:, None], new, x), found, is_solved)


def _saturation(penalty: Array) -> Array:
    """Return the multiplier from which a soft row counts as violated."""
    return penalty * (1 - _QUADRATIC_SHARE)


def _kinks(model: Model, l1: Ranges, units: Array) -> _Kinks:
    box = model.limits.box
    weight = l1.costs * units
    side = (l1.lb <= box.lb).astype(float) - (l1.lb >= box.ub)
    penalty = weight * (side == 0)
    columns = np.flatnonzero(penalty.any(0))
    centers = ((l1.lb - model.x) / units)[:, columns]
    return _Kinks(weight * side, columns, Ranges(centers, centers, penalty[:, columns]))


def _flags(x: Array, lower: Array, upper: Array) -> np.ndarray:
    """Mark the equalities, and guess that what is active at x stays so.

    Zero or a corner of the box is no such guess, but a start that the user has not thought about.
    """
    sides = (abs(upper) < _LOOSE_TOLERANCE).astype(float) - (abs(lower) < _LOOSE_TOLERANCE)
    sides *= x.any(1, keepdims=True) & ~sides[:, : x.shape[1]].all(1, keepdims=True)
    flags = (sides != 0) * _ACTIVE + (sides < 0) * _AT_LOWER_BOUND
    return np.where(lower == upper, _EQUALITY, flags).astype(np.intc)


def _solve_all(
    programs: _Programs, penalties: Array | None, extent: Array, loose: Array
) -> tuple[Array, Array, Mask]:
    """Return the solutions, the multipliers, and which programs have been solved."""
    steps = np.zeros(programs.f.shape)
    duals = np.zeros(programs.upper.shape)
    is_solved = np.zeros(len(steps), dtype=bool)
    arrays = map(np.ascontiguousarray, programs)
    for i, (H, f, A, upper, lower, sense) in enumerate(zip(*arrays, strict=True)):
        for tolerance in (_TOLERANCE, loose[i]):
            if penalties is None:
                step, _, flag, info = daqp.solve(
                    H, f, A, upper, lower, sense, primal_tol=tolerance, **_UNDAMPED
                )
                dual = info["lam"]
            else:
                program = _Programs(H, f, A, upper, lower, sense)
                step, flag, dual = _solve_soft(program, penalties[i], extent[i], tolerance)
            if flag > 0:
                steps[i] = step
                duals[i] = dual
                is_solved[i] = True
                break
            sense = np.where(sense == _EQUALITY, sense, 0)  # The guess may have been dependent.
    is_solved &= np.isfinite(steps.sum(1) + duals.sum(1))
    duals[~is_solved] = 0.0
    return steps, duals, is_solved


def _solve_soft(
    program: _Programs, penalties: Array, extent: float, tolerance: float
) -> tuple[Array, int, Array]:
    """Solve one program that has soft rows. Return the solution, the flag and the multipliers."""
    H, f, A, upper, lower, sense = program
    n = len(f)
    penalties = np.concatenate([np.full(n, np.inf), penalties])
    is_soft = np.isfinite(penalties)
    is_used = penalties > 0
    A = A[is_used[n:]]
    upper = upper[is_used]
    lower = lower[is_used]
    sense = np.where(is_soft, _SOFT, sense)[is_used]
    weights = np.where(is_soft, penalties, 1.0)[is_used]
    solver = daqp.Model()
    solver.settings = {"primal_tol": tolerance, "dual_tol": _DUAL_TOLERANCE, **_UNDAMPED}
    flag, _ = solver.setup(H, f, A, upper, lower, sense)
    step = np.zeros(n)
    duals = np.zeros(len(penalties))
    slack = np.maximum(np.maximum(lower, -upper), 0.0)
    rho = np.maximum(extent, slack) / (_QUADRATIC_SHARE * weights)
    for _ in range(2):
        if flag < 0:
            break
        linear = np.maximum(weights - slack / rho, 0.0)
        solver.soft_weights(rho, rho, linear, linear)
        step, _, flag, info = solver.solve()
        duals[is_used] = info["lam"]
        values = np.concatenate([step, np.einsum("ij,j->i", A, step)])
        slack = np.maximum(np.maximum(lower - values, values - upper), 0.0)
    return step, flag, duals
