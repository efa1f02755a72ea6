"""The v step as a quadratic program in variables that each have bounds, and no kink."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..constraints.system import System
from .geometry import Geometry


class Pieces(NamedTuple):
    """Variables w with lb ≤ w ≤ ub and the cost quadratic·w²/2 − linear·w.

    A slot is a sum of such variables. The first slots are the entries of v, and the others those of
    A v.
    """

    slots: Tensor
    quadratic: Tensor
    linear: Tensor
    lb: Tensor
    ub: Tensor
    start: Tensor  # perhaps outside the bounds

    def where(self, mask: Tensor) -> Pieces:
        index = mask.nonzero()[:, 0]
        return Pieces(*(part.index_select(0, index) for part in self))


def split(system: System, geometry: Geometry, z: Tensor, tau: float, near: Tensor) -> Pieces:
    """Return the pieces, started at a point near v. The system's penalties must include τ."""
    groups = *_of_entries(geometry, z, tau, near), *_of_rows(system, near)
    return Pieces(*map(torch.cat, zip(*groups, strict=True)))


def _of_entries(geometry: Geometry, z: Tensor, tau: float, near: Tensor) -> list[Pieces]:
    """Split an entry with an L1 penalty into the parts above and below its center."""
    l1, l2, lb, ub, center = geometry.coefficients(z)
    quadratic = geometry.lowered(torch.ones_like(z)) + tau * l2
    linear = geometry.lowered(z)
    slots = torch.arange(len(z), device=z.device)
    has_kink = tau * l1 > 0
    floor = center.where(has_kink, -torch.inf)
    above = Pieces(slots, quadratic, linear - tau * l1, lb.maximum(floor), ub.maximum(floor), near)
    linear = linear - quadratic * center + tau * l1
    lb = lb - center
    ub = ub - center
    below = Pieces(slots, quadratic, linear, lb.clamp(max=0), ub.clamp(max=0), near - center)
    return [above, below.where(has_kink)]


def _of_rows(system: System, near: Tensor) -> list[Pieces]:
    """A row has one piece within its bounds. A soft row has another beyond each, with a cost."""
    lb = system.lb
    ub = system.ub
    cost = system.penalty
    image = system.A.apply(near)
    slots = len(near) + torch.arange(system.rows, device=lb.device)
    zero = torch.zeros_like(lb)
    if cost is None:
        return [Pieces(slots, zero, zero, lb, ub, image)]
    lb = lb.where(cost > 0, -torch.inf)
    ub = ub.where(cost > 0, torch.inf)
    above = Pieces(slots, zero, -cost, zero, zero + torch.inf, image - ub)
    below = Pieces(slots, zero, cost, zero - torch.inf, zero, image - lb)
    within = Pieces(slots, zero, zero, lb, ub, image)
    return [within, above.where((cost + ub).isfinite()), below.where((cost - lb).isfinite())]
