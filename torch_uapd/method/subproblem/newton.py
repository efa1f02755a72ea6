"""Exact feasibility for ranges and entrywise prox terms, by Newton's method on the dual.

The v step under constraints is v(u) = prox(z − T Aᵀu) at the u that maximises a concave,
piecewise quadratic function whose gradient is A v(u) minus the bounds. From the last step's u,
one or two iterations usually find it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from ... import devices
from ...constraints.operators import Matrix
from ...constraints.system import System
from . import ascent, barrier
from .geometry import Geometry
from .minimiser import Minimiser

_LEAST_DAMPING = 1e-13  # keeps the system regular when few entries are free
_ROUNDING = 1e-14  # the violation that ends the search, relative to ‖v‖
_GOOD_ENOUGH = 1e-10  # the violation that is accepted once progress has stopped
# Where the rows leave no interior, u grows from step to step. From here on it would round z away.
_RUNAWAY = 1e8
_MAX_ITERATIONS = 12  # about half of what the barrier method would cost
_MAX_IDLE = 6  # iterations in a row that fail to halve the violation


class Newton:
    """Solves the v step on the constrained entries, in float64. Its multipliers are u = τλ."""

    def __init__(self, system: System, geometry: Geometry) -> None:
        self._given, self._terms, wide = system, geometry.terms, system.double
        assert isinstance(wide.A, Matrix)
        self.A = wide.A
        # Rounding makes dependent equalities disagree, and u would drift for ever to mend that.
        gap = wide.unreachable()
        self.system = replace(wide, lb=wide.lb - gap, ub=wide.ub - gap)
        self._dependencies = wide.dependencies
        T = None if geometry.T is None else devices.widened(geometry.T[system.columns])
        self.geometry = Geometry(geometry.terms_on(system.spans), T)
        self._T = wide.lb.new_ones(1, self.A.shape[1]) if T is None else T[None]
        self._row_squares = 1 / wide.row_weights(geometry.T)
        self._row_scale = self._row_squares.rsqrt()
        self._plain_norms = wide.row_weights(None).rsqrt()
        self._rounding = max(_ROUNDING, torch.finfo(system.lb.dtype).eps / 4)
        self._good_enough = max(_GOOD_ENOUGH, system.eps)
        self._equality = wide.lb == wide.ub
        self._cached: tuple[Tensor, Tensor, float, Tensor] | None = None

    def __call__(self, z: Tensor, guess: Tensor, tau: float) -> Minimiser:
        best = self._solve(devices.widened(z), devices.widened(guess), tau)
        if best.solved and not self._meets_rows(best.v):  # Large multipliers have rounded it off.
            v = self._in_plain_units._solve(best.v, torch.zeros_like(best.lam), 0.0).v
            best = best._replace(v=v, solved=self._meets_rows(v))
        left, right = self._dependencies
        u = best.lam
        if len(right):
            u = torch.where(self._equality, u - (u @ left) @ right, u)
        v, u, moved = (devices.like(part, z) for part in (best.v, u, best.z))
        return Minimiser(v, u, moved, best.solved, best.took_barrier)

    @cached_property
    def _in_plain_units(self) -> Newton:
        return Newton(self._given, Geometry(self._terms, None))

    def _solve(self, z: Tensor, guess: Tensor, tau: float) -> Minimiser:
        error, best = self._ascend(z, guess, tau)
        if best.solved:
            return best
        inner = barrier.solve(self.system, self.geometry, self._row_scale, z, tau)
        second_error, second = self._ascend(z, inner.u, tau)
        if inner.solved and not second.solved:  # feasible, though not exactly at its bounds
            best = Minimiser(inner.v, inner.u, second.z)
        elif second.solved or second_error < error:
            best = second
        return best._replace(took_barrier=True)

    def contradictions(self, z: Tensor) -> Iterator[Tensor]:
        """Yield multipliers that tend to a proof of infeasibility, if there is one."""
        for iterate in self._path(z):
            if iterate.solved or not math.isfinite(iterate.error):
                return
            yield devices.like(iterate.u, z)

    def interior(self, z: Tensor) -> Iterator[Tensor]:
        """Yield the feasible points of the central path. They keep off the bounds if any can."""
        for iterate in self._path(z):
            if self._meets_rows(iterate.v):
                yield devices.like(iterate.v, z)
            if iterate.is_spent or iterate.solved:
                return

    def _path(self, z: Tensor) -> Iterator[barrier.Iterate]:
        return barrier.path(self.system, self.geometry, self._row_scale, devices.widened(z), 0.0)

    def _meets_rows(self, v: Tensor) -> bool:
        """Whether each row holds in the user's units. The metric could hide a violation."""
        excess = self.system.violation(self.A.apply(v)).abs_()
        return bool((excess <= 10 * self._good_enough * float(v.norm()) * self._plain_norms).all())

    def _ascend(self, z: Tensor, u: Tensor, tau: float) -> tuple[float, Minimiser]:
        """Run Newton's method from u. Return the best point, and its violation."""
        geometry = self.geometry
        moved = geometry.descend(z, self.A.adjoint(u), 1.0)
        if geometry.norm(moved) > _RUNAWAY * geometry.norm(z) > 0:
            moved, u = z, torch.zeros_like(u)
        z = moved
        v = geometry.prox(z, tau)
        damping, least, best = _LEAST_DAMPING, math.inf, Minimiser(v, u, z, False)
        idle = 0
        for remaining in reversed(range(_MAX_ITERATIONS + 1)):
            Av = self.A.apply(v)
            excess = Av - self.system.pressed_bound(u, Av)
            error, size = float((excess * self._row_scale).norm()), geometry.norm(v)
            if error <= self._rounding * size:
                return error, Minimiser(v, u, z)
            idle = 0 if error < least / 2 else idle + 1
            if error < least:
                enough = max(self._good_enough * size, _ROUNDING * geometry.norm(z))
                least, best = error, Minimiser(v, u, z, error <= enough)
            if not remaining or idle >= (1 if best.solved else _MAX_IDLE):
                break
            direction = self._direction(self._free(z, v, tau), u, excess, damping)
            rise = float(direction.dot(excess))
            if not rise > 0:
                damping *= 1e4
                continue
            t, z, v = self._search(z, v, tau, direction, rise)
            u = torch.add(u, direction, alpha=t)
            # Levenberg and Marquardt's rule: a step cut to t needed 1/t times the damping.
            damping = min(1.0, max(_LEAST_DAMPING, damping / 30 if t > 0.5 else damping / t))
        return least, best

    def blocked(self, moves: Tensor, z: Tensor, v: Tensor, u: Tensor, tau: float) -> Tensor:
        """Return the Gram matrix of the parts of these moves that the active rows forbid."""
        rows = (self._equality | (u != 0)).nonzero()[:, 0]
        factor = self._factor(self._free(z, v, tau), rows, _LEAST_DAMPING)
        parts = torch.linalg.solve_triangular(factor, self.A.apply(moves.T)[rows], upper=False)
        return parts.T @ parts

    def _free(self, z: Tensor, v: Tensor, tau: float) -> Tensor:
        """Return how fast each entry of v follows a force: zero at a bound or a kink."""
        return self.geometry.derivative(z, v, tau, self._T)[0]

    def _direction(self, free: Tensor, u: Tensor, excess: Tensor, damping: float) -> Tensor:
        """Return a Newton step that leaves each inequality's multiplier on its side of zero."""
        side = torch.where(u != 0, u, excess).sign()
        active = self._equality | (side != 0)
        direction, remaining = torch.zeros_like(u), excess
        while True:
            rows = active.nonzero()[:, 0]
            factor = self._factor(free, rows, damping)
            direction[rows] = torch.cholesky_solve(remaining[rows, None], factor)[:, 0]
            if self.system.only_equalities:
                return direction
            crossing = ((u + direction) * side < 0) & ~self._equality
            if not crossing.any():
                return direction
            active &= ~crossing
            direction = torch.where(active, 0.0, -u)
            remaining = excess - self.A.apply(free * self.A.adjoint(direction))

    def _factor(self, free: Tensor, rows: Tensor, damping: float) -> Tensor:
        if self._cached is not None:
            old_free, old_rows, old_damping, factor = self._cached
            if damping == old_damping and rows.equal(old_rows) and free.equal(old_free):
                return factor
        factor = barrier.cholesky(self.A.gram(free, rows), self._row_squares[rows], damping)
        self._cached = free, rows, damping, factor
        return factor

    def _search(
        self, z: Tensor, v: Tensor, tau: float, direction: Tensor, rise: float
    ) -> tuple[float, Tensor, Tensor]:
        """Return t ≤ 1 near the dual's maximum along the direction, with z and v there."""
        force = self.A.adjoint(direction)

        def at(t: float) -> tuple[float, tuple[Tensor, Tensor]]:
            z_t = self.geometry.descend(z, force, t)
            v_t = self.geometry.prox(z_t, tau)
            return rise + float(force.dot(v_t - v)), (z_t, v_t)

        t, (z, v) = ascent.search(at, rise)
        return t, z, v
