"""The test behind `converged` after Newton steps. It reads only a problem's own residuals.

With multipliers λ, a solution x meets two conditions:

    in each entry:  −(∇loss + Jᵀλ) is a subgradient of the box and the L1 term at x
    in each row:    the value is at the bound that λ's sign names, or between the bounds if λ = 0

Each residual is divided by the size of the terms that it sums, so units and scales do not matter.
"""

from __future__ import annotations

import numpy as np

from ..common import roundoff
from ..common.devices import Array
from ..second_order.convexity import Convex
from ..second_order.model import Mask, Model, largest, times, transposed_times

# An entry or a row may have no terms but rounding errors. So its terms count as at least this
# fraction of its problem's largest, in the model's units.
_LEAST_TERMS = 1e-8
_ROUNDING_MARGIN = 10  # A step is accurate if its rounding error is this far below the tolerance.


def has_settled(
    convex: Convex, move: Array, x: Array, objective: Array, tol: float, eps: float
) -> Mask:
    """Whether the step `move` from x leaves little to do. Both are in the model's units.

    That is so if it is accurate, or if it is no longer than rounding errors would make it.
    """
    rounding = roundoff.worst(eps)
    size = largest(abs(x))[:, 0]
    slope = largest(abs(convex.gradient))[:, 0] + np.sqrt(abs(objective))
    is_accurate = convex.least_pivot * tol >= _ROUNDING_MARGIN * eps
    decrement = (move * times(convex.hessian, move)).sum(1)
    is_spent = decrement <= rounding * slope**2 + x.shape[1] * (rounding * size) ** 2
    # Damping hides how far a flat direction leads, so the gradient along it must be mere rounding.
    is_short = largest(abs(move))[:, 0] <= rounding * (slope / roundoff.significant(eps) + size)
    return np.where(convex.is_damped, is_short, is_accurate | is_spent)


def error(
    model: Model, multipliers: Array, units: Array, loss_rounding: Array, is_settled: Mask
) -> Array:
    """Return each problem's largest relative residual.

    A gradient is the sum of terms as large as |H||x|. These count only once the steps have settled,
    because they would hide the slope along a direction in which the loss hardly curves.
    """
    size = abs(model.x)
    J = abs(model.jacobian)

    force = model.force(multipliers)
    residuals = force - model.limits.subdifferential(model.x).nearest(force)
    terms = abs(model.gradient) + transposed_times(J, abs(multipliers))
    terms += times(abs(model.hessian), size) * is_settled[:, None]
    # The root of the loss bounds the terms of a sum of squares, even at x = 0.
    terms += (_LEAST_TERMS * largest(terms * units) + np.sqrt(loss_rounding)[:, None]) / units

    gaps = model.values - model.limits.rows.active_bound(multipliers, model.values)
    row_terms = abs(model.values) + times(J, size + _LEAST_TERMS * largest(size / units) * units)

    residuals = abs(np.concatenate([residuals, gaps], 1))
    relative = residuals / np.concatenate([terms, row_terms], 1)
    return largest(np.where(residuals == 0, 0.0, relative))[:, 0]
