"""Projects onto linear constraints, together with a prox, by Newton's method on the dual.

The problem is the optimizer's proximal step (its v step), from a point z and with a step size τ:

    minimise τ·g(v) + ‖v − z‖²/2  subject to  lb ≤ A v ≤ ub,

where g is the prox terms, and ‖d‖² = Σ dᵢ²/Tᵢ for a diagonal metric T. Each row of A has a
multiplier in u: positive on its upper bound, negative on its lower bound, and zero between them.
A soft row may be violated at a penalty for each unit, so its multiplier is at most τ·penalty.

For given multipliers the minimiser is one prox, of a shifted z:

    v(u) = prox(z − T Aᵀu, τ).

The right u maximises the dual function, which is concave and piecewise smooth. Its gradient is

    excess(u) = A v(u) − b(u),

where b is each row's active bound: the value nearest to A v that its multiplier allows. The error
is the norm of the excess, with each row scaled to unit norm. It is zero only at the solution.

With J the derivative of the prox times T, an iteration

1. solves (A J Aᵀ + damping·diag(‖row‖²)) d = excess for the direction d, keeping each multiplier
   within its limits, so that it does not change sign or exceed its penalty;
2. searches along d for the dual's maximum, and moves u there;
3. lowers the damping after a long step, and raises it after a short one.

From the last v step's u, one or two iterations usually suffice. There are two tolerances: the
iterations aim at the rounding error, and accept a larger error once they stop making progress.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..common import devices, roundoff
from ..constraints.factors.base import LEAST_DAMPING, Factor
from ..constraints.operators import Matrix
from ..constraints.system import System
from . import ascent, pivoting
from .geometry import Geometry
from .projector import Projector, ProxResult

# The error that the iterations aim at, relative to ‖v‖. Sums in float64 do little better.
_TARGET_ERROR = 1e-14
# The error that counts as solved once progress has stopped, as it may on ill-conditioned rows.
ACCEPTED_ERROR = 1e-10
# One row may miss the target by this factor, relative to its own terms, which round separately.
_ONE_ROW_MARGIN = 16
# The final check is looser than the accepted error by this factor, as it uses another norm.
_FINAL_CHECK_MARGIN = 10
# An iteration makes progress if it cuts the least error so far to this fraction.
_PROGRESS_FRACTION = 0.7
# One direction may take this many factorisations, since the choice of free multipliers can cycle.
MAX_FACTORS = 8
# If the constraints have no interior, u grows from one v step to the next. It is reset once it
# shifts z by this multiple of ‖z‖, before z is lost to rounding.
_MAX_SHIFT = 1e8
# Damping hides at most this relative error in A. More than float32 needs would slow the search.
_MAX_DAMPED_ROUNDING = 2e-5
# A step to a multiplier's penalty can round to this fraction of it, in float64.
_PENALTY_AFTER_ROUNDING = 1 - 1e-15
# A step of more than this fraction of the direction shows that the damping was enough.
_LONG_STEP = 0.5
# The damping then falls by this factor, so that Newton's fast convergence soon returns.
_DAMPING_DECREASE = 30
# It rises by this factor if a nearly singular system gave a direction that does not ascend.
_DAMPING_INCREASE = 1e4


class _Iterate(NamedTuple):
    u: Tensor
    shifted: Tensor  # z − T Aᵀu
    v: Tensor
    values: Tensor  # A v
    excess: Tensor
    error: float
    size: float  # ‖v‖

    def result(self, solved: bool) -> ProxResult:
        return ProxResult(self.v, self.u, self.shifted, solved)


class _Direction(NamedTuple):
    step: Tensor  # d, the full change of u
    slope: float  # the dual's rate of increase along it
    factors: int  # the factorisations that finding it took


class _DampingLevel:
    """Levenberg and Marquardt's rule. `DualNewton._damping` turns the level into the damping."""

    def __init__(self, value: float) -> None:
        self.value = value
        self._was_set_to_least = False

    @property
    def can_be_set_to_least(self) -> bool:
        return self.value > LEAST_DAMPING and not self._was_set_to_least

    def set_to_least(self) -> None:
        self.value = LEAST_DAMPING
        self._was_set_to_least = True

    def update_after_step(self, t: float) -> None:
        """A step that was cut to a small fraction t needed about 1/t times the damping."""
        value = self.value / _DAMPING_DECREASE if t > _LONG_STEP else self.value / t
        self.value = min(1.0, max(LEAST_DAMPING, value))

    def update_after_no_ascent(self, damping: float) -> None:
        self.value = max(self.value, damping) * _DAMPING_INCREASE


