"""The exact v step for rows that share no column: each multiplier is a root of its own."""

from __future__ import annotations

import torch
from torch import Tensor

from ...constraints.system import System
from .minimiser import Minimiser
from .newton import Newton

_MAX_ITERATIONS = 60
_GROWTH = 4  # of a step that has yet to free any entry of its row


class Separable(Newton):
    """Takes Newton's step in each row, or bisects where that would leave the root's bracket."""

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
