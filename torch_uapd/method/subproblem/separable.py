"""The exact v step for rows that share no column: each multiplier is a root of its own."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ... import devices
from ...constraints.system import System
from .geometry import Geometry, root_of_dot
from .minimiser import Minimiser
from .newton import Newton

_MAX_ITERATIONS = 60
_FAR = 1e6  # A multiplier that moves z this many times as far as v's size may have run away.
_GROWTH = 4  # of a step that has yet to free any entry of its row


class Separable(Newton):
    """Takes Newton's step in each row, or bisects where that would leave the root's bracket."""

    def _on_face(self, z: Tensor, guess: Tensor, tau: float, near: Tensor) -> Tensor:
        """A row that loses its free entries finds them again without a better guess."""
        return guess

    def _ascend(self, system: System, z: Tensor, u: Tensor, tau: float) -> tuple[float, Minimiser]:
        geometry, (z, u) = self.geometry, self._moved(z, u)
        # The bracket is relative to u, so that it keeps its accuracy when u is large.
        below, above, reach = torch.full_like(u, -torch.inf), torch.full_like(u, torch.inf), 1.0
        for _ in range(_MAX_ITERATIONS):
            Av = self.A.apply(v := geometry.prox(z, tau))
            excess = Av - system.pressed_bound(u, Av)
            errors, size = (excess * self._row_scale).abs_(), geometry.norm(v)
            if (error := float(errors.norm())) <= self._rounding * size:
                return error, Minimiser(v, u, z)
            excess.masked_fill_(errors <= self._rounding * size / len(u) ** 0.5, 0.0)
            below, above = below.masked_fill_(excess > 0, 0.0), above.masked_fill_(excess < 0, 0.0)
            slope, reach = self.A.row_squares(free := self._free(z, v, tau)), reach * _GROWTH
            step = excess / slope.where(slope > 0, self._row_squares / reach)
            if not system.is_affine:
                low, high = self._limits(system, u, excess)
                step = step.clamp_(low - u, high - u)
            is_inside = (below < step) & (step < above) | (excess == 0)
            step = step.where(is_inside, (below + above).nan_to_num_(0.0, 0.0, 0.0) / 2)
            if not step.any():
                break
            z, u = geometry.descend(z, self.A.adjoint(step), 1.0), self._stepped(system, u, step)
            below, above = below - step, above - step
        return error, Minimiser(v, u, z, error <= self._enough(z, free, size))


class SingleRow(Separable):
    """The same search for one hard row, in Python's numbers: tensors of one entry cost far more."""

    def __init__(self, system: System, geometry: Geometry) -> None:
        super().__init__(system, geometry)
        self._row = row = self.A.adjoint(torch.ones_like(self.system.lb))
        self._shift, self._squares = self.geometry.raised(row), row.square()
        self._lb, self._ub = float(self.system.lb), float(self.system.ub)
        self._square, self._norm = float(self._row_squares), float(self._plain_norms)

    def __call__(self, z: Tensor, guess: Tensor, tau: float, near: Tensor) -> Minimiser:
        found = self._root(devices.widened(z), float(guess), tau)
        if found is None:
            return super().__call__(z, guess, tau, near)
        v, u, moved = (devices.like(part, z) for part in found)
        return Minimiser(v, u, moved)

    def unblocked(self, gram: Tensor, forces: Tensor, slopes: Tensor, lam: Tensor) -> Tensor:
        """Take from the Gram matrix of the moves, in place, the part that the row forbids."""
        size = float(self._squares.dot(slopes))
        if not size or (self._lb < self._ub and not lam):
            return gram
        images = forces.mv(self._row * slopes)
        return gram.addr_(images, images, alpha=-1 / size)

    def _root(self, z: Tensor, u: float, tau: float) -> tuple[Tensor, Tensor, Tensor] | None:
        """Return v, u and the moved z, unless the case is one for the general search."""
        geometry, lb, ub = self.geometry, self._lb, self._ub
        z, below, above, reach = z.add(self._shift, alpha=-u), -math.inf, math.inf, 1.0
        for _ in range(_MAX_ITERATIONS):
            Av = float(self._row.dot(v := geometry.prox(z, tau)))
            excess = Av - (ub if u > 0 else lb if u < 0 else min(max(Av, lb), ub))
            if not math.isfinite(excess):
                return None
            if abs(excess) <= self._rounding * self._norm * root_of_dot(v, v):
                size = math.sqrt(self._square) * geometry.norm(v)
                if abs(u) * self._square > _FAR * size:
                    return None
                if abs(excess) <= self._rounding * size:
                    return v, z.new_full((1,), u), z
            below, above = (0.0, above) if excess > 0 else (below, 0.0)
            slope, reach = float(self._squares.dot(self._free(z, v, tau))), reach * _GROWTH
            step = excess / (slope or self._square / reach)
            if lb < ub and u * (u + step) < 0:
                step = -u
            step = step if below < step < above else (below + above) / 2
            if not 0 < abs(step) < math.inf:
                return None
            z, u, below, above = (
                z.add(self._shift, alpha=-step),
                u + step,
                below - step,
                above - step,
            )
        return None
