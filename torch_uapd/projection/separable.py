"""The exact v step for rows that share no column: each multiplier is a root of its own."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..common import devices
from ..constraints.system import System
from .entrywise import EntrywiseNewton
from .geometry import Geometry, root_of_dot
from .projector import ProxResult

_MAX_ITERATIONS = 60  # enough for bisection alone to find all 53 bits of a multiplier
# A single row's multiplier that shifts z by more than this multiple of ‖v‖ leaves a large rounding
# error in v. It is left to the general search, which checks and corrects its result.
_MAX_SINGLE_ROW_SHIFT = 1e6
# While no entry of a row is free, Newton's step is undefined. The step then grows by this factor.
_STEP_GROWTH = 4


class Separable(EntrywiseNewton):
    """Takes Newton's step in each row, or bisects if that would leave the root's bracket."""

    def _ascend(self, system: System, z: Tensor, u: Tensor, tau: float) -> tuple[float, ProxResult]:
        geometry = self.geometry
        z, u = self._starting_point(z, u)
        # The bracket is relative to u, so that it keeps its accuracy when u is large.
        below = torch.full_like(u, -torch.inf)
        above = torch.full_like(u, torch.inf)
        growth = 1.0
        for _ in range(_MAX_ITERATIONS):
            v = geometry.prox(z, tau)
            Av = self.A.apply(v)
            excess = Av - system.active_bound(u, Av)
            errors = (excess * self._row_scale).abs_()
            size = geometry.norm(v)
            error = float(errors.norm())
            if error <= self._target_error * size:
                return error, ProxResult(v, u, z)
            excess.masked_fill_(errors <= self._target_error * size / len(u) ** 0.5, 0.0)
            below = below.masked_fill_(excess > 0, 0.0)
            above = above.masked_fill_(excess < 0, 0.0)
            jacobian = self._jacobian(z, v, tau)
            slope = self.A.row_squares(jacobian)
            growth = growth * _STEP_GROWTH
            step = excess / slope.where(slope > 0, self._row_squares / growth)
            if not system.is_affine:
                low, high = self._limits(system, u, excess)
                step = step.clamp_(low - u, high - u)
            is_inside = (below < step) & (step < above) | (excess == 0)
            step = step.where(is_inside, (below + above).nan_to_num_(0.0, 0.0, 0.0) / 2)
            if not step.any():
                break
            z = geometry.descend(z, self.A.adjoint(step), 1.0)
            u = self._stepped(system, u, step)
            below = below - step
            above = above - step
        return error, ProxResult(v, u, z, error <= self._acceptable_error(z, jacobian, size))


class SingleRow(Separable):
    """The same search for one hard row, with Python floats, which are faster than tensors."""

    def __init__(self, system: System, geometry: Geometry) -> None:
        super().__init__(system, geometry)
        self._row = row = self.A.adjoint(torch.ones_like(self.system.lb))
        self._shift = self.geometry.raised(row)
        self._squares = row.square()
        self._lb = float(self.system.lb)
        self._ub = float(self.system.ub)
        self._square = float(self._row_squares)
        self._norm = float(self._euclidean_row_norms)

    def project(self, z: Tensor, guess: Tensor, tau: float, near: Tensor) -> ProxResult:
        found = self._root(devices.widened(z), float(guess), tau)
        if found is None:
            return super().project(z, guess, tau, near)
        v, u, shifted = (devices.like(part, z) for part in found)
        return ProxResult(v, u, shifted)

    def normal_gram(self, moves: Tensor, z: Tensor, v: Tensor, lam: Tensor, tau: float) -> Tensor:
        size = float(self._squares.dot(self._jacobian(z, v, tau)))
        is_active = size > 0 and (self._lb == self._ub or bool(lam))
        images = moves.mv(self._row)
        return torch.outer(images, images * (1 / size if is_active else 0.0))

    def _root(self, z: Tensor, u: float, tau: float) -> tuple[Tensor, Tensor, Tensor] | None:
        """Return v, u and the shifted z, or None if the general search is needed."""
        geometry = self.geometry
        lb = self._lb
        ub = self._ub
        z = z.add(self._shift, alpha=-u)
        below = -math.inf
        above = math.inf
        growth = 1.0
        for _ in range(_MAX_ITERATIONS):
            v = geometry.prox(z, tau)
            Av = float(self._row.dot(v))
            excess = Av - (ub if u > 0 else lb if u < 0 else min(max(Av, lb), ub))
            if not math.isfinite(excess):
                return None
            if abs(excess) <= self._target_error * self._norm * root_of_dot(v, v):
                size = math.sqrt(self._square) * geometry.norm(v)
                if abs(u) * self._square > _MAX_SINGLE_ROW_SHIFT * size:
                    return None
                if abs(excess) <= self._target_error * size:
                    return v, z.new_full((1,), u), z
            if excess > 0:
                below = 0.0
            else:
                above = 0.0
            slope = float(self._squares.dot(self._jacobian(z, v, tau)))
            growth = growth * _STEP_GROWTH
            step = excess / (slope or self._square / growth)
            if lb < ub and u * (u + step) < 0:
                step = -u
            step = step if below < step < above else (below + above) / 2
            if not 0 < abs(step) < math.inf:
                return None
            z = z.add(self._shift, alpha=-step)
            u = u + step
            below = below - step
            above = above - step
        return None
