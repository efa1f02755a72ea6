"""Exact feasibility for equalities on parameters that have no prox term."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ... import devices
from ...constraints.operators import Matrix
from ...constraints.system import System
from .minimiser import Minimiser

_LARGE = 2**14  # From here on, a pass over the entries costs more than the call that makes it.


class _Factors(NamedTuple):
    rows: Tensor  # orthonormal in the metric, with the same solutions as A x = b
    target: Tensor
    moves: Tensor  # for each row, the move that changes it by 1 and leaves the others
    multipliers: Tensor  # from these rows to the user's


class Projection:
    """Projects onto {A x = b} in the metric T. Dependent rows get least-norm multipliers."""

    def __init__(self, system: System, T: Tensor | None) -> None:
        wide = system.double
        assert isinstance(wide.A, Matrix)
        root = 1.0 if T is None else devices.widened(T[system.columns]).sqrt()
        scale = wide.row_weights(T).sqrt()
        Q, R = torch.linalg.qr((wide.A.entries.to_dense() * scale[:, None] * root).T)
        V, sigma, U = torch.linalg.svd(R, full_matrices=False)
        kept = sigma > max(1e-13, 4 * system.eps) * sigma[0]
        basis = V[:, kept].T @ Q.T
        multipliers = scale[:, None] * U[kept].T / sigma[kept]
        rows, moves = (basis, basis) if T is None else (basis / root, basis * root)
        factors = _Factors(rows, wide.lb @ multipliers, moves, multipliers)
        narrow = _Factors(*(devices.like(factor, system.lb) for factor in factors))
        self._scale = None if T is None else T[system.columns][:_LARGE].sqrt()
        self._factors = {torch.float64: factors, system.lb.dtype: narrow}

    def __call__(self, z: Tensor, guess: Tensor, tau: float) -> Minimiser:
        """Project z, in place."""
        excess = self.nudge(z)
        # A long way to the plane leaves a rounding error that is large beside z itself. A part
        # of z is enough to rule that out.
        part, scale = z[:_LARGE], self._scale
        if excess.norm().item() > (part if scale is None else part / scale).norm().item():
            self.nudge(z)
        return Minimiser(z, self._factors[z.dtype].multipliers.mv(excess), z)

    def once(self, z: Tensor) -> Tensor:
        """Project a z that is near the plane, in place, and return the multipliers."""
        return self._factors[z.dtype].multipliers.mv(self.nudge(z))

    def nudge(self, z: Tensor) -> Tensor:
        """Move z to the plane in place, and return how far off it was."""
        rows, target, moves, _ = self._factors[z.dtype]
        excess = _products(rows, z).sub_(target)
        _subtract(z, excess, moves)
        return excess

    def balance(self, gradient: Tensor) -> Tensor:
        """Add to the gradient, in place, the Aᵀλ that makes it least. Return λ."""
        rows, _, moves, multipliers = self._factors[gradient.dtype]
        normal = _products(moves, gradient)
        _subtract(gradient, normal, rows)
        return multipliers.mv(normal).neg_()

    def blocked(self, moves: Tensor, z: Tensor, v: Tensor, u: Tensor, tau: float) -> Tensor:
        """Return the Gram matrix of the parts of these moves that the constraints forbid."""
        parts = moves @ self._factors[moves.dtype].rows.T
        return parts @ parts.T


# For one long row, the vector routines are several times faster than the matrix routines.


def _products(rows: Tensor, x: Tensor) -> Tensor:
    return rows[0].dot(x)[None] if x.numel() >= _LARGE and len(rows) == 1 else rows.mv(x)


def _subtract(x: Tensor, weights: Tensor, rows: Tensor) -> None:
    if x.numel() >= _LARGE and len(rows) == 1:
        x.addcmul_(rows[0], weights, value=-1)
    else:
        x.addmv_(rows.t(), weights, alpha=-1)
