"""Turns the curvatures that probes have measured into a diagonal metric T.

Entry j takes steps in proportion to Tⱼ, so the aim is

    Tⱼ = median curvature / curvatureⱼ

A curvature that is measured too low would give far too long a step, so these rules come first:

    The loss h is not convex           A low curvature is raised, as h may be steep nearby.
    h is flat at x, but not far away   The entry gets the median curvature.
    h is linear in the entry           The entry takes its scale from its column of the constraints'
                                       matrix A. With dual steps, which leave A to the multipliers,
                                       every entry adds that scale.
    The probes hardly moved the entry  Tⱼ grows little or not at all.

`typical` is the median of the positive entries. `even_out` gives one value to the entries that a
prox term couples, since those must share a step size.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ...common import roundoff
from ...projection.geometry import root_of_dot
from ...projection.problem import Problem
from ..state import State
from .far_point import LazyFarPoint
from .probes import LARGEST_LOG_NOISE, Response, typical

# With exact steps, an entry where h is linear gets ε to this power times the others' curvature:
# 1e-6 in float64. With less, its long steps would swamp the other entries in rounding.
_LINEAR_CURVATURE_POWER = 0.375


def from_response(
    p: Problem,
    s: State,
    response: Response,
    untried: Tensor,
    unconverged: Tensor,
    far_point: LazyFarPoint,
) -> Tensor | None:
    """Return the T that a response in p's metric suggests, or None if it shows nothing.

    `untried` marks the unnoticed entries that the next probes will move further. `unconverged`
    marks those that still have a gradient when the others have converged.
    """
    curvature = p.geometry.even_out(response.curvature)
    if not s.metric.convex:
        curvature = _with_floor(p, s.x, curvature, unconverged)
    T = from_curvature(p, s, curvature, response.L or 1.0, far_point)
    if T is None:
        return None
    if response.L:
        T = _with_limited_growth(p, T, _unmeasured(p, response, far_point), untried)
    old = p.geometry.T
    old_median = 1.0 if old is None else typical(old)
    return T * (range_factor(p, response.L) * old_median / typical(T))


def from_curvature(
    p: Problem, s: State, curvature: Tensor, L: float, far_point: LazyFarPoint
) -> Tensor | None:
    """Return T, with a median of 1, for curvatures in units of L. None means that there is none."""
    if not curvature.min() > 0:
        median = typical(curvature)
        is_curved = p.geometry.even_out((~far_point().linear).to(curvature)) > 0
        if not median and is_curved.any():
            return None  # x is between kinks, where nothing can be measured.
        curvature = curvature.masked_fill(is_curved & (curvature == 0), median)
    if p.has_dual_steps or not curvature.min() > 0:
        curvature = _with_column_scales(p, s, curvature, L)
    limit = torch.finfo(curvature.dtype).eps ** 2
    T = (typical(curvature) / curvature).clamp_(limit, 1 / limit)
    return T if T.sum().isfinite() else None


def range_factor(p: Problem, L: float) -> float:
    """Return a factor for T that brings the steps 1/L well within the range of the dtype."""
    return L**-0.5 if L and not p.tiny**0.5 < L < p.tiny**-0.5 else 1.0


def _with_floor(p: Problem, x: Tensor, curvature: Tensor, exempt: Tensor) -> Tensor:
    """Raise low curvatures to the median. An entry k times the median size gets 1/k² of that."""
    size = p.geometry.even_out(x.abs())
    fractions = (typical(size) / size).square_().nan_to_num_(1.0).clamp_(max=1.0)
    fractions = p.geometry.even_out(fractions.masked_fill_(exempt, 0.0))
    return curvature.maximum(fractions * typical(curvature))


def _with_column_scales(p: Problem, s: State, curvature: Tensor, L: float) -> Tensor:
    """Add the scales of A's columns, converted to a curvature: a gradient over a length."""
    columns = p.geometry.even_out(p.system.entry_scales(s.x))
    is_curved = curvature > 0
    if not is_curved.any():
        return columns
    size = root_of_dot(s.x, s.x * columns)
    gradient = p.system.adjoint(s.iterate.lam, s.x).abs().maximum(s.iterate.point.gradient.abs())
    measured = typical(curvature / columns)
    conversion = root_of_dot(gradient, gradient / columns) / size / L if size else 0.0
    conversion = conversion or measured
    if p.has_dual_steps:
        return curvature + conversion * columns
    of_linear = p.eps**_LINEAR_CURVATURE_POWER * min(conversion, measured)
    of_linear = max(of_linear, roundoff.significant(p.eps) * measured)
    return torch.where(is_curved, curvature, of_linear * columns)


def _unmeasured(p: Problem, response: Response, far_point: LazyFarPoint) -> Tensor:
    """Return the entries that moved too little to show their curvature, and may not be linear."""
    may_be_curved = response.change > 0
    if p.has_exact_rows and not may_be_curved.all():
        may_be_curved |= far_point().unmoved  # The rows can fix an entry, which then looks linear.
    return response.unnoticed & may_be_curved


def _with_limited_growth(p: Problem, T: Tensor, unmeasured: Tensor, untried: Tensor) -> Tensor:
    """Keep the unmeasured entries of T at or below those of p's metric, relative to the medians.

    The untried ones may grow, by no more than the probes' noise can change an entry.
    """
    old = p.geometry.T
    before = torch.ones_like(T) if old is None else old / typical(old)
    growth = torch.ones_like(T).masked_fill_(untried, math.exp(LARGEST_LOG_NOISE))
    limit = before * typical(T) * growth
    is_limited = p.geometry.even_out(unmeasured.to(T)) == 1
    return torch.where(is_limited, T.minimum(p.geometry.even_out(limit)), T)
