"""A diagonal metric, so that the units of the parameters do not matter.

Small random moves show how strongly each entry of the gradient responds. Repeating that in the
metric found so far equilibrates the Hessian. Entries where h is linear take their scale from A.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.tangent import audit, secant
from ..oracle import Oracle
from ..state import State
from ..subproblem.geometry import Geometry
from ..subproblem.problem import Problem

_PROBES = 6  # gives each entry's response to about 30%
_SHIFT = 101
_MAX_ROUNDS = 6  # Each round halves the logarithm of the imbalance that is left.
# A probe moves x by this share of its norm: local, but well clear of rounding and single kinks.
_REACH = 1e-2
# Differences of this size, in logarithms, are the probes' own noise: on average, and at most.
_TYPICAL_NOISE, _LARGEST_NOISE = 0.7, 3.5
_EQUILIBRATIONS = 10
# With exact steps, an entry where h is linear is ε to this power times as stiff as the others:
# 1e-6 in float64. Less would let its long steps round the other entries away.
_LINEAR = 0.375


class Response(NamedTuple):
    curvature: Tensor  # for each entry; zero where the gradient did not move
    L: float  # the least response of the whole gradient


def learn(p: Problem, h: Oracle, s: State) -> tuple[Tensor | None, float]:
    """Return a metric that suits h and A around x, and h's curvature in it.

    The metric is the current one, the same object, unless that is clearly worse.
    """
    geometry, R, L = p.geometry, s.sizes.R, 0.0
    linear = None if geometry.is_bregman else _look_towards_origin(p, h, s)
    for remaining in reversed(range(_MAX_ROUNDS)):
        if (response := probe(p, h, s, geometry, R)) is None:
            return p.geometry.T, 0.0
        L = response.L
        if linear is None or not remaining:
            break
        T = _metric(p, s, p.geometry.even_out(response.curvature), linear)
        if T is None or _is_alike(T, geometry.T):
            break
        geometry = Geometry(geometry.terms, T)
        R = geometry.norm(s.x)
    return geometry.T, L


def probe(p: Problem, h: Oracle, s: State, geometry: Geometry, R: float) -> Response | None:
    """Measure h's curvature around x, within Q. Return None if h is not finite there."""
    x, gradient, n = s.x, s.iterate.point.gradient, len(s.x)
    unit = x.new_ones(()) if geometry.T is None else geometry.T.sqrt()
    reach = max(_REACH, 8 * p.eps) * (R or 1.0) / math.sqrt(n)
    # Windows on one random vector serve as independent ones, and cost far less to draw.
    generator = torch.Generator().manual_seed(s.k)
    noise = torch.empty(n + 2 * _PROBES * _SHIFT).uniform_(-1, 1, generator=generator).to(x)
    moved, changed, responses = torch.zeros_like(x), torch.zeros_like(x), []
    scale = 1 / (s.sizes.G or 1.0)  # keeps the squares within range
    for window in noise.unfold(0, n, _SHIFT):
        target = geometry.project(x.addcmul(unit, window, value=reach))
        if geometry.terms:  # An entry that a bound holds back goes the other way.
            opposite = x.addcmul(unit, window, value=-reach)
            target = geometry.project(torch.where(target == x, opposite, target))
        if not (point := h(target)).finite:
            reach /= 30
            continue
        line = secant(s.iterate.point, point)
        audit(p, h, s, line)
        change = point.gradient - gradient
        responses.append(geometry.dual_norm(change) / (geometry.norm(line.move) or math.inf))
        moved.addcmul_(line.move, line.move)
        changed.addcmul_(change.mul_(scale), change)
        if len(responses) == _PROBES:
            changed.sqrt_().div_(scale)
            flat = (changed <= 8 * p.eps * gradient.abs()) | (moved == 0)
            return Response(changed.div_(moved.sqrt_()).masked_fill_(flat, 0.0), min(responses))
    return None


def _look_towards_origin(p: Problem, h: Oracle, s: State) -> Tensor:
    """Return where the gradient is the same far from x, and let the audit judge convexity.

    The origin is a saddle of any model that multiplies its parameters, such as a network.
    """
    near, far = (h(p.geometry.project(s.x * share)) for share in (0.1, 0.05))
    if near.finite and far.finite:
        audit(p, h, s, secant(near, far))
    gradient = s.iterate.point.gradient
    return (far.gradient - gradient).abs() <= 8 * p.eps * gradient.abs()


def _metric(p: Problem, s: State, curvature: Tensor, linear: Tensor) -> Tensor | None:
    typical, stiffness = _typical(curvature), curvature
    if typical and not s.metric.convex:  # h may be soft here and steep nearby.
        stiffness = curvature.clamp(min=typical)
    elif not curvature.min() > 0:  # Where h is flat only for now, a longer step is not safe.
        bends = p.geometry.even_out((~linear).to(curvature)) > 0
        if not typical and bends.any():
            return None  # between kinks, where nothing can be measured
        stiffness = curvature.masked_fill(bends & (curvature == 0), typical)
    if p.has_dual_steps or not stiffness.min() > 0:
        stiffness = _with_constraints(p, s, stiffness)
    eps = torch.finfo(stiffness.dtype).eps
    T = (_typical(stiffness) / stiffness).clamp_(eps, 1 / eps)
    return T if T.sum().isfinite() else None


def _typical(values: Tensor) -> float:
    """Return the median of the positive values, or 0. A sample will do, and is much faster."""
    for sample in values[:: len(values) // 2**12 | 1], values:
        if len(positive := sample[sample > 0]):
            return float(positive.median())
    return 0.0


def _with_constraints(p: Problem, s: State, curvature: Tensor) -> Tensor:
    """Add what A's columns suggest, in the units of a curvature: a force over a length."""
    columns, curved = p.geometry.even_out(_column_scales(p, s.x)), curvature > 0
    if not curved.any():
        return columns
    size = float(s.x.square() @ columns) ** 0.5
    force = p.system.adjoint(s.iterate.lam, s.x).abs().maximum(s.iterate.point.gradient.abs())
    typical = _typical(curvature / columns)
    level = (size and float(force.square() @ columns.reciprocal()) ** 0.5 / size) or typical
    if p.has_dual_steps:
        return curvature + level * columns
    return torch.where(curved, curvature, p.eps**_LINEAR * min(level, typical) * columns)


def _column_scales(p: Problem, x: Tensor) -> Tensor:
    """Return each column's squared size once rows and columns are equilibrated (Ruiz's method)."""
    system, scales = p.system, torch.ones_like(x)
    for _ in range(_EQUILIBRATIONS if system.rows else 0):
        squares = system.A.column_squares(system.row_weights(scales.reciprocal()))
        old, used = scales[system.columns], squares > 0
        if not used.any():
            break
        new = (squares * old).sqrt()
        new = torch.where(used, new / _typical(new), 1.0)
        settled = (new / old).log_().abs_().max() < 0.2
        scales[system.columns] = new
        if settled:
            break
    return scales.clamp_(1e-8, 1e8)


def _is_alike(T: Tensor, old: Tensor | None) -> bool:
    change = (T if old is None else T / old).log()
    change -= change.mean()
    typical = math.sqrt(change.dot(change) / len(T))
    return typical <= _TYPICAL_NOISE and float(change.abs_().max()) <= _LARGEST_NOISE
