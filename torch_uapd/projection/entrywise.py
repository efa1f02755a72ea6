"""The exact v step for ranges and entrywise prox terms. A barrier method backs up Newton's."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..common import deadline, devices
from ..constraints.factors.base import LEAST_DAMPING, Factor
from ..constraints.system import System
from . import barrier, faces, pieces
from .dual_newton import MAX_FACTORS, DualNewton
from .geometry import Geometry
from .projector import ProxResult

# Up to this many violated rows are no reason to give up, as Newton's iterations are then cheap.
_FEW_VIOLATED_ROWS = 64
# A vertex has at most one free entry for each row. A point with up to this many is near one.
_FREE_PER_ROW_NEAR_VERTEX = 2


class EntrywiseNewton(DualNewton):
    """The Jacobian is a diagonal, which is zero for an entry on a bound or at a kink."""

    def __init__(self, system: System, geometry: Geometry) -> None:
        super().__init__(system, geometry)
        self._last_factor: tuple[Tensor, Tensor, float, Factor] | None = None

    def try_project(self, z: Tensor, guess: Tensor, tau: float) -> ProxResult | None:
        system = self._system_for_step(tau, z)
        guess = self._restored(system, devices.widened(guess))
        found = self._ascend(system, devices.widened(z), guess, tau)[1]
        if not (found.solved and self._meets_rows(found.v)):
            return None
        v, u, shifted = (devices.like(part, z) for part in (found.v, found.lam, found.z))
        return ProxResult(v, u, shifted)

    def infeasibility_candidates(self, x: Tensor) -> Iterator[Tensor]:
        for iterate in self._projection_path(x).iterates():
            if iterate.solved or not math.isfinite(iterate.error):
                return
            yield devices.like(iterate.u, x)

    def interior_points(self, x: Tensor) -> Iterator[Tensor]:
        for iterate in self._projection_path(x).iterates():
            v = iterate.v
            if self._meets_rows(v):
                yield devices.like(v, x)
            if iterate.has_stalled or iterate.solved:
                return

    def _solve(self, z: Tensor, guess: Tensor, tau: float, near: Tensor) -> ProxResult:
        system = self._system_for_step(tau, near)
        near = devices.widened(near)
        guess = self._improved_guess(z, self._restored(system, guess), tau, near)
        error, best = self._ascend(system, z, guess, tau)
        if best.solved:
            return best
        guess = self._starting_point(z, guess)[1]
        inner = barrier.solve(self._path(system, z, tau, near, guess))
        second_error, second = self._ascend(system, z, inner.u, tau)
        if inner.solved and not second.solved:  # feasible, though not exactly at its bounds
            best = ProxResult(inner.v, inner.u, second.z)
        elif second.solved or second_error < error:
            best = second
        return best._replace(took_barrier=True)

    def _improved_guess(self, z: Tensor, guess: Tensor, tau: float, near: Tensor) -> Tensor:
        return guess

    def _should_give_up(self, wasted_factors: int, excess: Tensor, size: float) -> bool:
        """Newton's method is slow if more inequalities are violated than can be active at once."""
        if wasted_factors >= MAX_FACTORS:
            return True
        if len(excess) <= self.A.shape[1]:
            return False
        is_violated = (excess * self._row_scale).abs_() > self._accepted_error**0.5 * size
        hard = self.system.hard
        count = int((is_violated & (hard.lb < hard.ub)).count_nonzero())
        return count > max(_FEW_VIOLATED_ROWS, self.A.shape[1])

    def _path(self, system: System, z: Tensor, tau: float, near: Tensor, u: Tensor) -> barrier.Path:
        parts = pieces.split(system, self.geometry, z, tau, near)
        units = torch.cat([parts.quadratic[: len(z)], 1 / self._row_squares]).rsqrt_()
        return barrier.Path(system, self._given_system.normal, parts, units, u)

    def _projection_path(self, x: Tensor) -> barrier.Path:
        x = devices.widened(x)
        return self._path(self.system.hard, x, 0.0, x, torch.zeros_like(self.system.lb))

    def _jacobian(self, z: Tensor, v: Tensor, tau: float) -> Tensor:
        return self.geometry.slopes(z, v, tau)

    def _move(self, jacobian: Tensor, u: Tensor) -> Tensor:
        return jacobian * self.A.adjoint(u)

    def _gram(self, jacobian: Tensor) -> Tensor:
        return (self._dense_rows * jacobian) @ self._dense_rows.T

    def _factor(self, jacobian: Tensor, rows: Tensor, damping: float) -> Factor:
        if self._last_factor is not None:
            old_jacobian, old_rows, old_damping, factor = self._last_factor
            if damping == old_damping and rows.equal(old_rows) and jacobian.equal(old_jacobian):
                return factor
        deadline.check()
        factor = self._given_system.normal.factor(jacobian, self._row_squares * damping, rows)
        self._last_factor = jacobian, rows, damping, factor
        return factor


class OverlappingRows(EntrywiseNewton):
    """For rows that share columns. Each iteration needs a factorisation, so these save some."""

    def feasible_perturbation(self, x: Tensor, move: Tensor) -> Tensor | None:
        hard = self.system.hard
        start = devices.widened(x)
        way = devices.widened(move)
        found = faces.follow(hard, self._factor, 1 / self._row_scale, self.geometry, start, way)
        if found is None:
            nearest = self._ascend(hard, start + way, torch.zeros_like(hard.lb), 0.0)[1]
            found = nearest.v if nearest.solved and self._meets_rows(nearest.v) else found
        return None if found is None else devices.like(found, x)

    def _improved_guess(self, z: Tensor, guess: Tensor, tau: float, near: Tensor) -> Tensor:
        """Try the u at which the entries that are free at the near point stay free.

        At a vertex the equalities need all of them, and a long step's first guess loses many.
        """
        if not (tau and self.system.is_affine):
            return guess
        geometry = self.geometry
        b = self.system.lb
        free = self._jacobian(near, near, tau)
        if int(free.count_nonzero()) > _FREE_PER_ROW_NEAR_VERTEX * len(b):
            return guess
        z, u = self._starting_point(z, guess)
        v = geometry.prox(z, tau)
        if not (free > self._jacobian(z, v, tau)).any():
            return guess
        l1, l2, _, _, center = geometry.coefficients(near)
        descent = geometry.lowered(z - near) - tau * (l1 * (near - center).sign() + l2 * near)
        excess = self.A.apply(near.addcmul(free, descent)) - b
        step = self._factor(free, self._is_equality, LEAST_DAMPING).solve(excess)
        other = geometry.prox(geometry.descend(z, self.A.adjoint(step), 1.0), tau)
        before, after = (((self.A.apply(w) - b) * self._row_scale).norm() for w in (v, other))
        return u + step if after < before else guess
