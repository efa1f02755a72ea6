"""The exact v step for ranges and prox terms, by Newton's method on the dual.

The step is v(u) = prox(z − T Aᵀu), at the u that maximises a concave function whose gradient is
A v(u) minus the bounds. From the last step's u, one or two iterations usually find it.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from functools import cached_property

import torch
from torch import Tensor

from ..common import devices, roundoff
from ..constraints.factors.base import LEAST_DAMPING, Factor
from ..constraints.operators import Matrix
from ..constraints.system import System
from . import ascent, pivoting
from .geometry import Geometry
from .projector import Projector, ProxResult

_ROUNDING = 1e-14  # the violation that ends the search, relative to ‖v‖
_ROW_ROUNDINGS = 16  # A single row may be off by this multiple, relative to its own terms.
GOOD_ENOUGH = 1e-10  # the violation that is accepted once progress has stopped
# If the constraints have no interior, u grows from step to step. It is reset once it shifts z by
# this multiple of ‖z‖, before z is lost to rounding.
_RUNAWAY = 1e8
_MOST_ROUNDING = 2e-5  # Above what float32 needs, damping would slow the search down.
_PROGRESS = 0.7  # An iteration makes progress if it cuts the least violation to this fraction.
MAX_FACTORS = 8  # for one Newton direction, or without progress


class DualNewton(Projector):
    """Works in float64. A subclass supplies the derivative of the prox, and factors with it."""

    _max_iterations = 40
    _first_damping = LEAST_DAMPING

    def __init__(self, system: System, geometry: Geometry) -> None:
        self._given = system
        self._terms = geometry.terms
        wide = system.consistent
        assert isinstance(wide.A, Matrix)
        self.A = wide.A
        self.system = wide
        T = None if geometry.T is None else devices.widened(geometry.T[system.columns])
        self.geometry = Geometry(geometry.terms_on(system.spans), T)
        self._row_squares = 1 / wide.row_weights(geometry.T)
        self._row_scale = self._row_squares.rsqrt()
        self._plain_norms = wide.row_weights(None).rsqrt()
        self._rounding = max(_ROUNDING, torch.finfo(system.lb.dtype).eps / 4)
        self._good_enough = max(GOOD_ENOUGH, system.eps)
        self._equality = wide.lb == wide.ub
        # A rounded multiplier with this fraction of its row's penalty counts as the full penalty.
        self._almost_one = 1 - 8 * torch.finfo(system.lb.dtype).eps

    def project(self, z: Tensor, guess: Tensor, tau: float, near: Tensor) -> ProxResult:
        best = self._solve(devices.widened(z), devices.widened(guess), tau, near)
        # Large multipliers leave a rounding error in v. Project once more, with no metric.
        if best.solved and not self._meets_rows(best.v):
            v = self._unscaled._solve(best.v, torch.zeros_like(best.lam), 0.0, best.v).v
            best = best._replace(v=v, solved=self._meets_rows(v))
        u = self._given.dependencies.shortest(best.lam)
        v, u, shifted = (devices.like(part, z) for part in (best.v, u, best.z))
        return ProxResult(v, u, shifted, best.solved, best.took_barrier)

    def normal_gram(self, moves: Tensor, z: Tensor, v: Tensor, lam: Tensor, tau: float) -> Tensor:
        rows = self._equality | (lam != 0)
        if self.system.penalty is not None:
            rows &= lam.abs() < self._almost_one * self.system.penalty
        return self._factor(self._jacobian(z, v, tau), rows, LEAST_DAMPING).normal_gram(moves)

    @abstractmethod
    def _jacobian(self, z: Tensor, v: Tensor, tau: float) -> Tensor:
        """Return J, the derivative of v by its gradient, in the form that the next two take."""

    @abstractmethod
    def _move(self, jacobian: Tensor, u: Tensor) -> Tensor:
        """Return J Aᵀu: how far back these multipliers move v, to first order."""

    @abstractmethod
    def _gram(self, jacobian: Tensor) -> Tensor:
        """Return A J Aᵀ as a dense matrix."""

    @abstractmethod
    def _factor(self, jacobian: Tensor, rows: Tensor, damping: float) -> Factor:
        """Factor A J Aᵀ on the rows of this mask, plus `damping` times their squared norms."""

    def _solve(self, z: Tensor, guess: Tensor, tau: float, near: Tensor) -> ProxResult:
        system, guess = self._for_step(guess, tau, near)
        return self._ascend(system, z, guess, tau)[1]

    def _damping(self, level: float, error: float, z: Tensor) -> float:
        # Rounding makes dependent equalities slightly independent. Damp those directions out, or
        # they would act as further constraints.
        rounding = roundoff.accumulated(self._given.eps) if self._given.dependencies.exist else 0.0
        return max(level, min(rounding, _MOST_ROUNDING) ** 2)

    def _should_give_up(self, wasted_factors: int, excess: Tensor, size: float) -> bool:
        """Whether to stop early, for a subclass that has another method to turn to."""
        return False

    def _ascend(self, system: System, z: Tensor, u: Tensor, tau: float) -> tuple[float, ProxResult]:
        """Run Newton's method from u. Return the least violation, and the point that has it."""
        geometry = self.geometry
        (z, u) = self._shifted(z, u)
        v = geometry.prox(z, tau)
        level = self._first_damping
        least = math.inf
        best = ProxResult(v, u, z, False)
        wasted = 0
        factors = 0
        has_retried = False
        for remaining in reversed(range(self._max_iterations + 1)):
            Av = self.A.apply(v)
            excess = Av - system.active_bound(u, Av)
            error = float((excess * self._row_scale).norm())
            size = geometry.norm(v)
            if self._is_within_rounding(excess, error, v, size):
                return error, ProxResult(v, u, z)
            is_stuck = not error < _PROGRESS * least
            jacobian = self._jacobian(z, v, tau)
            wasted += factors * is_stuck
            if error < least:
                is_solved = error <= self._acceptable_error(z, jacobian, size)
                least = error
                best = ProxResult(v, u, z, is_solved)
            is_over = not remaining or (is_stuck and best.solved)
            # Before accepting a larger violation, see whether only the damping has kept it.
            if is_over and remaining and level > LEAST_DAMPING and not has_retried:
                is_over = False
                level = LEAST_DAMPING
                has_retried = True
            if is_over or self._should_give_up(wasted, excess, size):
                break
            damping = self._damping(level, error, z)
            direction, slope, factors = self._direction(system, jacobian, u, Av, excess, damping)
            if not slope > 0:  # More damping soon gives an ascent, so this is no reason to give up.
                level = max(level, damping) * 1e4
                factors = 1
                continue
            t, z, v = self._search(z, v, tau, direction, slope)
            u = self._stepped(system, u, direction * t)
            # Levenberg and Marquardt's rule: a step cut to t needed 1/t times the damping.
            level = min(1.0, max(LEAST_DAMPING, level / 30 if t > 0.5 else level / t))
        return least, best

    def _is_within_rounding(self, excess: Tensor, error: float, v: Tensor, size: float) -> bool:
        """Whether the rows hold together, and each to its own terms, which may be far smaller."""
        if not GOOD_ENOUGH * size < error <= self._rounding * size:
            return error <= self._rounding * size
        terms = self.A.row_squares(v.square()).sqrt_()
        beyond = excess.abs().sub_(terms, alpha=_ROW_ROUNDINGS * self._rounding)
        return float(beyond.mul_(self._row_scale).max()) <= GOOD_ENOUGH * size

    def _direction(
        self,
        system: System,
        jacobian: Tensor,
        u: Tensor,
        Av: Tensor,
        excess: Tensor,
        damping: float,
    ) -> tuple[Tensor, float, int]:
        """Return a Newton step for u, the dual's slope along it, and the factorisations it took.

        If the step takes multipliers past their limits, the model is solved exactly for a few rows.
        For many, those multipliers are fixed at their limits and the step is found again.
        """
        if system.is_affine:
            direction = self._factor(jacobian, self._equality, damping).solve(excess)
            return direction, float(direction.dot(excess)), 1
        low, high = self._limits(system, u, excess)
        active = low < high
        pinned = torch.zeros_like(u)
        remaining = excess
        for factors in range(1, MAX_FACTORS + 1):
            direction = self._factor(jacobian, active, damping).solve(remaining).add_(pinned)
            goal = u + direction
            changes = crossing = ((goal < low) | (goal > high)) & active
            if factors > 1:  # Free the fixed multipliers that the model would now move inwards.
                left = excess - self.A.apply(self._move(jacobian, direction))
                changes = crossing | (left * pinned < 0)
            if not changes.any():
                return direction, float(direction.dot(excess)), factors
            if pivoting.is_affordable(*self.A.shape):
                return *self._by_pivoting(system, jacobian, u, Av, damping), factors
            active = active ^ changes
            pinned = torch.where(crossing, goal.clamp_(low, high) - u, pinned * ~active)
            remaining = excess - self.A.apply(self._move(jacobian, pinned))
        direction = (u + direction).clamp_(low, high) - u
        return direction, float(direction.dot(excess)), MAX_FACTORS

    def _by_pivoting(
        self, system: System, jacobian: Tensor, u: Tensor, Av: Tensor, damping: float
    ) -> tuple[Tensor, float]:
        gram = self._gram(jacobian)
        gram.diagonal().add_(self._row_squares, alpha=damping)
        arrays = (part.numpy(force=True) for part in (gram, Av, u, self._row_scale))
        G, values, start, scale = arrays
        negligible = _ROUNDING * float(abs(values * scale).max())
        step = pivoting.maximise(G, values, start, system.arrays, 1 / scale, negligible)
        slope = pivoting.first_order_gain(values, start, step, system.arrays)
        return devices.from_host(step, u), slope

    def _limits(self, system: System, u: Tensor, excess: Tensor) -> tuple[Tensor, Tensor]:
        """Return the range of each multiplier within which its row's active bound is the same."""
        side = torch.where(u != 0, u, excess).sign()
        cap = torch.inf if system.penalty is None else system.penalty
        low = torch.where(self._equality | (side < 0), -cap, 0.0)
        high = torch.where(self._equality | (side > 0), cap, 0.0)
        if system.penalty is None:
            return low, high
        is_violated = (u.abs() >= cap) & (excess == 0)  # a soft row that pays its penalty
        return u.where(is_violated, low), u.where(is_violated, high)

    def _search(
        self, z: Tensor, v: Tensor, tau: float, direction: Tensor, slope: float
    ) -> tuple[float, Tensor, Tensor]:
        """Return t ≤ 1 near the dual's maximum along the direction, with z and v there."""
        shift = self.A.adjoint(direction)

        def at(t: float) -> tuple[float, tuple[Tensor, Tensor]]:
            z_t = self.geometry.descend(z, shift, t)
            v_t = self.geometry.prox(z_t, tau)
            return slope + float(shift.dot(v_t - v)), (z_t, v_t)

        t, (z, v) = ascent.search(at, slope)
        return t, z, v

    @cached_property
    def _dense_rows(self) -> Tensor:
        return devices.like(self.A.entries.to_dense(), self.system.lb)

    @cached_property
    def _unscaled(self) -> DualNewton:
        return type(self)(self._given, Geometry(self._terms, None))

    def _for_step(self, guess: Tensor, tau: float, near: Tensor) -> tuple[System, Tensor]:
        """Return the system with this step's penalties, and the guess snapped to them."""
        system = self.system
        eps = torch.finfo(self._given.lb.dtype).eps
        # In float64 the search's own tolerance covers the rounding of the rows.
        if eps > _ROUNDING:
            system = system.relaxed(devices.widened(near), eps)
        system = system.times(tau)
        return system, _snapped(system, guess, self._almost_one)

    def _meets_rows(self, v: Tensor) -> bool:
        """Whether each row holds in the user's units. The metric could hide a violation."""
        excess = self.system.violation(self.A.apply(v)).abs_()
        return bool((excess <= 10 * self._good_enough * v.norm() * self._plain_norms).all())

    def _shifted(self, z: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        """Return z − T Aᵀu and u, or z and zeros if u has grown too large."""
        shifted = self.geometry.descend(z, self.A.adjoint(u), 1.0)
        if self.geometry.norm(shifted) > _RUNAWAY * self.geometry.norm(z) > 0:
            return z, torch.zeros_like(u)
        return shifted, u

    def _acceptable_error(self, z: Tensor, jacobian: Tensor, size: float) -> float:
        """Return the violation that counts as solved. Free entries inherit the rounding of z."""
        return max(self._good_enough * size, _ROUNDING * self.geometry.norm(z * (jacobian > 0)))

    @staticmethod
    def _stepped(system: System, u: Tensor, step: Tensor) -> Tensor:
        return _snapped(system, u + step, 1 - 1e-15)


def _snapped(system: System, u: Tensor, fraction: float) -> Tensor:
    """Give the full penalty to the multipliers that have at least this fraction of it."""
    if system.penalty is None:
        return u
    return torch.where(u.abs() >= fraction * system.penalty, system.penalty.copysign(u), u)
