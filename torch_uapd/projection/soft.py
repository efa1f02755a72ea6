"""What soft rows add to the objective, and to the conditions for its minimum."""

from __future__ import annotations

import torch
from torch import Tensor

from ..common import roundoff
from ..constraints.system import System
from .geometry import Geometry


def cost(system: System, x: Tensor, is_exact: bool) -> float:
    weights, excess = _charged(system, x, is_exact)
    return float(weights @ excess.abs_())


def slope(system: System, geometry: Geometry, x: Tensor, is_exact: bool) -> float:
    """Return the norm of the cost's gradient, or cost/‖x‖ if that is smaller."""
    weights, excess = _charged(system, x, is_exact)
    slopes = torch.zeros_like(x)
    slopes[system.columns] = system.matching(x).column_terms(weights * (excess != 0))
    norm = geometry.dual_norm(slopes)
    size = geometry.norm(x)
    return min(norm, float(weights @ excess.abs_()) / size) if size else norm


def variable_cost(system: System, x: Tensor) -> float:
    """Return the part of the cost that a move of the size of x could remove."""
    if system.penalty is None:
        return 0.0
    weights, excess = _charged(system, x, is_exact=True)
    return float(weights @ excess.abs_().minimum(system.row_terms(x)))


def gap(system: System, x: Tensor, lam: Tensor) -> float:
    """Return the complementarity gap of the soft rows at x, for these multipliers."""
    if system.penalty is None:
        return 0.0
    Ax = system.apply(x)
    nearest = Ax.clamp(system.lb, system.ub)
    bound = torch.where(lam > 0, system.ub, torch.where(lam < 0, system.lb, nearest))
    rounding = _rounding_of_rows(system, x, nearest)
    excess = Ax - nearest
    below_penalty = (system.penalty - lam * excess.sign()) * (excess.abs() - rounding).clamp_(min=0)
    off_bound = lam.abs() * ((nearest - bound).abs_() - rounding).clamp_(min=0)
    return float((below_penalty + off_bound).where(system.penalty.isfinite(), 0.0).sum())


def rounding(system: System, x: Tensor) -> float:
    """Return how much of the cost, and of the gap, may be rounding."""
    if system.penalty is None:
        return 0.0
    return float(
        system.penalty.nan_to_num(posinf=0.0) @ _rounding_of_rows(system, x, system.apply(x))
    )


def _charged(system: System, x: Tensor, is_exact: bool) -> tuple[Tensor, Tensor]:
    """Return the penalties, with zero for a hard row, and the violations.

    Exact steps put many rows on their bounds. Their violations count as zero, because a large
    penalty would magnify the rounding error.
    """
    system = system.matching(x)
    assert system.penalty is not None
    Ax = system.apply(x)
    excess = system.excess(Ax)
    if is_exact:
        excess.masked_fill_(excess.abs() <= _rounding_of_rows(system, x, Ax), 0.0)
    return system.penalty.nan_to_num(posinf=0.0), excess


def _rounding_of_rows(system: System, x: Tensor, Ax: Tensor) -> Tensor:
    return system.row_terms(x).add_(Ax.abs()).mul_(roundoff.worst(torch.finfo(x.dtype).eps))
