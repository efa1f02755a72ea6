"""Whether a point meets the rows, whatever their units."""

from __future__ import annotations

import torch
from torch import Tensor

from ...projection.problem import Problem
from .stationarity import ROUNDINGS


def infeasibility(p: Problem, x: Tensor) -> float:
    """Return the largest violation of a row, relative to its bound and its terms."""
    system = p.system.hard
    if not system.rows:
        return 0.0
    Ax = system.apply(x)
    bound = Ax.clamp(system.lb, system.ub)
    terms = system.row_terms(x)
    # A row whose bound and terms are zero takes its scale from x's other entries.
    others = p.row_scaling.unit_weights.rsqrt() * (p.geometry.norm(x) / len(x) ** 0.5)
    vanishes = bound.abs() <= p.eps**0.5 * others
    size = bound.abs() + 0.1 * torch.where(vanishes, terms.maximum(0.1 * others), terms)
    excess = (Ax - bound).abs() - ROUNDINGS * p.eps * terms
    return float(torch.where(excess <= 0, 0.0, excess / size).max())


def is_feasible(p: Problem, x: Tensor, tol: float) -> bool:
    return infeasibility(p, x) <= tol


def infeasibility_gain(p: Problem, x: Tensor, lam: Tensor) -> float:
    """Return an upper estimate of how much lower f is at x because x violates the rows."""
    return 2 * float(lam.abs() @ p.system.violation(p.system.apply(x)).abs())
