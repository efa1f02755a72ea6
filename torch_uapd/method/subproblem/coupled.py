"""The exact v step for rows on entries that a prox couples, such as a simplex's."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ... import devices
from ...constraints.factors import Factor, of_gram
from ...constraints.system import System
from . import deadline
from .geometry import Geometry
from .minimiser import Minimiser
from .newton import Newton

# The rows are taken as dense, and each iteration applies the prox's derivative to all of them.
MAX_ROWS, MAX_ENTRIES = 512, 2**18
_MAX_ITERATIONS = 100


class Coupled(Newton):
    """Newton's method with no barrier to fall back on. `free` has a move for each row's force."""

    def __init__(self, system: System, geometry: Geometry) -> None:
        super().__init__(system, geometry)
        self._pushes = self.geometry.raised(devices.like(self.A.entries.to_dense(), self.system.lb))

    def contradictions(self, z: Tensor) -> Iterator[Tensor]:
        yield from ()

    def interior(self, z: Tensor) -> Iterator[Tensor]:
        yield from ()

    def _solve(self, z: Tensor, guess: Tensor, tau: float, near: Tensor) -> Minimiser:
        geometry, (system, guess) = self.geometry, self._for_step(guess, tau)
        z, u = self._moved(z, guess)
        v, least = geometry.prox(z, tau), math.inf
        best = Minimiser(v, u, z, False)
        for _ in range(_MAX_ITERATIONS):
            excess = (Av := self.A.apply(v)) - system.pressed_bound(u, Av)
            error, size = float((excess * self._row_scale).norm()), geometry.norm(v)
            if error <= self._rounding * size:
                return Minimiser(v, u, z)
            if best.solved and not error < least / 2:
                break
            if error < least:
                enough = self._enough(z, torch.ones_like(z), size)
                least, best = error, Minimiser(v, u, z, error <= enough)
            # Where v does not follow a force, this moves z by about its own size.
            damping = error / (geometry.norm(z) + error)
            direction = self._direction(system, self._free(z, v, tau), u, excess, damping)[0]
            if not float(direction.dot(excess)) > 0:
                direction = self._direction(system, 0 * self._pushes, u, excess, 1.0)[0]
            if not (rise := float(direction.dot(excess))) > 0:
                break
            t, z, v = self._search(z, v, tau, direction, rise)
            u = self._stepped(system, u, direction * t)
        return best

    def _free(self, z: Tensor, v: Tensor, tau: float) -> Tensor:
        return self.geometry.derivative(z, v, tau, self._pushes)

    def _move(self, free: Tensor, u: Tensor) -> Tensor:
        return u @ free

    def _factor(self, free: Tensor, rows: Tensor, damping: float) -> Factor:
        deadline.check()
        return of_gram(self.A, self.A.apply(free.T), self._row_squares * damping, rows)
