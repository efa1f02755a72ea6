"""Whether a point meets the rows, whatever their units."""

from __future__ import annotations

import torch
from torch import Tensor

from ..subproblem.problem import Problem
from .stationarity import ROUNDINGS


def infeasibility(p: Problem, x: Tensor) -> float:
    """Return the largest violation of a row, relative to its bound and its terms."""
    system = p.system.hard
    if not system.rows:
        return 0.0
    Ax = system.apply(x)
    bound = Ax.clamp(system.lb, system.ub)
    terms = system.row_terms(x)
    # A row whose bound and terms vanish has no size but that of x's other entries.
    others = p.unit_rows.rsqrt() * (p.geometry.norm(x) / len(x) ** 0.5)
    vanishes = bound.abs() <= p.eps**0.5 * others
    size = bound.abs() + 0.1 * torch.where(vanishes, terms.maximum(0.1 * others), terms)
    excess = (Ax - bound).abs() - ROUNDINGS * p.eps * terms
    return float(torch.where(excess <= 0, 0.0, excess / size).max())


def is_feasible(p: Problem, x: Tensor, tol: float) -> bool:
    return infeasibility(p, x) <= tol


def bought(p: Problem, x: Tensor, lam: Tensor) -> float:
    """Return a generous bound on what f gains at x by violating the rows."""
    return 2 * float(lam.abs() @ p.system.violation(p.system.apply(x)).abs())
