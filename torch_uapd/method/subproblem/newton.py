"""Exact feasibility for ranges and entrywise prox terms, by Newton's method on the dual.

The v step under constraints is v(u) = prox(z − T Aᵀu) at the u that maximises a concave,
piecewise quadratic function whose gradient is A v(u) minus the bounds. From the last step's u,
one or two iterations usually find it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from ... import devices
from ...constraints.factors import Factor
from ...constraints.operators import Matrix
from ...constraints.system import System
from . import ascent, barrier, deadline, faces, pieces
from .geometry import Geometry
from .minimiser import Minimiser

_LEAST_DAMPING = 1e-13  # keeps the system regular when few entries are free
_ROUNDING = 1e-14  # the violation that ends the search, relative to ‖v‖
_GOOD_ENOUGH = 1e-10  # the violation that is accepted once progress has stopped
# Where the rows leave no interior, u grows from step to step. From here on it would round z away.
_RUNAWAY = 1e8
# The barrier method takes over after so many factorisations that did not cut the violation to
# this share of its least value, or when more rows are off than this and than there are columns.
_MAX_WASTED, _PROGRESS, _CROWD = 8, 0.7, 64
_MAX_ITERATIONS = 40
_VERTEX = 2  # A point is near a vertex if it has at most this many free entries to a row.
_KEPT = 0.3  # A probe that keeps less than this share of one entry's move tries the nearest point.


class Newton:
    """Solves the v step on the constrained entries, in float64. Its multipliers are u = τλ."""

    def __init__(self, system: System, geometry: Geometry) -> None:
        self._given, self._terms, wide = system, geometry.terms, system.consistent
        assert isinstance(wide.A, Matrix)
        self.A, self.system = wide.A, wide
        T = None if geometry.T is None else devices.widened(geometry.T[system.columns])
        self.geometry = Geometry(geometry.terms_on(system.spans), T)
        self._row_squares = 1 / wide.row_weights(geometry.T)
        self._row_scale = self._row_squares.rsqrt()
        self._plain_norms = wide.row_weights(None).rsqrt()
        self._rounding = max(_ROUNDING, torch.finfo(system.lb.dtype).eps / 4)
        self._good_enough = max(_GOOD_ENOUGH, system.eps)
        self._equality = wide.lb == wide.ub
        self._near = 1 - 8 * torch.finfo(system.lb.dtype).eps  # λ has been rounded.
        self._cached: tuple[Tensor, Tensor, float, Factor] | None = None

    def __call__(self, z: Tensor, guess: Tensor, tau: float, near: Tensor) -> Minimiser:
        """The guess of u, and a point near v, are where the search starts."""
        best = self._solve(devices.widened(z), devices.widened(guess), tau, near)
        if best.solved and not self._meets_rows(best.v):  # Large multipliers have rounded it off.
            v = self._in_plain_units._solve(best.v, torch.zeros_like(best.lam), 0.0, best.v).v
            best = best._replace(v=v, solved=self._meets_rows(v))
        u = self._given.dependencies.shortest(best.lam)
        v, u, moved = (devices.like(part, z) for part in (best.v, u, best.z))
        return Minimiser(v, u, moved, best.solved, best.took_barrier)

    @cached_property
    def _in_plain_units(self) -> Newton:
        return type(self)(self._given, Geometry(self._terms, None))

    def _for_step(self, guess: Tensor, tau: float) -> tuple[System, Tensor]:
        """Return the system with this step's penalties, and the guess snapped to them."""
        system = self.system.times(tau)
        return system, _snapped(system, guess, self._near)

    def _solve(self, z: Tensor, guess: Tensor, tau: float, near: Tensor) -> Minimiser:
        system, guess = self._for_step(guess, tau)
        near = devices.widened(near)
        if tau and system.is_affine and self.geometry.is_entrywise:
            guess = self._on_face(z, guess, tau, near)
        error, best = self._ascend(system, z, guess, tau)
        if best.solved:
            return best
        guess = self._moved(z, guess)[1]
        inner = barrier.solve(self._path(system, z, tau, near, guess))
        second_error, second = self._ascend(system, z, inner.u, tau)
        if inner.solved and not second.solved:  # feasible, though not exactly at its bounds
            best = Minimiser(inner.v, inner.u, second.z)
        elif second.solved or second_error < error:
            best = second
        return best._replace(took_barrier=True)

    def _on_face(self, z: Tensor, guess: Tensor, tau: float, near: Tensor) -> Tensor:
        """Return the u that keeps the free entries of a near point free, if it is a better guess.

        At a vertex the rows need every one of them, and a long step's first guess loses many.
        """
        geometry, b, free = self.geometry, self.system.lb, self._free(near, near, tau)
        if int(free.count_nonzero()) > _VERTEX * len(b):
            return guess
        z, u = self._moved(z, guess)
        v = geometry.prox(z, tau)
        if not (free > self._free(z, v, tau)).any():
            return guess
        l1, l2, _, _, center = geometry.coefficients(near)
        pull = geometry.lowered(z - near) - tau * (l1 * (near - center).sign() + l2 * near)
        excess = self.A.apply(near.addcmul(free, pull)) - b
        step = self._factor(free, self._equality, _LEAST_DAMPING).solve(excess)
        other = geometry.prox(geometry.descend(z, self.A.adjoint(step), 1.0), tau)
        before, after = (((self.A.apply(w) - b) * self._row_scale).norm() for w in (v, other))
        return u + step if after < before else guess

    def attempt(self, z: Tensor, guess: Tensor, tau: float) -> Minimiser | None:
        """Do what a call does, unless that would take the barrier method."""
        system, guess = self._for_step(devices.widened(guess), tau)
        found = self._ascend(system, devices.widened(z), guess, tau)[1]
        if not (found.solved and self._meets_rows(found.v)):
            return None
        v, u, moved = (devices.like(part, z) for part in (found.v, found.lam, found.z))
        return Minimiser(v, u, moved)

    def beside(self, x: Tensor, move: Tensor) -> Tensor | None:
        """Return a feasible point near x + move, if one is cheap to find. x is feasible."""
        hard, start, way = self.system.hard, devices.widened(x), devices.widened(move)
        found = faces.follow(hard, self._factor, 1 / self._row_scale, self.geometry, start, way)
        least = _KEPT * self.geometry.norm(way) / math.sqrt(len(way))
        if found is None or self.geometry.distance(found, start) < least:
            nearest = self._ascend(hard, start + way, torch.zeros_like(hard.lb), 0.0)[1]
            found = nearest.v if nearest.solved and self._meets_rows(nearest.v) else found
        return None if found is None else devices.like(found, x)

    def contradictions(self, z: Tensor) -> Iterator[Tensor]:
        """Yield multipliers that tend to a proof of infeasibility, if there is one."""
        for iterate in self._path_from(z):
            if iterate.solved or not math.isfinite(iterate.error):
                return
            yield devices.like(iterate.u, z)

    def interior(self, z: Tensor) -> Iterator[Tensor]:
        """Yield the feasible points of the central path. They keep off the bounds if any can."""
        for iterate in self._path_from(z):
            if self._meets_rows(v := iterate.v):
                yield devices.like(v, z)
            if iterate.is_spent or iterate.solved:
                return

    def _path(self, system: System, z: Tensor, tau: float, near: Tensor, u: Tensor) -> barrier.Path:
        parts = pieces.split(system, self.geometry, z, tau, near)
        units = torch.cat([parts.stiffness[: len(z)], 1 / self._row_squares]).rsqrt_()
        return barrier.Path(system, self._given.normal, parts, units, u)

    def _path_from(self, z: Tensor) -> barrier.Path:
        z = devices.widened(z)
        return self._path(self.system.hard, z, 0.0, z, torch.zeros_like(self.system.lb))

    def _meets_rows(self, v: Tensor) -> bool:
        """Whether each row holds in the user's units. The metric could hide a violation."""
        excess = self.system.violation(self.A.apply(v)).abs_()
        return bool((excess <= 10 * self._good_enough * float(v.norm()) * self._plain_norms).all())

    def _ascend(self, system: System, z: Tensor, u: Tensor, tau: float) -> tuple[float, Minimiser]:
        """Run Newton's method from u. Return the best point, and its violation."""
        geometry, (z, u) = self.geometry, self._moved(z, u)
        v = geometry.prox(z, tau)
        damping, least, best = _LEAST_DAMPING, math.inf, Minimiser(v, u, z, False)
        wasted = factors = 0
        for remaining in reversed(range(_MAX_ITERATIONS + 1)):
            Av = self.A.apply(v)
            excess = Av - system.pressed_bound(u, Av)
            error, size = float((excess * self._row_scale).norm()), geometry.norm(v)
            if error <= self._rounding * size:
                return error, Minimiser(v, u, z)
            is_idle, free = not error < _PROGRESS * least, self._free(z, v, tau)
            wasted += factors * is_idle
            if error < least:
                least, best = error, Minimiser(v, u, z, error <= self._enough(z, free, size))
            is_spent = not remaining or wasted >= _MAX_WASTED or self._is_crowded(excess, size)
            if is_spent or (is_idle and best.solved):
                break
            direction, factors = self._direction(system, free, u, excess, damping)
            rise = float(direction.dot(excess))
            if not rise > 0:
                damping *= 1e4
                continue
            t, z, v = self._search(z, v, tau, direction, rise)
            u = self._stepped(system, u, direction * t)
            # Levenberg and Marquardt's rule: a step cut to t needed 1/t times the damping.
            damping = min(1.0, max(_LEAST_DAMPING, damping / 30 if t > 0.5 else damping / t))
        return least, best

    def _is_crowded(self, excess: Tensor, size: float) -> bool:
        """Whether more inequalities are off than there are columns, so that most cannot be met."""
        if len(excess) <= self.A.shape[1]:
            return False
        is_off = (excess * self._row_scale).abs_() > self._good_enough**0.5 * size
        hard = self.system.hard
        return int((is_off & (hard.lb < hard.ub)).count_nonzero()) > max(_CROWD, self.A.shape[1])

    def _moved(self, z: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        """Return z moved by these multipliers, and those: none, if they have run away."""
        moved = self.geometry.descend(z, self.A.adjoint(u), 1.0)
        if self.geometry.norm(moved) > _RUNAWAY * self.geometry.norm(z) > 0:
            return z, torch.zeros_like(u)
        return moved, u

    def _enough(self, z: Tensor, free: Tensor, size: float) -> float:
        """Return the violation that will do. The free entries of v inherit the rounding of z."""
        return max(self._good_enough * size, _ROUNDING * self.geometry.norm(z * (free > 0)))

    @staticmethod
    def _stepped(system: System, u: Tensor, step: Tensor) -> Tensor:
        return _snapped(system, u + step, 1 - 1e-15)

    def blocked(self, moves: Tensor, z: Tensor, v: Tensor, lam: Tensor, tau: float) -> Tensor:
        """Return the Gram matrix of the parts of these moves that the active rows forbid."""
        rows = self._equality | (lam != 0)
        if self.system.penalty is not None:
            rows &= lam.abs() < self._near * self.system.penalty
        return self._factor(self._free(z, v, tau), rows, _LEAST_DAMPING).blocked(moves)

    def _free(self, z: Tensor, v: Tensor, tau: float) -> Tensor:
        """Return how fast each entry of v follows a force: zero at a bound or a kink."""
        return self.geometry.slopes(z, v, tau)

    def _move(self, free: Tensor, u: Tensor) -> Tensor:
        """Return how far back these multipliers move v, to first order."""
        return free * self.A.adjoint(u)

    def _limits(self, system: System, u: Tensor, excess: Tensor) -> tuple[Tensor, Tensor]:
        """Return the range of each multiplier in which its row presses on the same bound."""
        side = torch.where(u != 0, u, excess).sign()
        cap = torch.inf if system.penalty is None else system.penalty
        low = torch.where(self._equality | (side < 0), -cap, 0.0)
        high = torch.where(self._equality | (side > 0), cap, 0.0)
        if system.penalty is None:
            return low, high
        gives_way = (u.abs() >= cap) & (excess == 0)
        return u.where(gives_way, low), u.where(gives_way, high)

    def _direction(
        self, system: System, free: Tensor, u: Tensor, excess: Tensor, damping: float
    ) -> tuple[Tensor, int]:
        """Return a Newton step that keeps each multiplier within its limits, and its factors."""
        if system.is_affine:
            return self._factor(free, self._equality, damping).solve(excess), 1
        low, high = self._limits(system, u, excess)
        active, pinned, remaining = low < high, torch.zeros_like(u), excess
        for factors in range(1, _MAX_WASTED + 1):
            direction = self._factor(free, active, damping).solve(remaining).add_(pinned)
            goal = u + direction
            if not (crossing := ((goal < low) | (goal > high)) & active).any():
                return direction, factors
            active = active & ~crossing
            pinned = torch.where(crossing, goal.clamp_(low, high) - u, pinned)
            remaining = excess - self.A.apply(self._move(free, pinned))
        return (u + direction).clamp_(low, high) - u, _MAX_WASTED

    def _factor(self, free: Tensor, rows: Tensor, damping: float) -> Factor:
        if self._cached is not None:
            old_free, old_rows, old_damping, factor = self._cached
            if damping == old_damping and rows.equal(old_rows) and free.equal(old_free):
                return factor
        deadline.check()
        factor = self._given.normal.factor(free, self._row_squares * damping, rows)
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


def _snapped(system: System, u: Tensor, near: float) -> Tensor:
    """Give the full penalty to the multipliers that have this share of it, or more."""
    if system.penalty is None:
        return u
    return torch.where(u.abs() >= near * system.penalty, system.penalty.copysign(u), u)
