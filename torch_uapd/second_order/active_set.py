"""The constraints that hold a solution in place, and the optimality system on what they leave free.

    H u + Jᵀw = right side   in the free entries
    J u = 0                  in the active rows, and u = 0 in the fixed entries

A constraint that is met with equality is active even if its multiplier is zero. Wherever the
solution has a derivative, it moves along all of those.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..common import roundoff
from ..common.devices import Array
from .model import Mask, Model, diagonals, finite_part, times, transposed_times

_LEAST_SHIFT = 1e-14  # of the diagonal, which makes the system regular if rows are dependent
_FLAT = 10  # A curvature below this multiple of the shift is none.


class ActiveSet(NamedTuple):
    at_lb: Mask  # These three are for the entries, and at most one is true of each.
    at_ub: Mask
    at_center: Mask
    rows: Mask

    @property
    def fixed(self) -> Mask:
        return self.at_lb | self.at_ub | self.at_center


class Solved(NamedTuple):
    moves: Array  # u
    entry_multipliers: Array  # what the fixed entries take of the right side
    row_multipliers: Array  # w
    is_unique: Mask  # whether the right side avoids the free directions that have no curvature


def active_set(model: Model, multipliers: Array, eps: float) -> ActiveSet:
    x = model.x
    box, l1, rows = model.limits
    force = model.force(multipliers)
    at_center = np.zeros(x.shape, dtype=bool)
    if l1 is not None:  # At a bound that is also the center, the force tells which holds x.
        is_inside = (box.lb < x) & (x < box.ub)
        at_center = (x == l1.lb) & (l1.costs > 0) & (is_inside | (abs(force) < l1.costs))
        at_center &= box.lb < box.ub
    at_lb = (x <= box.lb) & ~at_center & ((x < box.ub) | (force <= 0))
    at_ub = (x >= box.ub) & ~at_center & ~at_lb
    rounding = roundoff.worst(eps) * times(abs(model.jacobian), abs(x))
    is_tight = rows.distance_to_bounds(model.values) <= rounding
    is_held = is_tight | (multipliers != 0) | (rows.lb == rows.ub)
    return ActiveSet(at_lb, at_ub, at_center, is_held & (abs(multipliers) < rows.costs))


def solve(model: Model, active: ActiveSet, units: Array, right_side: Array, eps: float) -> Solved:
    """Solve the system in these units, on the free entries and the active rows alone."""
    problems = np.arange(len(right_side))[:, None]
    entries, is_free = _packed(~active.fixed)
    rows, is_active = _packed(active.rows)
    units = units[problems, entries] * is_free
    n = entries.shape[1]
    size = n + rows.shape[1]
    matrix = np.zeros((len(problems), size, size))
    H = matrix[:, :n, :n]
    J = matrix[:, n:, :n]
    np.multiply(_submatrices(model.hessian, entries, entries), units[:, None], out=H)
    H *= units[:, :, None]
    np.multiply(_submatrices(model.jacobian, rows, entries), units[:, None], out=J)
    weights = finite_part(is_active / np.sqrt(np.einsum("bij,bij->bi", J, J)))
    J *= weights[:, :, None]
    matrix[:, :n, n:] = J.swapaxes(1, 2)
    shift = max(eps, _LEAST_SHIFT)
    diagonals(matrix)[:] += np.repeat([shift, -_LEAST_SHIFT], [n, size - n])

    pull = right_side[problems, entries] * units
    target = np.concatenate([pull, np.zeros(weights.shape)], 1)
    u, scaled_w = np.split(np.linalg.solve(matrix, target[:, :, None])[:, :, 0], [n], axis=1)
    squares = (u * u).sum(1)
    is_flat = (abs((u * pull).sum(1)) < _FLAT * shift * squares) & (squares > (pull * pull).sum(1))
    moves = np.zeros(right_side.shape)
    moves[problems, entries] = u * units
    w = np.zeros(model.values.shape)
    w[problems, rows] = scaled_w * weights
    left = right_side - times(model.hessian, moves) - transposed_times(model.jacobian, w)
    return Solved(moves, left * active.fixed, w, ~is_flat)


def _packed(mask: Mask) -> tuple[np.ndarray, Mask]:
    """Return each problem's true indices, padded with others to one length, and which are true."""
    counts = mask.sum(1, keepdims=True)
    width = counts.max()
    return np.argsort(~mask, axis=1, kind="stable")[:, :width], np.arange(width) < counts


def _submatrices(matrices: Array, rows: np.ndarray, columns: np.ndarray) -> Array:
    """Return these rows and columns of each problem's matrix, or of the one that they share."""
    problems = np.arange(len(rows))[:, None]
    chosen = matrices[problems % len(matrices), rows]
    width = matrices.shape[2]
    if columns.shape[1] == width and (columns == np.arange(width)).all():
        return chosen
    return chosen.swapaxes(1, 2)[problems, columns].swapaxes(1, 2)
