"""The exact v step for equalities on entries with no prox term: a linear projection."""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..common import deadline, devices, roundoff
from ..common.randomness import draws
from ..constraints.operators import Disjoint, Matrix
from ..constraints.system import System
from .projector import Projector, ProxResult

_LARGE_SIZE = 2**14  # From this size on, a pass over the entries costs more than the call itself.
_RANK_DAMPING = 1e-14  # of a row's squared norm. It keeps dependent rows regular in float64.
_MAX_REFINEMENTS = 10  # A factor that needs more passes is too inaccurate to be worth them.
# A violation of this fraction of the point's norm is far above rounding, so the projection failed.
_FAILED_VIOLATION = 1e-5
# A singular value below this fraction of the largest may be the error of a float64 decomposition.
_LEAST_SINGULAR_VALUE = 1e-13


class EqualityProjector(Projector):
    """Projects onto {A x = b} in the metric T. Dependent rows get least-norm multipliers."""

    def project(self, z: Tensor, guess: Tensor, tau: float, near: Tensor) -> ProxResult:
        u = self.project_once(z)
        self.correct(z)  # Project twice: the second removes the first's rounding error.
        return ProxResult(z, u, z)

    def is_accurate(self, like: Tensor) -> bool:
        """Factor the rows for vectors like this one, and say whether projections meet them."""
        return True

    @abstractmethod
    def project_once(self, z: Tensor) -> Tensor:
        """Project a z that is near the plane, in place, and return the multipliers."""

    def correct(self, z: Tensor) -> Tensor:
        """Do what `project_once` does, without working out the multipliers.

        Return a vector that measures how far z was from the plane.
        """
        return self.project_once(z)

    @abstractmethod
    def onto_null_space(self, move: Tensor) -> Tensor:
        """Subtract T Aᵀu in place, for the u that makes A move = 0, and return that u."""

    @abstractmethod
    def tangent(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """Return gradient + Aᵀλ for the λ that minimises its norm, and that λ."""


class ByRow(EqualityProjector):
    """Rows that share no column are met one by one, in the dtype and on the device of x."""

    def __init__(self, system: System, T: Tensor | None) -> None:
        self._system = system
        self._T = T
        self._parts: dict[torch.dtype, tuple[Disjoint, Tensor, Tensor, Tensor]] = {}

    def project_once(self, z: Tensor) -> Tensor:
        A, b, weights, moves = self._in(z.dtype)
        u = A.apply(z).sub_(b).mul_(weights)
        A.subtract(z, u, moves, out=z)
        return u

    def onto_null_space(self, move: Tensor) -> Tensor:
        A, _, weights, moves = self._in(move.dtype)
        u = A.apply(move).mul_(weights)
        A.subtract(move, u, moves, out=move)
        return u

    def tangent(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        A, _, weights, moves = self._in(gradient.dtype)
        scratch = gradient * moves
        u = A.sums(scratch).mul_(weights)
        A.subtract(gradient, u, A.coefficients, out=scratch)
        return scratch, u.neg_()

    def normal_gram(self, moves: Tensor, z: Tensor, v: Tensor, lam: Tensor, tau: float) -> Tensor:
        A, _, weights, _ = self._in(moves.dtype)
        images = A.apply(moves.T).T
        return (images * weights) @ images.T

    def _in(self, dtype: torch.dtype) -> tuple[Disjoint, Tensor, Tensor, Tensor]:
        """Return A, b, 1/‖row‖², and each entry's move for a unit of its row's multiplier."""
        if dtype not in self._parts:
            system = self._system.double if dtype == torch.float64 else self._system
            A = system.A
            assert isinstance(A, Disjoint)
            moves = A.coefficients
            if self._T is not None:
                moves = A.scaled(self._T[system.columns].to(dtype))
            squares = A.apply(moves)
            weights = squares.reciprocal().masked_fill_(squares == 0, 0.0)
            self._parts[dtype] = A, system.lb, weights, moves
        return self._parts[dtype]


class ByFactor(EqualityProjector):
    """Solves the normal equations in float64, and refines the result down to its rounding.

    Only `project` measures its own error. So that the others do not wait for the device, they
    take as many refinements as a random vector needs.
    """

    def __init__(self, system: System, T: Tensor | None) -> None:
        deadline.check()
        self._system = system
        wide = system.consistent
        self._A = wide.A
        self._b = wide.lb
        self._weights = wide.row_weights(T)
        self._T = (
            wide.lb.new_ones(wide.A.shape[1]) if T is None else devices.widened(T[system.columns])
        )
        self._factor = system.normal.factor(self._T, _RANK_DAMPING / self._weights)

    def project(self, z: Tensor, guess: Tensor, tau: float, near: Tensor) -> ProxResult:
        v, u, _, is_solved = self._refine(devices.widened(z), self._b, torch.finfo(z.dtype).eps)
        return ProxResult(z, self._write(z, v, u), z, is_solved)

    def is_accurate(self, like: Tensor) -> bool:
        return self._trial[1]

    def project_once(self, z: Tensor) -> Tensor:
        return self._write(z, *self._solve(devices.widened(z), self._b, self._trial[0]))

    def onto_null_space(self, move: Tensor) -> Tensor:
        return self._write(move, *self._solve(devices.widened(move), 0.0, self._trial[0]))

    def tangent(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        # Near a solution the result is far smaller than the gradient, which takes one more pass.
        move, u = self._solve(devices.widened(gradient) * self._T, 0.0, self._trial[0] + 1)
        u = self._system.dependencies.shortest(u)
        return devices.like(move / self._T, gradient), devices.like(-u, gradient)

    def normal_gram(self, moves: Tensor, z: Tensor, v: Tensor, lam: Tensor, tau: float) -> Tensor:
        return self._factor.normal_gram(moves)

    @cached_property
    def _trial(self) -> tuple[int, bool]:
        """The passes that a random vector needs, and whether it then meets the rows."""
        z = draws(self._T, 1, seed=0)[0] * self._T.sqrt()
        eps = torch.finfo(self._system.lb.dtype).eps
        *_, passes, is_solved = self._refine(z, 0.0, eps)
        return max(passes, 1), is_solved

    def _write(self, z: Tensor, v: Tensor, u: Tensor) -> Tensor:
        """Put v in z, and return the multipliers."""
        z.copy_(devices.like(v, z))
        return devices.like(self._system.dependencies.shortest(u), z)

    def _solve(self, z: Tensor, b: Tensor | float, passes: int) -> tuple[Tensor, Tensor]:
        u = torch.zeros_like(self._b)
        for _ in range(passes):
            z, u = self._pass(z, u, self._A.apply(z) - b)
        return z, u

    def _refine(self, z: Tensor, b: Tensor | float, eps: float) -> tuple[Tensor, Tensor, int, bool]:
        """Take passes while they help. Return v, u, their number and whether v meets the rows."""
        u = torch.zeros_like(self._b)
        least = torch.inf
        first = float(z.dot(z / self._T))
        for passes in range(_MAX_REFINEMENTS + 1):
            excess = self._A.apply(z) - b
            error = float(excess.dot(excess * self._weights))
            size = float(z.dot(z / self._T))
            if passes == _MAX_REFINEMENTS or not eps * eps * size < 4 * error < least:
                break
            z, u = self._pass(z, u, excess)
            least = error
        return z, u, passes, error <= _FAILED_VIOLATION**2 * max(first, size)

    def _pass(self, z: Tensor, u: Tensor, excess: Tensor) -> tuple[Tensor, Tensor]:
        change = self._factor.solve(excess)
        return torch.addcmul(z, self._T, self._A.adjoint(change), value=-1), u + change


class _Factors(NamedTuple):
    rows: Tensor  # orthonormal in the metric, with the same solutions as A x = b
    target: Tensor
    moves: Tensor  # for each row, the move that changes it by 1 and leaves the others
    multipliers: Tensor  # from these rows to the user's


def _orthonormalised(system: System, T: Tensor | None) -> _Factors:
    """Return the factors in float64."""
    wide = system.double
    assert isinstance(wide.A, Matrix)
    root = 1.0 if T is None else devices.widened(T[system.columns]).sqrt()
    scale = wide.row_weights(T).sqrt()
    Q, R = torch.linalg.qr((wide.A.entries * scale[:, None] * root).T)
    V, sigma, U = torch.linalg.svd(R, full_matrices=False)
    kept = sigma > max(_LEAST_SINGULAR_VALUE, roundoff.typical(system.eps)) * sigma[0]
    basis = V[:, kept].T @ Q.T
    multipliers = scale[:, None] * U[kept].T / sigma[kept]
    rows, moves = (basis, basis) if T is None else (basis / root, basis * root)
    b = wide.lb if len(basis) == system.rows else system.consistent.lb
    return _Factors(rows, b @ multipliers, moves, multipliers)


def _normalised(system: System, T: Tensor | None) -> _Factors:
    """Return the factors of one row, in its own dtype and without waiting for the device."""
    assert isinstance(system.A, Matrix)
    row = system.A.entries
    largest = row.abs().amax().clamp(min=torch.finfo(row.dtype).tiny)
    row = row / largest  # Its square may be out of range.
    move = row if T is None else row * T[system.columns]
    square = row[0].dot(move[0])
    scale = square.rsqrt().masked_fill_(square == 0, 0.0)
    row *= scale
    if T is not None:
        move *= scale
    multiplier = scale / largest
    return _Factors(row, system.lb * multiplier, move, multiplier.view(1, 1))


class ByBasis(EqualityProjector):
    """An orthonormal basis of dense rows makes a projection two products."""

    def __init__(self, system: System, T: Tensor | None) -> None:
        self._system = system
        self._T = T
        self._factors: dict[torch.dtype, _Factors] = {}
        self._scale = None if T is None else T[system.columns][:_LARGE_SIZE].sqrt()

    def project(self, z: Tensor, guess: Tensor, tau: float, near: Tensor) -> ProxResult:
        excess = self.correct(z)
        # A second pass is needed only if z moved farther than its own size. A part of z gives a
        # lower bound on that size.
        part = z[:_LARGE_SIZE]
        scale = self._scale
        if excess.norm().item() > (part if scale is None else part / scale).norm().item():
            self.correct(z)
        return ProxResult(z, self._in(z).multipliers.mv(excess), z)

    def is_accurate(self, like: Tensor) -> bool:
        self._in(like)
        return True

    def project_once(self, z: Tensor) -> Tensor:
        return self._in(z).multipliers.mv(self.correct(z))

    def correct(self, z: Tensor) -> Tensor:
        rows, target, moves, _ = self._in(z)
        excess = _products(rows, z).sub_(target)
        _subtract(z, excess, moves)
        return excess

    def onto_null_space(self, move: Tensor) -> Tensor:
        rows, _, moves, multipliers = self._in(move)
        excess = _products(rows, move)
        _subtract(move, excess, moves)
        return multipliers.mv(excess)

    def tangent(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        rows, _, moves, multipliers = self._in(gradient)
        normal = _products(moves, gradient)
        r = gradient.clone()
        _subtract(r, normal, rows)
        return r, multipliers.mv(normal).neg_()

    def normal_gram(self, moves: Tensor, z: Tensor, v: Tensor, lam: Tensor, tau: float) -> Tensor:
        parts = moves @ self._in(moves).rows.T
        return parts @ parts.T

    def _in(self, like: Tensor) -> _Factors:
        """Return the factors in this tensor's dtype."""
        known = self._factors
        system = self._system
        if like.dtype not in known and system.rows == 1:
            known[like.dtype] = _normalised(system.matching(like), self._T)
        elif like.dtype not in known:
            known[torch.float64] = wide = _orthonormalised(system, self._T)
            known[system.lb.dtype] = _Factors(*(devices.like(part, system.lb) for part in wide))
        return known[like.dtype]


# For one long row, the vector routines are several times faster than the matrix routines.


def _products(rows: Tensor, x: Tensor) -> Tensor:
    return rows[0].dot(x)[None] if x.numel() >= _LARGE_SIZE and len(rows) == 1 else rows.mv(x)


def _subtract(x: Tensor, weights: Tensor, rows: Tensor) -> None:
    if x.numel() >= _LARGE_SIZE and len(rows) == 1:
        x.addcmul_(rows[0], weights, value=-1)
    else:
        x.addmv_(rows.t(), weights, alpha=-1)
