"""All the constraints of a problem as one system, lb <= A x <= ub."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from .. import devices
from .operators import Dense, Matrix, Operator


@dataclass(frozen=True)
class System:
    """The stacked rows, in the user's units. A has columns for the constrained tensors only."""

    A: Operator
    lb: Tensor
    ub: Tensor
    spans: tuple[slice, ...]  # where the constrained tensors lie in x
    eps: float  # the precision of A's entries

    @staticmethod
    def empty(like: Tensor) -> System:
        none = like.new_zeros(0)
        return System(Dense(none.view(0, 0)), none, none, (), torch.finfo(like.dtype).eps)

    @cached_property
    def rows(self) -> int:
        return self.A.shape[0]

    @cached_property
    def columns(self) -> slice | Tensor:
        """The index of the constrained entries of x."""
        start, stop = (self.spans[0].start, self.spans[-1].stop) if self.spans else (0, 0)
        if stop - start == self.A.shape[1]:
            return slice(start, stop)
        return torch.cat([torch.arange(s.start, s.stop, device=self.lb.device) for s in self.spans])

    @cached_property
    def only_equalities(self) -> bool:
        return torch.equal(self.lb, self.ub)

    @cached_property
    def double(self) -> System:
        """A matrix in float64 for the factorisations, on the CPU if the device has none."""
        assert isinstance(self.A, Matrix)
        if self.lb.dtype == torch.float64:
            return self
        lb, ub = devices.widened(self.lb), devices.widened(self.ub)
        return replace(self, A=self.A.double(), lb=lb, ub=ub)

    @property
    def widest(self) -> System:
        """This system in the best precision that it can have beside the prox terms."""
        can_widen = isinstance(self.A, Matrix) and not devices.is_limited(self.lb.device)
        return self.double if can_widen else self

    def apply(self, x: Tensor) -> Tensor:
        return self.A.apply(x[self.columns])

    def adjoint(self, lam: Tensor, like: Tensor) -> Tensor:
        """Return Aᵀλ with an entry for all of x."""
        force = torch.zeros_like(like)
        force[self.columns] = self.A.adjoint(lam)
        return force

    def violation(self, Ax: Tensor) -> Tensor:
        return Ax - Ax.clamp(self.lb, self.ub)

    def ascend(self, lam: Tensor, Av: Tensor, sigma: Tensor) -> Tensor:
        """Return λ + σ(Av − b), with b the bound that the row presses on, or 0 if there is none."""
        above = torch.addcmul(lam, sigma, Av - self.ub)
        if self.only_equalities:
            return above
        return above.clamp_(min=0) + torch.addcmul(lam, sigma, Av - self.lb).clamp_(max=0)

    def pressed_bound(self, lam: Tensor, Ax: Tensor) -> Tensor:
        """Return the bound that each multiplier's sign selects; for zero, the nearest value."""
        if self.only_equalities:
            return self.lb
        nearest = Ax.clamp(self.lb, self.ub)
        return torch.where(lam > 0, self.ub, torch.where(lam < 0, self.lb, nearest))

    def admissible(self, lam: Tensor) -> Tensor:
        """Zero the multipliers that press on an infinite bound."""
        return lam.masked_fill(torch.where(lam > 0, self.ub, self.lb).isinf(), 0.0)

    def row_terms(self, x: Tensor) -> Tensor:
        """Return the size of the terms that each row adds up."""
        return self.A.row_squares(x[self.columns].square()).sqrt()

    def column_terms(self, lam: Tensor) -> Tensor:
        """Return the size of the terms that each entry of Aᵀλ adds up."""
        size = float(lam.abs().max()) or 1.0  # keeps the squares in range
        return self.A.column_squares((lam / size).square()).sqrt() * size

    def row_weights(self, T: Tensor | None) -> Tensor:
        """Return 1/‖row‖² in the metric T: the weights that give every row unit norm."""
        if T is None:
            squares = self.A.row_squares(self.lb.new_ones(self.A.shape[1]))
        else:
            squares = self.A.row_squares(devices.like(T, self.lb)[self.columns])
        return torch.where(squares > 0, 1 / squares, 1.0)

    @cached_property
    def dependencies(self) -> tuple[Tensor, Tensor]:
        """Return (left, right): for dependent equalities, `left @ (right @ b)` is the part of b
        that no x reaches, and `right.T @ (left.T @ λ)` the part of λ that has no effect."""
        assert isinstance(self.A, Matrix)
        rows = (self.lb == self.ub).nonzero()[:, 0]
        scale = self.row_weights(None).sqrt()
        gram = self.A.gram(scale.new_ones(self.A.shape[1]), rows)
        gram *= scale[rows, None] * scale[rows]
        factor, failed = torch.linalg.cholesky_ex(gram)
        basis = gram.new_zeros(self.rows, 0)
        if failed or (factor.diagonal() < 1e-4).any():
            values, vectors = torch.linalg.eigh(gram)
            null = values <= max(1e-14, (4 * self.eps) ** 2) * values[-1]
            basis = gram.new_zeros(self.rows, int(null.sum()))
            basis[rows] = vectors[:, null]
        return basis / scale[:, None], basis.T * scale

    def unreachable(self) -> Tensor:
        """Return the part of the equalities' right side that lies outside the range of A."""
        left, right = self.dependencies
        return left @ (right @ torch.where(self.lb == self.ub, self.lb, 0.0))