class DualNewton(Projector):
    """Works in float64. A subclass supplies J, and the products and factorisations with it."""

    _max_iterations = 40
    _first_damping_level = LEAST_DAMPING

    def __init__(self, system: System, geometry: Geometry) -> None:
        self._given_system = system  # in the parameters' dtype
        self._given_terms = geometry.terms
        self.system = system.consistent  # in float64, with dependent equalities made to agree
        assert isinstance(self.system.A, Matrix)
        self.A = self.system.A
        T = None if geometry.T is None else devices.widened(geometry.T[system.columns])
        self.geometry = Geometry(geometry.terms_on(system.spans), T)  # on A's columns alone
        self._is_equality = self.system.lb == self.system.ub

        self._row_squares = 1 / self.system.row_weights(geometry.T)  # ‖row‖², in the metric
        self._row_scale = self._row_squares.rsqrt()  # 1/‖row‖
        self._euclidean_row_norms = self.system.row_weights(None).rsqrt()

        # The result is rounded to the parameters' dtype, so a coarse one loosens the tolerances.
        self._parameter_eps = torch.finfo(system.lb.dtype).eps
        self._target_error = max(_TARGET_ERROR, self._parameter_eps / 4)
        self._accepted_error = max(ACCEPTED_ERROR, system.eps)  # That is the precision of A.
        # A multiplier at its penalty may come back from that dtype as this fraction of it.
        self._penalty_after_storage = 1 - roundoff.worst(self._parameter_eps)

    def project(self, z: Tensor, guess: Tensor, tau: float, near: Tensor) -> ProxResult:
        found = self._solve(devices.widened(z), devices.widened(guess), tau, near)
        if found.solved and not self._meets_rows(found.v):
            found = self._projected_again(found)
        u = self._given_system.dependencies.shortest(found.lam)  # Dependent rows allow many u.
        v, u, shifted = (devices.like(part, z) for part in (found.v, u, found.z))
        return ProxResult(v, u, shifted, found.solved, found.took_barrier)

    def normal_gram(self, moves: Tensor, z: Tensor, v: Tensor, lam: Tensor, tau: float) -> Tensor:
        """Return the Gram matrix of the moves' parts normal to the active rows. `lam` is u/τ."""
        is_on_bound = self._is_equality | (lam != 0)
        if self.system.penalty is not None:
            is_on_bound &= lam.abs() < self._penalty_after_storage * self.system.penalty
        factor = self._factor(self._jacobian(z, v, tau), is_on_bound, LEAST_DAMPING)
        return factor.normal_gram(moves)

    # What a subclass must supply

    @abstractmethod
    def _jacobian(self, z: Tensor, v: Tensor, tau: float) -> Tensor:
        """Return J at v = prox(z, τ), in whatever form the next three methods take."""

    @abstractmethod
    def _move(self, jacobian: Tensor, u: Tensor) -> Tensor:
        """Return J Aᵀu. To first order, adding u to the multipliers subtracts this from v."""

    @abstractmethod
    def _gram(self, jacobian: Tensor) -> Tensor:
        """Return A J Aᵀ as a dense matrix."""

    @abstractmethod
    def _factor(self, jacobian: Tensor, rows: Tensor, damping: float) -> Factor:
        """Factor A J Aᵀ + damping·diag(‖row‖²), on the rows of this mask."""

    # What a subclass may replace

    def _solve(self, z: Tensor, guess: Tensor, tau: float, near: Tensor) -> ProxResult:
        """Solve the problem in float64. `near` is a point near v, such as the last one."""
        system = self._system_for_step(tau, near)
        _, found = self._ascend(system, z, self._restored(system, guess), tau)
        return found

    def _damping(self, level: float, error: float, z: Tensor) -> float:
        """Return the level, or more if some equalities are dependent.

        Rounding makes those slightly independent. Undamped, they would act as further constraints.
        """
        if not self._given_system.dependencies.exist:
            return level
        rounding = roundoff.accumulated(self._given_system.eps)
        return max(level, min(rounding, _MAX_DAMPED_ROUNDING) ** 2)

    def _should_give_up(self, wasted_factors: int, excess: Tensor, size: float) -> bool:
        """Whether to turn to the barrier method, after so many factorisations without progress."""
        return False

    def _acceptable_error(self, z: Tensor, jacobian: Tensor, size: float) -> float:
        """Return the error that counts as solved, for a diagonal J and ‖v‖ = size.

        Where J > 0, v inherits the rounding error of the shifted z, which may be far larger than v.
        """
        inherited = _TARGET_ERROR * self.geometry.norm(z * (jacobian > 0))
        return max(self._accepted_error * size, inherited)

    # The iterations

    def _ascend(self, system: System, z: Tensor, u: Tensor, tau: float) -> tuple[float, ProxResult]:
        """Run Newton's method from u. Return the least error, and the point that has it."""
        shifted, u = self._starting_point(z, u)
        now = self._evaluate(system, u, shifted, self.geometry.prox(shifted, tau))
        best = now.result(solved=False)
        least_error = math.inf
        level = _DampingLevel(self._first_damping_level)
        last_factors = 0
        wasted_factors = 0
        for iteration in range(self._max_iterations + 1):
            if self._has_reached_target(now):
                return now.error, now.result(solved=True)
            jacobian = self._jacobian(now.shifted, now.v, tau)
            has_progressed = now.error < _PROGRESS_FRACTION * least_error
            if not has_progressed:
                wasted_factors += last_factors
            if now.error < least_error:
                least_error = now.error
                acceptable = self._acceptable_error(now.shifted, jacobian, now.size)
                best = now.result(solved=now.error <= acceptable)

            if iteration == self._max_iterations:
                break
            if best.solved and not has_progressed:
                if not level.can_be_set_to_least:
                    break
                level.set_to_least()  # The damping alone may have stopped the progress.
            if self._should_give_up(wasted_factors, now.excess, now.size):
                break
            now, last_factors = self._advance(system, now, jacobian, level, tau)
        return least_error, best

    def _starting_point(self, z: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        """Return z − T Aᵀu and u, or z and zeros if u has grown too large."""
        shifted = self.geometry.descend(z, self.A.adjoint(u), 1.0)
        if self.geometry.norm(shifted) > _MAX_SHIFT * self.geometry.norm(z) > 0:
            return z, torch.zeros_like(u)
        return shifted, u

    def _evaluate(self, system: System, u: Tensor, shifted: Tensor, v: Tensor) -> _Iterate:
        values = self.A.apply(v)
        excess = values - system.active_bound(u, values)
        error = float((excess * self._row_scale).norm())
        return _Iterate(u, shifted, v, values, excess, error, self.geometry.norm(v))

    def _has_reached_target(self, now: _Iterate) -> bool:
        if not now.error <= self._target_error * now.size:
            return False
        if now.error <= ACCEPTED_ERROR * now.size:  # always so for float64 parameters
            return True
        # A coarser target could hide the violation of a row whose terms are far below ‖v‖.
        terms = self.A.row_squares(now.v.square()).sqrt_()
        beyond_rounding = now.excess.abs().sub_(terms, alpha=_ONE_ROW_MARGIN * self._target_error)
        return float(beyond_rounding.mul_(self._row_scale).max()) <= ACCEPTED_ERROR * now.size

    def _advance(
        self, system: System, now: _Iterate, jacobian: Tensor, level: _DampingLevel, tau: float
    ) -> tuple[_Iterate, int]:
        """Take one iteration and update the level. Return the iterate and the factorisations."""
        damping = self._damping(level.value, now.error, now.shifted)
        direction = self._direction(system, now, jacobian, damping)
        if not direction.slope > 0:
            level.update_after_no_ascent(damping)
            return now, 1  # More damping soon gives an ascent, so count little towards giving up.
        t, shifted, v = self._line_search(now, direction, tau)
        level.update_after_step(t)
        u = self._stepped(system, now.u, direction.step * t)
        return self._evaluate(system, u, shifted, v), direction.factors

    def _line_search(
        self, now: _Iterate, direction: _Direction, tau: float
    ) -> tuple[float, Tensor, Tensor]:
        """Return a t ≤ 1 near the dual's maximum on u + t·d, with the shifted z and v there."""
        shift = self.A.adjoint(direction.step)

        def slope_at(t: float) -> tuple[float, tuple[Tensor, Tensor]]:
            shifted = self.geometry.descend(now.shifted, shift, t)
            v = self.geometry.prox(shifted, tau)
            return direction.slope + float(shift.dot(v - now.v)), (shifted, v)

        t, (shifted, v) = ascent.search(slope_at, direction.slope)
        return t, shifted, v

    @staticmethod
    def _stepped(system: System, u: Tensor, step: Tensor) -> Tensor:
        return _rounded_to_penalty(system, u + step, _PENALTY_AFTER_ROUNDING)

    # The direction

    def _direction(
        self, system: System, now: _Iterate, jacobian: Tensor, damping: float
    ) -> _Direction:
        if not system.is_affine:
            return self._direction_within_limits(system, now, jacobian, damping)
        # All rows are hard equalities, whose multipliers have no limits.
        step = self._factor(jacobian, self._is_equality, damping).solve(now.excess)
        return _Direction(step, float(step.dot(now.excess)), 1)

    def _direction_within_limits(
        self, system: System, now: _Iterate, jacobian: Tensor, damping: float
    ) -> _Direction:
        """Solve for the free multipliers, fix those that cross a limit at it, and solve again.

        That changes many at once, but can cycle. So if the first solve crosses a limit and A is
        small, pivoting takes over, which changes one at a time.
        """
        low, high = self._limits(system, now.u, now.excess)
        is_free = low < high
        fixed_step = torch.zeros_like(now.u)  # takes the fixed multipliers to their limits
        right_side = now.excess
        for factors in range(1, MAX_FACTORS + 1):
            step = self._factor(jacobian, is_free, damping).solve(right_side).add_(fixed_step)
            goal = now.u + step
            crosses = ((goal < low) | (goal > high)) & is_free
            switches = crosses
            if factors > 1:  # Free a fixed multiplier whose row would now pull it back.
                switches = crosses | (self._excess_after(now, jacobian, step) * fixed_step < 0)
            if not switches.any():
                return _Direction(step, float(step.dot(now.excess)), factors)
            if pivoting.is_affordable(*self.A.shape):
                return self._direction_by_pivoting(system, now, jacobian, damping)
            is_free = is_free ^ switches
            fixed_step = torch.where(crosses, goal.clamp_(low, high) - now.u, fixed_step * ~is_free)
            right_side = self._excess_after(now, jacobian, fixed_step)
        step = (now.u + step).clamp_(low, high) - now.u  # It has not settled, so clip the last one.
        return _Direction(step, float(step.dot(now.excess)), MAX_FACTORS)

    def _direction_by_pivoting(
        self, system: System, now: _Iterate, jacobian: Tensor, damping: float
    ) -> _Direction:
        """Maximise the dual's quadratic model exactly, on the CPU. Here signs may change."""
        damped = self._gram(jacobian)
        damped.diagonal().add_(self._row_squares, alpha=damping)
        tensors = damped, now.values, now.u, self._row_scale
        gram, values, u, row_scale = (tensor.numpy(force=True) for tensor in tensors)
        negligible = _TARGET_ERROR * float(abs(values * row_scale).max())
        step = pivoting.maximise(gram, values, u, system.arrays, 1 / row_scale, negligible)
        slope = pivoting.first_order_gain(values, u, step, system.arrays)
        return _Direction(devices.from_host(step, now.u), slope, 1)  # the solve that crossed

    def _limits(self, system: System, u: Tensor, excess: Tensor) -> tuple[Tensor, Tensor]:
        """Return the range of each multiplier in this iteration.

        An inequality's keeps its sign. If it is zero it takes the sign of the excess, or stays zero
        if there is none. A violated soft row that already pays its full penalty keeps paying it.
        """
        side = torch.where(u != 0, u, excess).sign()
        cap = torch.inf if system.penalty is None else system.penalty
        low = torch.where(self._is_equality | (side < 0), -cap, 0.0)
        high = torch.where(self._is_equality | (side > 0), cap, 0.0)
        if system.penalty is None:
            return low, high
        pays_penalty = (u.abs() >= cap) & (excess == 0)
        return u.where(pays_penalty, low), u.where(pays_penalty, high)

    def _excess_after(self, now: _Iterate, jacobian: Tensor, step: Tensor) -> Tensor:
        """Return excess − A J Aᵀ step: the excess after this change of u, to first order."""
        return now.excess - self.A.apply(self._move(jacobian, step))

    @cached_property
    def _dense_rows(self) -> Tensor:
        """A as a dense matrix, for the subclasses' products."""
        return devices.like(self.A.entries.to_dense(), self.system.lb)

    # Before and after the iterations

    def _system_for_step(self, tau: float, near: Tensor) -> System:
        """Return the rows with their penalties times τ.

        Below float64, rounded inequalities may conflict by more than the target error. So they
        are also widened, by their rounding error at the point `near`.
        """
        system = self.system
        if self._parameter_eps > _TARGET_ERROR:
            system = system.relaxed(devices.widened(near), self._parameter_eps)
        return system.times(tau)

    def _restored(self, system: System, guess: Tensor) -> Tensor:
        """Return the guess of u, with the exact penalties where storing it has rounded them."""
        return _rounded_to_penalty(system, guess, self._penalty_after_storage)

    def _meets_rows(self, v: Tensor) -> bool:
        """Whether each hard row holds in the Euclidean norm. The metric could hide a violation."""
        violation = self.system.violation(self.A.apply(v)).abs_()
        tolerance = _FINAL_CHECK_MARGIN * self._accepted_error * v.norm()
        return bool((violation <= tolerance * self._euclidean_row_norms).all())

    def _projected_again(self, found: ProxResult) -> ProxResult:
        """Remove the error that large multipliers leave in v: project v, with τ = 0 and T = 1."""
        zeros = torch.zeros_like(found.lam)
        v = self._without_metric._solve(found.v, zeros, 0.0, found.v).v
        return found._replace(v=v, solved=self._meets_rows(v))

    @cached_property
    def _without_metric(self) -> DualNewton:
        return type(self)(self._given_system, Geometry(self._given_terms, None))


def _rounded_to_penalty(system: System, u: Tensor, fraction: float) -> Tensor:
    """Give exactly the penalty to the multipliers that have at least this fraction of it."""
    if system.penalty is None:
        return u
    return torch.where(u.abs() >= fraction * system.penalty, system.penalty.copysign(u), u)
