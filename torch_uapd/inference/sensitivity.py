"""How a solution moves if its loss's gradient changes by g: by −M g.

In units that give the Hessian H a diagonal of ones, a solution is x = prox(x − slope), where the
slope is the Lagrangian's gradient. The prox's Jacobian has eigenvalues d from 0 to 1. A direction
with d = 0 is fixed, and the term gives any other the curvature 1/d − 1. With B a basis of the free
directions that keep the active rows at their bounds,

    M = B (Bᵀ (H + the term's curvature) B)⁻¹ Bᵀ.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..constraints.bounds import Bounds
from ..projection.geometry import Geometry, Term

_ROUNDS = 3  # of estimating the multipliers, which decide what is active
_TIGHT = 10  # tolerances. A row that is so near to its bound may be active.


class Fit(NamedTuple):
    """The problem at the parameters x."""

    x: Tensor
    gradient: Tensor  # of the loss and the weight decay
    hessian: Tensor
    terms: Sequence[Term]
    values: Tensor  # of the rows
    jacobian: Tensor
    bounds: Bounds
    multipliers: Tensor  # a first guess
    curvature_of_rows: Callable[[Tensor], Tensor]  # their Hessian, for these multipliers


class Sensitivity(NamedTuple):
    directions: Tensor  # the free ones, as columns in the user's units. They diagonalise M.
    curvatures: Tensor  # along each of them, rising
    residual: Tensor  # the part of the gradient that nothing bears
    offset: Tensor  # how far x is from the bounds and the rows that are taken as active
    units: Tensor

    @property
    def matrix(self) -> Tensor:
        return (self.directions / self.curvatures) @ self.directions.T


def sensitivity(fit: Fit, tol: float) -> Sensitivity:
    x = fit.x
    bounds = fit.bounds
    multipliers = fit.multipliers
    gaps = (fit.values - bounds.lb).abs().minimum((fit.values - bounds.ub).abs())
    is_tight = gaps <= _TIGHT * tol * (fit.jacobian.abs() @ x.abs())
    for is_first in [True] + [False] * (_ROUNDS - 1):
        hessian = fit.hessian + fit.curvature_of_rows(multipliers)
        geometry = Geometry(fit.terms, _metric(hessian, fit.terms))
        assert geometry.T is not None
        units = geometry.T.sqrt()
        z = x - geometry.raised(fit.gradient + multipliers @ fit.jacobian)
        v = geometry.prox(z, 1.0)
        slopes, free = torch.linalg.eigh(geometry.derivative(z, v, 1.0, torch.ones_like(x).diag()))
        is_free = slopes > tol**2
        slopes = slopes[is_free]
        free = free[:, is_free]

        normals = fit.jacobian * units
        norms = normals.norm(dim=1).clamp(min=torch.finfo(x.dtype).tiny ** 0.25)
        stepped = bounds.ascend(multipliers, fit.values, norms**-2)
        is_held = (stepped != 0) | (bounds.lb == bounds.ub) | (is_tight & is_first)
        is_active = is_held & (stepped.abs() < bounds.costs)
        rows = (normals / norms[:, None])[is_active] @ free
        U, singular, Vh = torch.linalg.svd(rows, full_matrices=len(rows) < len(slopes))
        rank = int((singular > tol).sum())

        # The multipliers take what they can of the residual.
        residual = free.T @ ((x - v) / units) / slopes
        change = torch.zeros_like(multipliers)
        change[is_active] = U[:, :rank] @ (Vh[:rank] @ residual / singular[:rank])
        multipliers = bounds.admissible(multipliers.where(is_active, stepped) - change / norms)
        if not len(multipliers):
            break

    along = Vh[rank:].T
    basis = free @ along
    basis[basis.norm(dim=1) < tol] = 0.0  # The constraints fix these entries.
    reduced = basis.T @ (hessian * units * units[:, None]) @ basis
    curvatures, vectors = torch.linalg.eigh(reduced + along.T * (1 / slopes - 1) @ along)
    move = (x - v) / units
    gaps = ((fit.values - bounds.active_bound(stepped, fit.values)) / norms)[is_active]
    to_rows = Vh[:rank].T @ (gaps @ U[:, :rank] / singular[:rank])
    offset = units * (move + free @ (to_rows - free.T @ move))
    directions = units[:, None] * basis @ vectors
    return Sensitivity(directions, curvatures, free @ residual / units, offset, units)


def _metric(hessian: Tensor, terms: Sequence[Term]) -> Tensor:
    """Return the reciprocal diagonal. It is constant on each tensor whose term couples entries."""
    curvatures = Geometry(terms).even_out(hessian.diagonal().abs())
    return curvatures.where(curvatures > 0, curvatures.max() or 1.0).reciprocal()
