"""The minimiser of a quadratic model under entrywise terms, by a primal active-set method.

It frees or fixes one entry at a time, and the model falls in each iteration. So it is slow if many
entries change, but it does not cycle on an ill-conditioned model, as Newton's method can.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ....projection.problem import Problem

MAX_SIZE = 128  # free entries and rows. Each iteration solves a dense system of that size.
_MAX_PARAMETERS = 2**14  # Each row takes a dense vector this long, and a free entry may take two.
_MAX_CHANGES = 50  # limits the cost. The lowest point so far is still of use to the caller.
_RANK_DAMPING = 1e-14  # keeps the system regular when the rows are dependent on the free entries


class Quadratic(NamedTuple):
    """⟨gradient, d⟩ + ⟨d, B d⟩/2, with B = diag(diagonal) − leftᵀ right."""

    gradient: Tensor
    diagonal: Tensor
    left: Tensor
    right: Tensor


class EntrywiseTerms(NamedTuple):
    """For each entry, l1·|v − kink| + l2/2·v² on lb ≤ v ≤ ub. Without l1 the kink is at −∞."""

    l1: Tensor
    l2: Tensor
    lb: Tensor
    ub: Tensor
    kink: Tensor

    @classmethod
    def of(cls, p: Problem, like: Tensor) -> EntrywiseTerms:
        l1, l2, lb, ub, center = p.geometry.coefficients(like)
        return cls(l1, l2, lb, ub, center.where(l1 > 0, -torch.inf))

    def are_free(self, x: Tensor) -> Tensor:
        return (self.lb < x) & (x < self.ub) & (x != self.kink)


def is_possible(p: Problem, x: Tensor) -> bool:
    is_small = p.system.rows < MAX_SIZE and len(x) <= _MAX_PARAMETERS
    return is_small and p.geometry.is_entrywise and not p.has_dual_steps


def minimise(model: Quadratic, terms: EntrywiseTerms, x: Tensor, rows: Tensor) -> Tensor:
    """Minimise the model of the move from x, and the terms, leaving these rows as they are.

    If that takes too many changes, return the lowest point so far.
    """
    l1, l2, lb, ub, kink = terms
    is_free = terms.are_free(x)
    side = (x - kink).sign()
    v = x.clone()
    slope = model.gradient + l2 * x
    diagonal = model.diagonal + l2
    for _ in range(_MAX_CHANGES):
        free = is_free.nonzero()[:, 0]
        left = model.left[:, free]
        right = model.right[:, free]
        start = v[free]
        hessian = torch.addmm(diagonal[free].diag(), left.T, right, alpha=-1)
        step, lam = _newton_step(hessian, slope.addcmul(l1, side)[free], rows[:, free])
        if not step.isfinite().all():
            break
        bound = torch.where(step > 0, ub[free], lb[free])
        bound = kink[free].clamp(lb[free], ub[free]).where(step * side[free] < 0, bound)
        room = ((bound - start) / step).masked_fill_(step == 0, torch.inf)
        t = min(1.0, float(room.min())) if len(free) else 1.0
        step *= t
        v[free] = start + step
        slope[free] += diagonal[free] * step
        slope.addmv_(model.left.T, right.mv(step), alpha=-1)
        if t < 1:
            first = room.argmin()
            v[free[first]] = bound[first]
            is_free[free[first]] = False
            continue
        reduced = slope.addmv(rows.T, lam)
        up = (reduced + l1.where(v >= kink, -l1)).neg_() * (v < ub)
        down = (reduced + l1.where(v > kink, -l1)) * (v > lb)
        violation, entry = (up.maximum(down).clamp_(min=0) * ~is_free * diagonal.rsqrt()).max(0)
        if not violation > 0:
            break
        is_free[entry] = True
        side[entry] = (v[entry] - kink[entry]).sign() or (up[entry] - down[entry]).sign()
    return v


def _newton_step(hessian: Tensor, slope: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """Return the step to the minimum along the rows, and their multipliers."""
    if not len(rows):
        return torch.linalg.solve_ex(hessian, -slope)[0], rows.new_zeros(0)
    squares = rows.square() @ hessian.diagonal().reciprocal()
    damping = (squares * -_RANK_DAMPING).where(squares > 0, -1.0).diag()
    matrix = torch.cat([torch.cat([hessian, rows.T], 1), torch.cat([rows, damping], 1)])
    solution = torch.linalg.solve_ex(matrix, torch.cat([-slope, torch.zeros_like(squares)]))[0]
    return solution[: len(slope)], solution[len(slope) :]
