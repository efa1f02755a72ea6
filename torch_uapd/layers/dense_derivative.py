"""The derivative of solutions that Newton steps have found, from their dense optimality system."""

from __future__ import annotations

from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..common.devices import Array
from ..second_order import active_set
from ..second_order.derivatives import vjp
from ..second_order.model import Mask
from . import checks, implicit
from .batch import TrackedLimits
from .implicit import Derivative
from .modeller import Modeller
from .newton import Newton
from .point import BatchPoint


def derivative(newton: Newton, first: BatchPoint, is_strict: bool) -> Derivative:
    batch = newton.batch
    limits = batch.tracked_limits
    is_solved = newton.is_converged
    point = newton.point
    multipliers = torch.from_numpy(np.where(is_solved[:, None], point.multipliers, 0.0))
    multipliers = implicit.tracked_multipliers(limits.rows, multipliers)
    if multipliers.requires_grad or not is_solved.all():  # A failed one may have diverged.
        point = BatchPoint(batch, np.where(is_solved[:, None], point.x, first.x), multipliers)
    x = point.leaf.detach()

    products = batch.tracked_products(point.leaf)
    values = torch.cat([products, point.tracked_functions], 1)
    gaps = implicit.row_gaps(limits.rows, values, multipliers)
    own = multipliers[:, : batch.first_function_row]
    slope = point.tracked_gradient + vjp(products, point.leaf, own, create_graph=True)
    lagrangian = point.tracked_loss + (multipliers * gaps).sum(1)
    lagrangian = lagrangian + _entrywise_terms(limits, x, -slope.detach())
    residuals = [slope, gaps, limits.box.lb, limits.box.ub]
    if limits.l1 is not None:
        residuals[0] = slope + limits.l1.costs * (x - limits.l1.lb.detach()).sign()
        residuals.append(limits.l1.lb)

    if newton.modeller.is_exact and not point.omits_second_derivative():
        faults = {implicit.KINK: checks.has_kink(point, np.where(is_solved, newton.errors, 0.0))}
    else:
        faults = {implicit.NO_SECOND_DERIVATIVE: is_solved}
    adjoint = partial(_adjoint, point, newton.modeller, newton.units)
    return Derivative(batch, is_solved, lagrangian, residuals, adjoint, faults, is_strict)


def _entrywise_terms(limits: TrackedLimits, x: Tensor, force: Tensor) -> Tensor | float:
    """Return the Lagrangian's terms for the box and the L1 term, which bear this force."""
    box, l1, _ = limits
    total: Tensor | float = 0.0
    if l1 is not None:
        weight = l1.costs.detach()
        sides = (x - l1.lb.detach()).sign()
        subgradient = (l1.costs * sides).where(sides != 0, force.clamp(-weight, weight))
        total = (subgradient * (x - l1.lb)).sum(1)
        force = force - subgradient.detach()
    if box.lb.requires_grad or box.ub.requires_grad:
        bounds = box.ub.where(force > 0, box.lb)
        total = total + (force * (x - bounds.where(bounds == x, x))).sum(1)
    return total


def _adjoint(
    point: BatchPoint, modeller: Modeller, units: Array, pull: Array
) -> tuple[list[Array], Mask]:
    """Return the gradients of the slope, the gaps, the box's two bounds and any center."""
    batch = point.batch
    entrywise = 3 if batch.limits.l1 else 2
    gradients = [np.zeros(like.shape) for like in (pull, point.values, *[pull] * entrywise)]
    is_unique = np.ones(batch.count, dtype=bool)
    for problems, model in modeller.models(point, np.count_nonzero(pull, 1) > 0):
        active = active_set.active_set(model, point.multipliers[problems], batch.eps)
        found = active_set.solve(model, active, units[problems], pull[problems], batch.eps)
        held = [found.entry_multipliers * mask for mask in active[:entrywise]]
        parts = -found.moves, -found.row_multipliers, *held
        for gradient, part in zip(gradients, parts, strict=True):
            gradient[problems] = part
        is_unique[problems] = found.is_unique
    return gradients, is_unique
