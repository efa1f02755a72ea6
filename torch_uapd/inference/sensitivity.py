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
from ..second_order.derivatives import random_vector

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


class Spectrum(NamedTuple):
    directions: Tensor  # the columns of a basis B that diagonalises M, in the user's units
    curvatures: Tensor  # along each of them, rising


class Sensitivity(NamedTuple):
    free: Spectrum
    # Also along the constraints that x touches but that bear no force. Such a constraint does not
    # hold x, so a flat direction here leads to other solutions.
    unforced: Spectrum
    residual: Tensor  # the part of the gradient that nothing bears
    offset: Tensor  # how far x is from the bounds and the rows that are taken as active
    units: Tensor

    @property
    def matrix(self) -> Tensor:
        directions, curvatures = self.free
        return (directions / curvatures) @ directions.T


def sensitivity(fit: Fit, tol: float) -> Sensitivity:
    bounds = fit.bounds
    multipliers = fit.multipliers
    gaps = (fit.values - bounds.lb).abs().minimum((fit.values - bounds.ub).abs())
    is_tight = gaps <= _TIGHT * tol * (fit.jacobian.abs() @ fit.x.abs())
    for is_first in [True] + [False] * (_ROUNDS - 1):
        step = _ProximalStep(fit, multipliers)
        face = _Face(step, step.z, step.active_rows(also=is_tight & is_first), tol)
        # The multipliers take what they can of the residual.
        change = face.multipliers_that_bear(face.residual())
        multipliers = bounds.admissible(multipliers.where(face.is_active, step.lam) - change)
        if not len(multipliers):
            break

    free = unforced = face.spectrum()
    errors = step.gradient_errors(tol)
    z = step.z + step.towards_free_side(errors)
    is_forced = step.active_rows(margin=step.normals.abs() @ errors / step.norms)
    if not (z.equal(step.z) and is_forced.equal(face.is_active)):
        unforced = _Face(step, z, is_forced, tol).spectrum()
    residual = face.free @ face.residual() / step.units
    return Sensitivity(free, unforced, residual, face.offset(), step.units)


class _ProximalStep:
    """Goes from x to v = prox(z), and from the given multipliers to `lam`."""

    def __init__(self, fit: Fit, multipliers: Tensor) -> None:
        self.fit = fit
        self.hessian = fit.hessian + fit.curvature_of_rows(multipliers)
        metric = _metric(self.hessian, fit.terms)
        self.geometry = Geometry(fit.terms, metric)
        self.units = metric.sqrt()
        self.z = fit.x - self.geometry.raised(fit.gradient + multipliers @ fit.jacobian)
        self.move = (fit.x - self.geometry.prox(self.z, 1.0)) / self.units
        normals = fit.jacobian * self.units
        self.norms = normals.norm(dim=1).clamp(min=torch.finfo(normals.dtype).tiny ** 0.25)
        self.normals = normals / self.norms[:, None]
        self.lam = fit.bounds.ascend(multipliers, fit.values, self.norms**-2)

    def gradient_errors(self, tol: float) -> Tensor:
        """Return how far each entry of the gradient, in these units, changes if x is off by tol."""
        sizes = self.fit.x.abs()
        terms = self.units * (self.hessian.abs() @ sizes)
        return tol * (terms + tol**0.5 * ((sizes / self.units).max() or 1.0))

    def active_rows(self, also: Tensor | bool = False, margin: Tensor | float = 0.0) -> Tensor:
        """Return which rows stay at a bound, even if their multipliers change by the margin."""
        bounds = self.fit.bounds
        is_held = (self.lam.abs() > margin) | (bounds.lb == bounds.ub) | also
        return is_held & (self.lam.abs() < bounds.costs - margin)

    def towards_free_side(self, reach: Tensor) -> Tensor:
        """Return a move of z across each kink of the prox that is within about this reach.

        The prox's second difference is zero where it is linear. At a kink it points to the side
        on which v follows z.
        """
        probe = reach * self.units * torch.from_numpy(random_vector(len(self.z)))
        up, middle, down = (self.geometry.prox(self.z + k * probe, 1.0) for k in (1, 0, -1))
        return (up - middle) + (down - middle)


class _Face:
    """The directions that the prox leaves free at z, and how the active rows restrict them."""

    def __init__(self, step: _ProximalStep, z: Tensor, is_active: Tensor, tol: float) -> None:
        self.is_active = is_active
        self._step = step
        self._tol = tol
        identity = torch.ones_like(z).diag()
        jacobian = step.geometry.derivative(z, step.geometry.prox(z, 1.0), 1.0, identity)
        slopes, directions = torch.linalg.eigh(jacobian)
        self.free = directions[:, slopes > tol**2]
        self._slopes = slopes[slopes > tol**2]

        rows = step.normals[is_active] @ self.free
        U, singular, Vh = torch.linalg.svd(rows, full_matrices=len(rows) < len(self._slopes))
        rank = int((singular > tol).sum())
        self._inverse_of_rows = (Vh[:rank].T / singular[:rank]) @ U[:, :rank].T
        self._along_rows = Vh[rank:].T

    def residual(self) -> Tensor:
        """Return the Lagrangian's gradient in the free directions."""
        return self.free.T @ self._step.move / self._slopes

    def multipliers_that_bear(self, residual: Tensor) -> Tensor:
        multipliers = torch.zeros_like(self._step.lam)
        multipliers[self.is_active] = residual @ self._inverse_of_rows
        return multipliers / self._step.norms

    def offset(self) -> Tensor:
        """Return x less the nearest point of the face."""
        step = self._step
        values = step.fit.values
        gaps = (values - step.fit.bounds.active_bound(step.lam, values)) / step.norms
        to_rows = self._inverse_of_rows @ gaps[self.is_active]
        return step.units * (step.move + self.free @ (to_rows - self.free.T @ step.move))

    def spectrum(self) -> Spectrum:
        units = self._step.units
        along = self._along_rows
        basis = self.free @ along
        basis[basis.norm(dim=1) < self._tol] = 0.0  # The constraints fix these entries.
        of_loss = basis.T @ (self._step.hessian * units * units[:, None]) @ basis
        of_terms = along.T * (1 / self._slopes - 1) @ along
        curvatures, vectors = torch.linalg.eigh(of_loss + of_terms)
        return Spectrum(units[:, None] * basis @ vectors, curvatures)


def _metric(hessian: Tensor, terms: Sequence[Term]) -> Tensor:
    """Return the reciprocal diagonal. It is constant on each tensor whose term couples entries."""
    curvatures = Geometry(terms).even_out(hessian.diagonal().abs())
    return curvatures.where(curvatures > 0, curvatures.max() or 1.0).reciprocal()
