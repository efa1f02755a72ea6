"""Maximises a small, dense, concave quadratic of multipliers, by a primal active-set method.

Each iteration frees one multiplier, or fixes one at a limit. Unlike Newton's method it does not
cycle when more rows are violated than can be active. It makes many small solves, so it runs on the
CPU, in NumPy.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..common.devices import Array
from ..constraints.bounds import Arrays

_CHANGES_PER_ROW = 4  # A row seldom changes more often, unless rounding makes the method cycle.
_MAX_ROWS = 128  # Each row may take an iteration, while a barrier method takes about 20 in all.
_MAX_MATRIX_ENTRIES = 2**14  # The matrix is made dense, to form the quadratic
_MAX_ROWS_TO_REFACTOR = 64  # Up to this many free rows, a factorisation costs less than an update.
_ROWS_PER_UPDATE = 4  # Beyond those, each this many pay for one more update of the old factor.


def is_affordable(rows: int, columns: int) -> bool:
    """Whether it is likely to beat a barrier method, for the multipliers of a matrix this large."""
    return rows <= _MAX_ROWS and rows * columns <= _MAX_MATRIX_ENTRIES


class _FreeRows:
    """Solves with the free rows and columns of a symmetric matrix, as they change one by one."""

    def __init__(self, gram: Array) -> None:
        self._gram = gram
        self._was_free = np.zeros(len(gram), bool)

    def solve(self, is_free: NDArray[np.bool_], right: Array) -> Array:
        """Return the free entries of the solution. They are not finite if there is none."""
        # These two run on one thread for one right side. More would compete with PyTorch's.
        from scipy.linalg.lapack import dgesv, dgetrs  # The import is slow, and often not needed.

        gram = self._gram
        changed = (is_free != self._was_free).nonzero()[0]
        spare_rows = np.count_nonzero(self._was_free) - _MAX_ROWS_TO_REFACTOR
        if _ROWS_PER_UPDATE * len(changed) >= spare_rows:
            self._was_free = is_free.copy()
            self._index = is_free.nonzero()[0]
            *self._lu, solution, is_singular = dgesv(gram[is_free][:, is_free], right[is_free])
            # For each row that changes later: its border, and that times the matrix's inverse.
            self._borders = np.empty((2, len(gram), len(solution)))
            self._is_known = np.zeros_like(is_free)
            return solution * np.nan if is_singular else solution
        index = self._index
        solution = dgetrs(*self._lu, right[index])[0]
        if not len(changed):
            return solution
        # Border the old matrix: with its new rows, and with one that zeroes each fixed entry.
        is_new = is_free[changed]
        whole = np.zeros_like(right)
        for i in changed[~self._is_known[changed]]:
            row = gram[i, index] if is_free[i] else index == i
            self._borders[0, i] = row
            self._borders[1, i] = dgetrs(*self._lu, row)[0]
            self._is_known[i] = True
        border, images = self._borders[:, changed]
        corner = gram[changed[:, None], changed] * (is_new[:, None] & is_new)
        complement = corner - border @ images.T
        *_, rest, is_singular = dgesv(complement, right[changed] * is_new - border @ solution)
        whole[index] = solution - rest @ images
        whole[changed] = rest
        return whole[is_free] * np.nan if is_singular else whole[is_free]


@np.errstate(all="ignore")
def maximise(
    gram: Array, values: Array, u: Array, bounds: Arrays, norms: Array | float, negligible: float
) -> Array:
    """Return the step from the multipliers u, at which the rows have these values.

    It maximises step·values − step·gram·step/2 − Σ (u + step)·bound, with each row's active bound.
    A step lowers the values by gram·step. After it a row is on its upper bound if its multiplier is
    positive, on its lower one if negative, and beyond either only at its full penalty, or by a
    negligible fraction of its norm. If a solve fails, or after many iterations, the best step so
    far is returned.
    """
    lb, ub, penalty = bounds
    system = _FreeRows(gram)
    cap = np.inf if penalty is None else penalty
    # The steps at which a row's active bound changes:
    least = -cap - u
    zero = -u
    most = cap - u
    is_equality = lb == ub
    values = values.copy()
    step = np.zeros_like(u)
    # Within [low, high] a row's active bound stays its goal.
    low = np.where(is_equality | (u < 0), least, zero)
    high = np.where(is_equality | (u > 0), most, zero)
    goal = np.where(u > 0, ub, lb)
    is_free = (low < 0) & (high > 0)
    for _ in range(_CHANGES_PER_ROW * len(u)):
        free = is_free.nonzero()[0]
        if len(free):
            move = system.solve(is_free, values - goal)
            if not np.isfinite(move).all():
                break
            limit = np.where(move > 0, high[free], low[free])
            room = np.where(move == 0, np.inf, (limit - step[free]) / move)
            first = room.argmin()
            t = min(1.0, max(0.0, room[first]))
            step[free] += t * move
            values -= t * (move @ gram.take(free, 0))
            if t < 1:
                step[free[first]] = limit[first]
                is_free[free[first]] = False
                continue
        up = np.where(step < most, values - np.where(step < zero, lb, ub), 0.0)
        down = np.where(step > least, np.where(step > zero, ub, lb) - values, 0.0)
        violations = np.where(is_free, 0.0, np.maximum(up, down) / norms)
        i = violations.argmax()
        if not violations[i] > negligible:
            break
        is_positive = step[i] > zero[i] or (step[i] == zero[i] and up[i] > down[i])
        if not is_equality[i]:
            low[i] = zero[i] if is_positive else least[i]
            high[i] = most[i] if is_positive else zero[i]
        goal[i] = ub[i] if is_positive else lb[i]
        is_free[i] = True
    return step


def first_order_gain(values: Array, u: Array, step: Array, bounds: Arrays) -> float:
    """Return what the step would add to the dual if the rows kept these values."""
    lb, ub, _ = bounds
    old, new = (np.where(w == 0, 0.0, values - np.where(w > 0, ub, lb)) for w in (u, u + step))
    return float(step @ new + u @ (new - old))  # The difference of the two duals would cancel.


def maximise_on_simplex(gram: Array, slope: Array, weights: Array, negligible: float) -> Array:
    """Return the best weights that are non-negative and sum to 1, from these and their slope."""
    k = len(weights)
    bordered = np.full((k + 1, k + 1), gram.trace() / k)  # The last row keeps their sum.
    bordered[:k, :k] = gram
    bordered[k, k] = 0.0
    values, u, lb, ub = np.zeros((4, k + 1))
    values[:k] = slope
    u[:k] = weights
    lb[:k] = -np.inf
    step = maximise(bordered, values, u, Arrays(lb, ub, None), 1.0, negligible)
    found = np.maximum(weights + step[:k], 0.0)
    return found / found.sum()
