"""Minimises a quadratic model of h together with the entrywise prox terms and the rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..common.devices import Array, from_host, on_host
from ..projection.problem import Problem
from ..second_order import quadratic_program
from ..second_order.convexity import convexified
from ..second_order.model import Limits, Model, Ranges, positive_or
from ..second_order.scaling import scales_of

_EPS = float(np.finfo(float).eps)  # The model is in float64, whatever the parameters' dtype.


class Minimiser(NamedTuple):
    x: Tensor  # in float64
    multipliers: Array  # of the rows
    is_damped: bool  # whether the Hessian was too near to singular, which shortens the step


class QuadraticModel:
    """Holds the terms and the rows as dense arrays."""

    def __init__(self, p: Problem, like: Tensor) -> None:
        system = p.system
        l1, self._l2, lb, ub, center = map(on_host, p.geometry.coefficients(like))
        self._box = Ranges(lb, ub)
        self._l1 = Ranges(center, center, l1)
        self._rows = Ranges(*system.arrays)
        self._eps = p.eps
        identity = torch.eye(system.rows, dtype=like.dtype, device=like.device)
        rows = [on_host(system.adjoint(unit, like)) for unit in identity]
        self._A = np.reshape(rows, (system.rows, len(like)))

    @np.errstate(all="ignore")  # Bounds may be infinite.
    def minimise(
        self, start: Tensor, gradient: Tensor, hessian: Array, entries: np.ndarray
    ) -> Minimiser | None:
        """Move these entries of a feasible point. `hessian` is h's, in those entries alone."""
        x = on_host(start)
        values = (self._A * x).sum(1)
        is_equality = (self._rows.lb == self._rows.ub) & np.isinf(self._rows.costs)
        # The equalities keep their values, so their rounding cannot make them inconsistent.
        rows = self._rows._replace(
            lb=np.where(is_equality, values, self._rows.lb),
            ub=np.where(is_equality, values, self._rows.ub),
        )
        jacobian = self._A[:, entries]
        hessian = hessian + np.diag(self._l2[entries])
        l1 = self._l1.select(entries[None]) if self._l1.costs.any() else None
        model = Model(
            x[None, entries],
            (on_host(gradient) + self._l2 * x)[None, entries],
            (hessian + _curvature_across(jacobian[is_equality], hessian))[None],
            values[None],
            jacobian[None],
            Limits(self._box.select(entries[None]), l1, rows.select(np.newaxis)),
        )
        # The start is near the solution, so it shows the entries' sizes better than the rows do.
        rows_for_sizes = np.zeros(len(values), bool)
        scales = scales_of(model, rows_for_sizes, damping=np.full((1, 1), _EPS))
        convex = convexified(model, scales, np.zeros((1, len(values))), _EPS)
        step = quadratic_program.minimise(model, scales, convex, self._eps)
        if not step.is_solved[0]:
            return None
        x[entries] = step.x[0]
        return Minimiser(from_host(x, start.double()), step.multipliers[0], convex.is_damped[0])

    def unbalanced(self, found: Minimiser, gradient: Tensor) -> Array:
        """Return the part of each entry's slope there that its bounds and L1 term cannot bear."""
        x = on_host(found.x)
        force = -on_host(gradient) - self._l2 * x - found.multipliers @ self._A
        return force - Limits(self._box, self._l1, self._rows).subdifferential(x).nearest(force)


def _curvature_across(equalities: Array, hessian: Array) -> Array:
    """Return a curvature across the equalities. No step changes, but DAQP's errors are smaller."""
    diagonal = abs(hessian.diagonal())
    roots = np.sqrt(positive_or(diagonal, diagonal.max() or 1.0))
    norms = np.linalg.norm(equalities / roots, axis=1, keepdims=True)
    normals = torch.from_numpy(equalities / positive_or(norms, 1.0))
    return (normals.T @ normals).numpy()
