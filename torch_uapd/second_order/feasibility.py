"""What to do with a model whose hard rows have no common point in the box.

A linear program finds the least violation. Its multipliers y prove that there is no point if

    the least ⟨y, values + J d⟩ over the box  >  the largest ⟨y, r⟩ over lb ≤ r ≤ ub.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..common.devices import Array
from .model import Mask, Model, Ranges, positive_or, times, transposed_times

_CANCELLED = 1e-12  # A sum below this fraction of its terms is zero but for rounding.
_TOLERANCE = 1e-10  # the least that HiGHS accepts


class Nearest(NamedTuple):
    moves: Array  # to the points of least violation, or zero where none was found
    multipliers: Array


def least_violation(model: Model, lengths: Array, used: Mask, reach: float) -> Nearest:
    """Minimise the violations of the `used` hard rows, in the box and within `reach` lengths."""
    from scipy import optimize, sparse  # They are slow to import, and seldom needed.

    box, _, rows = model.limits
    norms = positive_or(times(abs(model.jacobian), lengths), 1.0)
    normals = model.jacobian * lengths[:, None] / norms[:, :, None]
    limits = np.concatenate([(rows.ub - model.values) / norms, (model.values - rows.lb) / norms], 1)
    is_kept = np.isfinite(limits) & np.tile(used & np.isinf(rows.costs), 2)
    lower = np.maximum((box.lb - model.x) / lengths, -reach)
    upper = np.minimum((box.ub - model.x) / lengths, reach)
    moves = np.zeros(lengths.shape)
    multipliers = np.zeros(limits.shape)
    n = lengths.shape[1]
    for i, kept in enumerate(is_kept):
        matrix = np.concatenate([normals[i], -normals[i]])[kept]
        count = len(matrix)
        if not (count and np.isfinite(matrix).all()):
            continue
        found = optimize.linprog(
            np.repeat([0.0, 1.0], [n, count]),
            sparse.hstack([sparse.csr_array(matrix), -sparse.identity(count)]),
            limits[i, kept],
            bounds=[*zip(lower[i], upper[i], strict=True), *[(0, None)] * count],
            method="highs-ds",
            options={"primal_feasibility_tolerance": _TOLERANCE},
        )
        if found.success:
            moves[i] = found.x[:n].clip(lower[i], upper[i])
            multipliers[i, kept] = -found.ineqlin.marginals
    above, below = np.split(multipliers, 2, axis=1)
    return Nearest(moves * lengths, (above - below) / norms)


def is_infeasible(model: Model, multipliers: Array, tol: float) -> Mask:
    """Whether the multipliers prove it, even with all the bounds widened by the fraction `tol`."""
    box, _, rows = model.limits
    slope = transposed_times(model.jacobian, multipliers)
    terms = transposed_times(abs(model.jacobian), abs(multipliers))
    slope[abs(slope) <= _CANCELLED * terms] = 0.0
    offsets = model.values - times(model.jacobian, model.x)
    factors = np.concatenate([slope, -multipliers, multipliers], 1)
    corner = np.where(slope > 0, box.lb, box.ub)
    bounds = np.where(multipliers > 0, rows.ub, rows.lb)
    gaps = np.where(factors != 0, factors * np.concatenate([corner, bounds, offsets], 1), 0.0)
    return gaps.sum(1) > tol * abs(gaps).sum(1)


def relaxed(model: Model, moves: Array) -> Model:
    """Return the model with its hard rows shifted so that these moves meet them."""
    rows = model.limits.rows
    shift = rows.violation(model.values + times(model.jacobian, moves))
    shifted = Ranges(rows.lb + shift, rows.ub + shift, rows.penalty)
    return model._replace(limits=model.limits._replace(rows=shifted))
