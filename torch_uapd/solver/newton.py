"""Newton steps with the whole Hessian, which is measured at one call for each parameter.

A short BFGS history forgets the directions of low curvature before it has found them all, so an
ill-conditioned quadratic can take many thousands of steps. These finish it.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..common import deadline, devices
from ..common.oracle import Oracle, Point
from ..common.randomness import draws
from ..constraints.bounds import Bounds
from ..constraints.factors.base import LEAST_DAMPING
from ..projection import feasible_points, pivoting
from ..projection.problem import Problem
from . import restarts
from .phases.quasi_newton import bfgs
from .state import State

_MAX_SIZE = 2**10  # parameters, and rows other than equalities
_STEPS = 4  # The later ones remove the error of the measurement.
_REFINEMENTS = 3  # of the multipliers, which remove the error of their damping
_FLAT = 1e-10  # Each direction gets at least this fraction of the largest curvature.


def is_due(p: Problem, s: State) -> bool:
    """Whether n parameters have taken n steps, or 2n, 4n and so on, with too few BFGS pairs."""
    n = len(s.x)
    pairs = s.history.moves
    rounds, rest = divmod(s.steps_since_start, n)
    if rest or rounds.bit_count() != 1 or pairs is None or devices.is_limited(s.x.device):
        return False
    is_small = max(n, len(_ranges(p))) <= _MAX_SIZE and p.geometry.is_entrywise
    is_smooth = s.metric.convex and not s.metric.kinks
    return is_small and is_smooth and bfgs.capacity(p, pairs[-1]) < n


def finish(p: Problem, h: Oracle, s: State) -> None:
    """Take Newton steps for as long as they lower the objective."""
    point = start = s.iterate.point
    basis = _conjugate_basis(p, h, start, s.k)
    if basis is None:
        return
    for _ in range(_STEPS):
        x = feasible_points.admissible(p, _minimiser(p, point, basis))
        if x is None or not (end := h(x)).finite or not p.objective(end) < p.objective(point):
            break
        point = end
    if point is not start:
        s.counts.add(restarts=1)
        restarts.from_point(p, s, point, s.iterate.lam)


def _conjugate_basis(p: Problem, h: Oracle, start: Point, seed: int) -> Tensor | None:
    """Return a basis of the feasible moves in which the Hessian is the identity, as rows."""
    x = start.x
    geometry = p.geometry
    unit = geometry.raised(torch.ones_like(x)).sqrt()
    l2 = geometry.coefficients(x)[1]
    reach = p.eps**0.25
    moves = []
    changes = []
    for draw in draws(x, len(x), seed) * unit * (reach * geometry.norm(x) / len(x) ** 0.5):
        deadline.check()
        target = feasible_points.nearby(p, x, draw)
        if target is None or not (end := h(target)).finite:
            return None
        moves.append((target - x) / unit)
        changes.append((end.gradient - start.gradient + l2 * (target - x)) * unit)
    U, sigma, basis = torch.linalg.svd(torch.stack(moves).double())
    rank = int((sigma > reach * sigma[0]).count_nonzero())
    if not rank:
        return None
    basis = basis[:rank]
    images = (U[:, :rank] / sigma[:rank]).T @ torch.stack(changes).double()
    hessian = basis @ images.T
    curvatures, vectors = torch.linalg.eigh((hessian + hessian.T) / 2)
    # The asymmetry shows the measurement's error, below which a curvature means nothing.
    errors = ((hessian - hessian.T) @ vectors).square().mean(0).sqrt()
    floor = errors.clamp(min=_FLAT * float(curvatures[-1]))
    conjugate = (vectors * curvatures.maximum(floor).rsqrt()).T @ basis * unit
    return conjugate if conjugate.isfinite().all() else None


def _minimiser(p: Problem, point: Point, basis: Tensor) -> Tensor:
    """Minimise the quadratic model, with the bounds, L1 terms and ranges as rows of its dual."""
    x = point.x.double()
    l1, l2, lb, ub, center = p.geometry.coefficients(x)
    # An L1 term is a soft equality, with its weight as the penalty.
    parts = [Bounds(lb, ub, None), Bounds(center, center, l1)]
    images = [basis, basis]
    values = [x, x]
    ranges = _ranges(p)
    if len(ranges):
        system = p.system.double
        parts.append(Bounds(system.lb[ranges], system.ub[ranges], system.costs[ranges]))
        images.append(torch.stack([system.apply(move)[ranges] for move in basis]))
        values.append(system.apply(x)[ranges])
    rows = torch.cat(images, 1)
    bounds = Bounds.joined(parts).arrays
    gram = (rows.T @ rows).numpy(force=True)
    np.fill_diagonal(gram, gram.diagonal() * (1 + LEAST_DAMPING) + p.tiny)
    weights = -basis @ (point.gradient + l2 * x)
    u = np.zeros(len(gram))
    for _ in range(_REFINEMENTS):
        now = devices.on_host(torch.cat(values) + weights @ rows)
        step = pivoting.maximise(gram, now, u, bounds, np.sqrt(gram.diagonal()), 0.0)
        weights = weights - rows @ devices.from_host(step, x)
        u = u + step
    return (x + weights @ basis).to(point.x)


def _ranges(p: Problem) -> Tensor:
    """Return the index of the rows that are not hard equalities."""
    hard = p.system.hard
    return (hard.lb < hard.ub).nonzero()[:, 0]
