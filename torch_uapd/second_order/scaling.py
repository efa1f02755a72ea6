"""Units for a model's entries that do not depend on the user's.

An entry with curvature has the unit 1/√H_jj. One without, as in a linear loss, is given the least
curvature that keeps its step within its expected length over the damping.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..common.devices import Array
from .model import (
    Mask,
    Model,
    diagonals,
    finite_part,
    largest,
    positive_or,
    times,
    transposed_times,
)

_TINY = 1e-150  # Its square is a normal number.


class Scales(NamedTuple):
    lengths: Array  # how large each entry can be expected to be
    least_curvature: Array
    units: Array  # in which the Hessian plus the least curvature has a diagonal of ones
    row_norms: Array  # of the Jacobian, in those units


def scales_of(model: Model, is_linear: Mask, damping: Array) -> Scales:
    """`is_linear` has an entry for each row, and `damping` is a column."""
    _, l1, rows = model.limits
    J = abs(model.jacobian)
    curvature = abs(diagonals(model.hessian))
    lengths = _lengths(model, J, is_linear)
    slopes = abs(model.gradient)
    if l1 is not None:
        slopes += l1.costs
    if rows.penalty is not None:
        is_violated = model.values != rows.nearest(model.values)
        slopes += transposed_times(J, finite_part(rows.penalty) * is_violated)
    change = largest(slopes * lengths)  # of the objective, over those lengths
    if not change.all():
        change = positive_or(change, positive_or(largest(curvature * lengths**2), 1.0))
    least = np.minimum(np.maximum(damping * change / lengths**2, _TINY), 1 / _TINY)
    squares = 1 / (curvature + least)
    return Scales(lengths, least, np.sqrt(squares), np.sqrt(times(J * J, squares)))


def _lengths(model: Model, J: Array, is_linear: Mask) -> Array:
    """J is the absolute Jacobian.

    An entry's length is the width of its box, or the geometric mean of the moves by which it would
    change its linear rows by their own size, whichever is less. It is 1 if neither is known. All
    lengths shrink together to the size of x, since bounds may be far wider than any solution.
    """
    box, _, rows = model.limits
    size = abs(model.x)
    logarithms = np.log(times(J, size) + rows.distance_to_bounds(model.values))
    is_known = (np.isfinite(logarithms) & is_linear).astype(float)
    is_used = J > 0
    pattern = is_used.astype(float)
    total = transposed_times(pattern, finite_part(logarithms) * is_known)
    total -= transposed_times(np.log(J + ~is_used), is_known)
    by_rows = np.exp(total / transposed_times(pattern, is_known))
    lengths = np.fmin(by_rows, positive_or(box.ub - box.lb, np.inf))
    lengths[np.isinf(lengths)] = 1.0
    filled = positive_or(np.minimum(largest(size / lengths), 1.0), 1.0)
    return np.maximum(size, lengths * filled)
