"""The bounds of some rows, and the rules for their multipliers. The rows need not be linear."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.devices import Array, on_host


def none_if_all_hard(penalty: Tensor) -> Tensor | None:
    """Return the penalties as `Bounds` keeps them: None unless a row is soft."""
    return penalty if penalty.isfinite().any() else None


class Arrays(NamedTuple):
    lb: Array
    ub: Array
    penalty: Array | None


@dataclass(frozen=True)
class Bounds:
    lb: Tensor
    ub: Tensor
    penalty: Tensor | None  # the cost of a unit of violation, if any row is soft

    @staticmethod
    def joined(parts: Sequence[Bounds]) -> Bounds:
        lb, ub, penalty = map(torch.cat, zip(*((p.lb, p.ub, p.costs) for p in parts), strict=True))
        return Bounds(lb, ub, penalty)

    @property
    def costs(self) -> Tensor:
        """The penalty of each row, which is inf for a hard one."""
        return torch.full_like(self.lb, torch.inf) if self.penalty is None else self.penalty

    @cached_property
    def arrays(self) -> Arrays:
        penalty = None if self.penalty is None else on_host(self.penalty)
        return Arrays(on_host(self.lb), on_host(self.ub), penalty)

    def equal(self, other: Bounds) -> bool:
        return self.lb.equal(other.lb) and self.ub.equal(other.ub) and self.costs.equal(other.costs)

    @cached_property
    def only_equalities(self) -> bool:
        return torch.equal(self.lb, self.ub)

    @cached_property
    def hard_bounds(self) -> tuple[Tensor, Tensor]:
        """lb and ub, with infinite ones for the soft rows."""
        if self.penalty is None:
            return self.lb, self.ub
        is_soft = self.penalty.isfinite()
        return self.lb.masked_fill(is_soft, -torch.inf), self.ub.masked_fill(is_soft, torch.inf)

    def excess(self, values: Tensor) -> Tensor:
        """Return how far each row is outside its bounds, whether it is hard or soft."""
        return values - values.clamp(self.lb, self.ub)

    def violation(self, values: Tensor) -> Tensor:
        return values - values.clamp(*self.hard_bounds)

    def ascend(self, lam: Tensor, values: Tensor, sigma: Tensor) -> Tensor:
        """Return λ + σ(values − b), with b the row's active bound, or 0 for an inactive row."""
        above = torch.addcmul(lam, sigma, values - self.ub)
        if not self.only_equalities:
            above = above.clamp_(min=0) + torch.addcmul(lam, sigma, values - self.lb).clamp_(max=0)
        return self.capped(above)

    def active_bound(self, lam: Tensor, values: Tensor) -> Tensor:
        """Return the value nearest to these at which each row can have this multiplier."""
        bound = self.lb
        if not self.only_equalities:
            nearest = values.clamp(self.lb, self.ub)
            bound = torch.where(lam > 0, self.ub, torch.where(lam < 0, self.lb, nearest))
        if self.penalty is not None:  # A soft row that pays its full penalty may be violated.
            bound = torch.where(lam >= self.penalty, bound.maximum(values), bound)
            bound = torch.where(lam <= -self.penalty, bound.minimum(values), bound)
        return bound

    def capped(self, lam: Tensor) -> Tensor:
        return lam if self.penalty is None else lam.clamp(-self.penalty, self.penalty)

    def admissible(self, lam: Tensor) -> Tensor:
        """Zero the multipliers whose sign needs an infinite bound, and cap those of soft rows."""
        return self.capped(lam.masked_fill(torch.where(lam > 0, self.ub, self.lb).isinf(), 0.0))

    def cost(self, values: Tensor) -> float:
        """Return what the soft rows add to the objective."""
        if self.penalty is None:
            return 0.0
        costs = self.penalty * self.excess(values).abs()
        return float(costs.where(self.penalty.isfinite(), 0.0).sum())
