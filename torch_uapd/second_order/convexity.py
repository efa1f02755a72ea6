"""Makes each model's Hessian positive definite, in the model's units, as DAQP needs.

One that is safely so stays as it is, and a quadratic loss then takes one step. Any other is damped.
If that is not enough, it gains curvature across the active constraints, which changes no step along
them, and its remaining negative eigenvalues change sign.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from ..common import roundoff
from ..common.devices import Array
from .model import Mask, Model, diagonals, finite_part, positive_or, times
from .scaling import Scales

_STIFFNESS = 100  # of the active constraints, relative to the Hessian's norm


class Convex(NamedTuple):
    hessian: Array
    gradient: Array  # The curvature across the constraints also pulls towards them.
    is_damped: Mask
    least_pivot: Array  # of the Cholesky factorisation of one that is not damped
    downhill: Array  # a free direction of negative curvature, or zero


def convexified(model: Model, scales: Scales, multipliers: Array, eps: float) -> Convex:
    """`multipliers` tell the active rows, and `eps` is the precision of the loss."""
    units = scales.units
    hessian = np.multiply(model.hessian, units[:, None], order="C")
    hessian *= units[:, :, None]
    gradient = model.gradient * units
    downhill = np.zeros(gradient.shape)
    least = scales.least_curvature * units**2
    eigenvalue_error = roundoff.typical(eps) * units.shape[1] ** 0.5  # if the diagonal is 1
    pivots = _least_pivots(hessian, least + eigenvalue_error)
    is_damped = pivots == 0
    if not is_damped.any():
        return Convex(hessian, gradient, is_damped, pivots, downhill)
    # A smaller share of the diagonal would turn the gradient's rounding errors into long steps.
    damping = (least + roundoff.significant(eps) * (1 - least)) * is_damped[:, None]
    diagonals(hessian)[:] += damping
    is_indefinite = is_damped.copy()
    is_indefinite[is_damped] = _least_pivots(hessian[is_damped], damping[is_damped] / 2) == 0
    if is_indefinite.any():
        own = Scales._make(part[is_indefinite] for part in scales)
        penalty, pull = _active_penalty(
            model.select(is_indefinite), own, multipliers[is_indefinite]
        )
        stiffness = _STIFFNESS * np.linalg.norm(hessian[is_indefinite], axis=(1, 2))[:, None]
        stiffened = finite_part(hessian[is_indefinite] + stiffness[:, :, None] * penalty)
        eigenvalues, vectors = torch.linalg.eigh(torch.from_numpy(stiffened))
        curvatures = eigenvalues.abs().maximum(
            torch.from_numpy(damping[is_indefinite].min(1, keepdims=True))
        )
        hessian[is_indefinite] = ((vectors * curvatures[:, None]) @ vectors.mT).numpy()
        gradient[is_indefinite] += stiffness * pull
        downhill[is_indefinite] = (vectors[:, :, 0] * (eigenvalues[:, :1] < 0)).numpy()
    return Convex(hessian, gradient, is_damped, pivots, downhill)


def _least_pivots(hessians: Array, margins: Array) -> Array:
    """Return 0 for those that are not positive definite by these margins."""
    shifted = hessians.copy()
    diagonals(shifted)[:] -= margins
    factors, failures = torch.linalg.cholesky_ex(torch.from_numpy(shifted).mT)
    return np.where(failures.numpy() == 0, diagonals(factors.numpy()).min(1) ** 2, 0.0)


def _active_penalty(model: Model, scales: Scales, multipliers: Array) -> tuple[Array, Array]:
    """Return the Hessian and gradient of half the squared distance to the active constraints."""
    rows = model.limits.rows
    low, high, _ = model.limits.subdifferential(model.x)
    force = model.force(multipliers)
    is_fixed = (low < force) & (force < high)
    is_active = ((multipliers != 0) | (rows.lb == rows.ub)) & (abs(multipliers) < rows.costs)
    norms = positive_or(scales.row_norms, 1.0)
    normals = model.jacobian * (scales.units * ~is_fixed)[:, None] * (is_active / norms)[:, :, None]
    matrices = torch.from_numpy(finite_part(normals))
    inverses = torch.linalg.pinv(matrices)
    projections = (inverses @ matrices).numpy()
    diagonals(projections)[:] += is_fixed
    return projections, times(inverses.numpy(), rows.violation(model.values) / norms)
