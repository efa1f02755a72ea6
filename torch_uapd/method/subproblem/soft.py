"""What soft rows add to the objective, and to the conditions for its minimum."""

from __future__ import annotations

import torch
from torch import Tensor

from ...constraints.system import System
from .geometry import Geometry

_ROUNDINGS = 8


def cost(system: System, x: Tensor, is_exact: bool) -> float:
    weights, excess = _charged(system, x, is_exact)
    return float(weights @ excess.abs_())


def pull(system: System, geometry: Geometry, x: Tensor, is_exact: bool) -> float:
    """Return the size of the forces of the violated rows, or less if they would soon be met."""
    weights, excess = _charged(system, x, is_exact)
    forces = torch.zeros_like(x)
    forces[system.columns] = system.matching(x).column_terms(weights * (excess != 0))
    force, size = geometry.dual_norm(forces), geometry.norm(x)
    return min(force, float(weights @ excess.abs_()) / size) if size else force


def work(system: System, x: Tensor) -> float:
    """Return the part of the cost that moves as large as x could change."""
    if system.penalty is None:
        return 0.0
    weights, excess = _charged(system, x, is_exact=True)
    return float(weights @ excess.abs_().minimum(system.row_terms(x)))


def gap(system: System, x: Tensor, lam: Tensor) -> float:
    """Return how far the cost at x is above the linear function that these multipliers give."""
    if system.penalty is None:
        return 0.0
    Ax = system.apply(x)
    nearest = Ax.clamp(system.lb, system.ub)
    bound = torch.where(lam > 0, system.ub, torch.where(lam < 0, system.lb, nearest))
    blur, excess = _blur(system, x, nearest), Ax - nearest
    unpaid = (system.penalty - lam * excess.sign()) * (excess.abs() - blur).clamp_(min=0)
    unearned = lam.abs() * ((nearest - bound).abs_() - blur).clamp_(min=0)
    return float((unpaid + unearned).where(system.penalty.isfinite(), 0.0).sum())


def rounding(system: System, x: Tensor) -> float:
    """Return how much of the cost, and of the gap, may be rounding."""
    if system.penalty is None:
        return 0.0
    return float(system.penalty.nan_to_num(posinf=0.0) @ _blur(system, x, system.apply(x)))


def _charged(system: System, x: Tensor, is_exact: bool) -> tuple[Tensor, Tensor]:
    """Return the penalties, with zero for a hard row, and the violations.

    Exact steps leave many rows on their bounds. A large penalty would magnify their rounding.
    """
    system = system.matching(x)
    assert system.penalty is not None
    Ax = system.apply(x)
    excess = system.excess(Ax)
    if is_exact:
        excess.masked_fill_(excess.abs() <= _blur(system, x, Ax), 0.0)
    return system.penalty.nan_to_num(posinf=0.0), excess


def _blur(system: System, x: Tensor, Ax: Tensor) -> Tensor:
    return system.row_terms(x).add_(Ax.abs()).mul_(_ROUNDINGS * torch.finfo(x.dtype).eps)
