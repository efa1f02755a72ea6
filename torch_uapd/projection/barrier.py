"""An interior-point method for the v step, for when Newton's method on the dual fails.

On a degenerate problem Newton's method changes only a few active bounds in each iteration.
Mehrotra's predictor-corrector method approaches all of them at once, with the same kind of linear
system.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..common import deadline
from ..constraints.factors import Normal
from ..constraints.factors.base import LEAST_DAMPING
from ..constraints.system import System
from .pieces import Pieces

_MAX_ITERATIONS = 70
_ACCURACY, _GOOD_ENOUGH = 1e-13, 1e-9  # relative to ‖v‖
_FLOOR = 1e-11  # Below this error, a later iterate is better: it shows the active bounds clearly.
_TO_BOUNDARY = 0.995
# The start lies inside the bounds by the first multiple of its error, which counts as at least the
# second fraction of x. No product gap·z exceeds the third multiple of the others.
_ROOM, _LEAST_ROOM, _OFF_CENTRE = 3, 1e-3, 100
_LARGER = 1e4  # the factor for the first multipliers of a second attempt


class Path:
    """Follows the central path. If the constraints conflict, u tends to a Farkas certificate.

    A gap is the distance to a finite bound, and z is the multiplier of that bound.
    """

    def __init__(
        self, system: System, normal: Normal, pieces: Pieces, units: Tensor, u: Tensor
    ) -> None:
        """`units` has a move of unit norm for each slot of `Pieces`, and u is a first guess."""
        self._system = system
        self._normal = normal
        self._units = units
        self._n = system.A.shape[1]
        is_fixed = pieces.lb == pieces.ub
        self._fixed = torch.zeros_like(units).index_add_(
            0, pieces.slots, pieces.lb.where(is_fixed, 0)
        )
        self._pieces = pieces = pieces.where(~is_fixed)
        self._unit = units[pieces.slots]
        lower, upper = (bound.isfinite().nonzero()[:, 0] for bound in (pieces.lb, pieces.ub))
        self._owners = torch.cat([lower, upper])
        self._bounds = torch.cat([pieces.lb[lower], pieces.ub[upper]])
        self._sides = torch.cat([units.new_ones(len(lower)), -units.new_ones(len(upper))])
        self._gap_unit = self._unit[self._owners]
        self._start(u)

    def __iter__(self) -> Iterator[Path]:
        for _ in range(_MAX_ITERATIONS):
            self._measure()
            yield self
            self._advance()

    def with_larger_multipliers(self) -> Path:
        """Return a copy of a path that has not begun."""
        other = copy.copy(self)
        other._z = self._z * _LARGER
        return other

    @property
    def v(self) -> Tensor:
        inside = self._w.clamp(self._pieces.lb, self._pieces.ub)
        return self._fixed.index_add(0, self._pieces.slots, inside)[: self._n]

    @property
    def u(self) -> Tensor:
        """The multipliers: zero on a row within its bounds, and the full penalty beyond them."""
        pieces = self._pieces
        system = self._system
        u = self._u
        is_loose = self._per_piece(self.is_active.to(u)) == 0
        inside = self._per_slot((is_loose & (pieces.linear == 0)).to(u))[self._n :]
        beyond = self._per_slot(is_loose * -pieces.linear)[self._n :]
        return system.admissible(torch.where(beyond != 0, beyond, u * (inside == 0)))

    @property
    def is_active(self) -> Tensor:
        """Whether each bound is active: its relative gap is below its multiplier."""
        dual_scale = self._own_dual_scale.clamp(max=self._dual_scale).where(
            self._own_dual_scale > 0, self._dual_scale
        )
        unit = self._gap_unit
        return self._z * unit / dual_scale[self._owners] > self._gap / unit / self._size

    @property
    def solved(self) -> bool:
        return self.error <= _GOOD_ENOUGH

    def _start(self, u: Tensor) -> None:
        """Start inside the bounds, by about as far as the first guess is from the solution."""
        slots, quadratic, linear, lb, ub, start = self._pieces
        self._w, self._u, unit = start.clamp(lb, ub), u, self._unit
        totals = self._fixed.index_add(0, slots, self._w)
        slopes = self._adjoint(u).addcmul_(quadratic, self._w).sub_(linear)
        own = linear.abs() * unit
        move = (self._w - slopes * unit * unit).clamp_(lb, ub).sub_(self._w).div_(unit)
        error = _largest(torch.cat([move, self._rows(totals) / self._units[self._n :]]).abs_())
        self._size = size = _largest((totals / self._units).abs_()) or error or 1.0
        dual_scale = _ROOM * max(error, _LEAST_ROOM * size)
        distance = min(dual_scale, _ROOM * size)
        product = dual_scale * distance
        gap = self._gaps(self._w).div_(self._gap_unit)
        z = (self._sides * slopes[self._owners]).mul_(self._gap_unit).clamp_(min=0).abs_()
        gap = gap.maximum((product / z).clamp_(max=distance))
        z = z.clamp_(product / gap, _OFF_CENTRE * product / gap)
        self._gap, self._z = gap.mul_(self._gap_unit), z.div_(self._gap_unit)
        is_entry = slots < self._n
        nearest = (linear / quadratic).clamp(lb, ub)
        at_bounds = (quadratic * nearest - linear).abs_().mul_(unit).where(is_entry, 0.0)
        self._least_dual_scale = max(
            size, _largest(at_bounds), _largest((nearest / unit).abs_().where(is_entry, 0.0))
        )
        self._own_dual_scale = own * ~is_entry

    def _measure(self) -> None:
        """Find the residuals, and the error in the optimality conditions relative to ‖v‖."""
        slots, quadratic, linear, *_ = self._pieces
        totals = self._fixed.index_add(0, slots, self._w)
        row_units = self._units[self._n :]
        self._primal, self._gap_error = self._rows(totals), self._gaps(self._w).sub_(self._gap)
        self._dual = self._adjoint(self._u).addcmul_(quadratic, self._w).sub_(linear)
        self._dual -= self._per_piece(self._sides * self._z)
        self._mean = float(self._gap.dot(self._z)) / max(1, len(self._gap))
        self._size = size = float((totals / self._units).norm()) or self._size
        self._dual_scale = dual_scale = self._least_dual_scale
        # A soft row counts with its multiplier, not its penalty.
        if self._system.penalty is not None:
            self._dual_scale = dual_scale = max(
                dual_scale, _largest(self._system.capped(self._u).abs() * row_units)
            )
        primal = torch.cat([self._primal / row_units, self._gap_error / self._gap_unit])
        dual = self._dual * self._unit / self._own_dual_scale.clamp(min=dual_scale)
        self.error = (
            float(primal.norm()) / size + float(dual.norm()) + self._mean / size / dual_scale
        )
        # The barrier term is negligible, so the error is due to rounding or infeasibility.
        self.has_stalled = not self._mean / size / dual_scale > 1e-9 * self.error

    def _advance(self) -> None:
        deadline.check()
        n = self._n
        gap = self._gap
        z = self._z
        sides = self._sides
        inverse = self._per_piece(z / gap).add_(self._pieces.quadratic)
        inverse = inverse.add_(self._unit.pow(-2), alpha=1e-14).reciprocal_()
        inverses = self._per_slot(inverse)
        ridge = torch.addcmul(
            inverses[n:],
            self._units[n:],
            self._units[n:],
            value=LEAST_DAMPING * min(1.0, self._size / self._dual_scale),
        )
        factor = self._normal.factor(inverses[:n], ridge)
        target = -gap * z
        for is_predictor in (True, False):
            corrections = torch.addcmul(target, z, self._gap_error, value=-1).mul_(sides).div_(gap)
            rhs = self._per_piece(corrections).sub_(self._dual)
            du = factor.solve(self._rows(self._per_slot(inverse * rhs)).add_(self._primal))
            dw = rhs.sub_(self._adjoint(du)).mul_(inverse)
            d_gap = torch.addcmul(self._gap_error, sides, dw.index_select(0, self._owners))
            d_z = torch.addcmul(target, z, d_gap, value=-1).div_(gap)
            worst = _largest(torch.minimum(d_gap / gap, d_z / z).neg_())
            t = _TO_BOUNDARY / max(worst, _TO_BOUNDARY)
            next_gap = gap.add(d_gap, alpha=t)
            next_z = z.add(d_z, alpha=t)
            if is_predictor:
                predicted = float(next_gap.dot(next_z)) / max(1, len(gap))
                centring = self._mean * min(1.0, predicted / (self._mean or 1.0)) ** 3
                target = target.add_(centring).addcmul_(d_gap, d_z, value=-t)
        self._w, self._u = self._w.add(dw, alpha=t), self._u.add(du, alpha=t)
        self._gap = next_gap
        self._z = next_z

    def _rows(self, totals: Tensor) -> Tensor:
        return self._system.A.apply(totals[: self._n]) - totals[self._n :]

    def _adjoint(self, u: Tensor) -> Tensor:
        return torch.cat([self._system.A.adjoint(u), -u]).index_select(0, self._pieces.slots)

    def _gaps(self, w: Tensor) -> Tensor:
        return w.index_select(0, self._owners).sub_(self._bounds).mul_(self._sides)

    def _per_slot(self, values: Tensor) -> Tensor:
        return torch.zeros_like(self._units).scatter_add_(0, self._pieces.slots, values)

    def _per_piece(self, values: Tensor) -> Tensor:
        return torch.zeros_like(self._unit).scatter_add_(0, self._owners, values)


class Solution(NamedTuple):
    v: Tensor
    u: Tensor
    solved: bool


def solve(path: Path) -> Solution:
    """Return v and u, with v feasible and near prox(z − T Aᵀu).

    Ill-conditioned rows, such as second differences, need multipliers far above the violation.
    From a start below those all steps are short, so a path that runs out is tried again from above.
    """
    second = path.with_larger_multipliers()
    best = _follow(path)
    if not (best.solved or path.has_stalled):
        best = min(best, _follow(second), key=lambda iterate: iterate.error)
    return Solution(best.v, best.u, best.solved)


def _follow(path: Path) -> Path:
    """Return the best iterate."""
    best: Path | None = None
    is_active: Tensor | None = None
    for _ in path:
        if best is None or path.error < max(best.error, _FLOOR):
            best = copy.copy(path)
        earlier = is_active
        is_active = path.is_active if path.error <= _ACCURACY else None
        if path.has_stalled or (
            earlier is not None and is_active is not None and is_active.equal(earlier)
        ):
            break
    assert best is not None
    return best


def _largest(values: Tensor) -> float:
    return float(values.max()) if len(values) else 0.0
