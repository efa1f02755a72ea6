"""The v step, where Newton's method cannot find it from where it stands.

On a degenerate problem Newton's method changes a few bounds in each iteration. Mehrotra's
predictor-corrector method approaches all of them at once, with the same kind of linear system.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...constraints.factors import Normal
from ...constraints.system import System
from . import deadline
from .pieces import Pieces

_MAX_ITERATIONS = 70
_ACCURACY, _GOOD_ENOUGH = 1e-13, 1e-9  # relative to ‖v‖
_FLOOR = 1e-11  # Below this error, a later iterate is better: it shows the active bounds clearly.
_DAMPING = 1e-13  # keeps u finite when the constraints leave no interior
_TO_BOUNDARY = 0.995
# The start is this multiple of its error inside the bounds, and its error counts as at least this
# share of x. No product of a gap and its price is this many times the others.
_ROOM, _LEAST_ROOM, _OFF_CENTRE = 3, 1e-3, 100


class Path:
    """Follows the central path. If the constraints contradict each other, u grows into a proof.

    A gap is the distance to a finite bound, and its price is the multiplier of that bound.
    """

    def __init__(
        self, system: System, normal: Normal, pieces: Pieces, units: Tensor, u: Tensor
    ) -> None:
        """`units` has a move of length 1 for each slot, and u is a first guess."""
        self._system, self._normal, self._units = system, normal, units
        self._n, is_fixed = system.A.shape[1], pieces.lb == pieces.ub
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

    @property
    def v(self) -> Tensor:
        inside = self._w.clamp(self._pieces.lb, self._pieces.ub)
        return self._fixed.index_add(0, self._pieces.slots, inside)[: self._n]

    @property
    def u(self) -> Tensor:
        """The multipliers: zero on a row within its bounds, and the full penalty beyond them."""
        pieces, system, u = self._pieces, self._system, self._u
        is_loose = self._per_piece(self.holds.to(u)) == 0
        inside = self._per_slot((is_loose & (pieces.pull == 0)).to(u))[self._n :]
        beyond = self._per_slot(is_loose * -pieces.pull)[self._n :]
        return system.admissible(torch.where(beyond != 0, beyond, u * (inside == 0)))

    @property
    def holds(self) -> Tensor:
        """Whether each gap is nearer to zero than its price."""
        force = self._own_force.clamp(max=self._force).where(self._own_force > 0, self._force)
        unit = self._gap_unit
        return self._price * unit / force[self._owners] > self._gap / unit / self._size

    @property
    def solved(self) -> bool:
        return self.error <= _GOOD_ENOUGH

    def _start(self, u: Tensor) -> None:
        """Stand back from the bounds by about as far as the first guess is from the solution."""
        slots, stiffness, pull, lb, ub, start = self._pieces
        self._w, self._u, unit = start.clamp(lb, ub), u, self._unit
        totals = self._fixed.index_add(0, slots, self._w)
        slopes, own = self._forces(u).addcmul_(stiffness, self._w).sub_(pull), pull.abs() * unit
        move = (self._w - slopes * unit * unit).clamp_(lb, ub).sub_(self._w).div_(unit)
        error = _largest(torch.cat([move, self._rows(totals) / self._units[self._n :]]).abs_())
        self._size = size = _largest((totals / self._units).abs_()) or error or 1.0
        force = _ROOM * max(error, _LEAST_ROOM * size)
        distance = min(force, _ROOM * size)
        product, gap = force * distance, self._gaps(self._w).div_(self._gap_unit)
        price = (self._sides * slopes[self._owners]).mul_(self._gap_unit).clamp_(min=0).abs_()
        gap = gap.maximum((product / price).clamp_(max=distance))
        price = price.clamp_(product / gap, _OFF_CENTRE * product / gap)
        self._gap, self._price = gap.mul_(self._gap_unit), price.div_(self._gap_unit)
        is_entry, nearest = slots < self._n, (pull / stiffness).clamp(lb, ub)
        held = (stiffness * nearest - pull).abs_().mul_(unit).where(is_entry, 0.0)
        self._least_force = max(
            size, _largest(held), _largest((nearest / unit).abs_().where(is_entry, 0.0))
        )
        self._own_force = own * ~is_entry

    def _measure(self) -> None:
        """Find the residuals, and the error in the optimality conditions relative to ‖v‖."""
        slots, stiffness, pull, *_ = self._pieces
        totals, row_units = self._fixed.index_add(0, slots, self._w), self._units[self._n :]
        self._primal, self._gap_error = self._rows(totals), self._gaps(self._w).sub_(self._gap)
        self._dual = self._forces(self._u).addcmul_(stiffness, self._w).sub_(pull)
        self._dual -= self._per_piece(self._sides * self._price)
        self._mean = float(self._gap.dot(self._price)) / max(1, len(self._gap))
        self._size = size = float((totals / self._units).norm()) or self._size
        self._force = force = self._least_force
        if self._system.penalty is not None:  # A penalty counts as far as it is paid.
            self._force = force = max(
                force, _largest(self._system.capped(self._u).abs() * row_units)
            )
        primal = torch.cat([self._primal / row_units, self._gap_error / self._gap_unit])
        dual = self._dual * self._unit / self._own_force.clamp(min=force)
        self.error = float(primal.norm()) / size + float(dual.norm()) + self._mean / size / force
        # Whether only rounding, or a contradiction, keeps the error up.
        self.is_spent = not self._mean / size / force > 1e-9 * self.error

    def _advance(self) -> None:
        deadline.check()
        n, gap, price, sides = self._n, self._gap, self._price, self._sides
        give = self._per_piece(price / gap).add_(self._pieces.stiffness)
        give = give.add_(self._unit.pow(-2), alpha=1e-14).reciprocal_()
        gives = self._per_slot(give)
        ridge = torch.addcmul(
            gives[n:],
            self._units[n:],
            self._units[n:],
            value=_DAMPING * min(1.0, self._size / self._force),
        )
        factor = self._normal.factor(gives[:n], ridge)
        target = -gap * price
        for is_predictor in (True, False):
            pushes = torch.addcmul(target, price, self._gap_error, value=-1).mul_(sides).div_(gap)
            push = self._per_piece(pushes).sub_(self._dual)
            du = factor.solve(self._rows(self._per_slot(give * push)).add_(self._primal))
            dw = push.sub_(self._forces(du)).mul_(give)
            d_gap = torch.addcmul(self._gap_error, sides, dw.index_select(0, self._owners))
            d_price = torch.addcmul(target, price, d_gap, value=-1).div_(gap)
            worst = _largest(torch.minimum(d_gap / gap, d_price / price).neg_())
            t = _TO_BOUNDARY / max(worst, _TO_BOUNDARY)
            next_gap, next_price = gap.add(d_gap, alpha=t), price.add(d_price, alpha=t)
            if is_predictor:
                predicted = float(next_gap.dot(next_price)) / max(1, len(gap))
                centring = self._mean * min(1.0, predicted / (self._mean or 1.0)) ** 3
                target = target.add_(centring).addcmul_(d_gap, d_price, value=-t)
        self._w, self._u = self._w.add(dw, alpha=t), self._u.add(du, alpha=t)
        self._gap, self._price = next_gap, next_price

    def _rows(self, totals: Tensor) -> Tensor:
        return self._system.A.apply(totals[: self._n]) - totals[self._n :]

    def _forces(self, u: Tensor) -> Tensor:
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
    """Return v and u, with v feasible and near prox(z − T Aᵀu)."""
    best: Path | None = None
    holds: Tensor | None = None
    for _ in path:
        if best is None or path.error < max(best.error, _FLOOR):
            best = copy.copy(path)
        earlier, holds = holds, path.holds if path.error <= _ACCURACY else None
        if path.is_spent or (earlier is not None and holds is not None and holds.equal(earlier)):
            break
    assert best is not None
    return Solution(best.v, best.u, best.solved)


def _largest(values: Tensor) -> float:
    return float(values.max()) if len(values) else 0.0
