"""All the constraints of a problem as one system, lb <= A x <= ub."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import scipy.sparse
import torch
from torch import Tensor

from ..common import devices
from ..common.layout import index_of
from .bounds import Bounds
from .dependencies import Dependencies, inverse
from .factors import Normal, normal_equations
from .operators import Dense, Matrix, Operator

_MAX_EQUILIBRATIONS = 10  # Each round about halves the logarithm of the imbalance that is left.


@dataclass(frozen=True)
class System(Bounds):
    """The stacked rows, in the user's units. A has columns for the constrained tensors only."""

    A: Operator
    spans: tuple[slice, ...]  # where the constrained tensors lie in x
    eps: float  # the precision of A's entries

    @staticmethod
    def empty(like: Tensor) -> System:
        none = like.new_zeros(0)
        return System(none, none, None, Dense(none.view(0, 0)), (), torch.finfo(like.dtype).eps)

    @cached_property
    def rows(self) -> int:
        return self.A.shape[0]

    @cached_property
    def columns(self) -> slice | Tensor:
        """The index of the constrained entries of x."""
        return index_of(self.spans, self.lb.device)

    @cached_property
    def hard(self) -> System:
        """This system with no bounds on its soft rows."""
        if self.penalty is None:
            return self
        lb, ub = self.hard_bounds
        return replace(self, lb=lb, ub=ub, penalty=None)

    @property
    def is_affine(self) -> bool:
        return self.only_equalities and self.penalty is None

    def relaxed(self, x: Tensor, eps: float) -> System:
        """Return this system with each hard inequality wider by its rounding error at x.

        Inequalities that leave no slack may conflict once they are rounded, and their multipliers
        would then grow without end.
        """
        is_rounded = self._rounded_inequalities
        if is_rounded is None:
            return self
        room = self.A.row_squares(x.square()).sqrt_()  # x holds the constrained entries.
        below, above = (
            (eps * (room + bound.abs())).where(mask, 0.0)
            for bound, mask in zip((self.lb, self.ub), is_rounded, strict=True)
        )
        return replace(self, lb=self.lb - below, ub=self.ub + above)

    @cached_property
    def _rounded_inequalities(self) -> Tensor | None:
        """Masks of the lower and the upper bounds that `relaxed` moves, if there are any.

        A row of exact entries with a bound of zero is kept, so that orderings hold exactly.
        """
        assert isinstance(self.A, Matrix)
        if self.only_equalities:
            return None
        bounds = torch.stack(self.hard_bounds)
        is_exact = (bounds == 0) & self.A.exact_rows.to(bounds.device)
        masks = bounds.isfinite() & (self.lb < self.ub) & ~is_exact
        return masks if masks.any() else None

    def times(self, tau: float) -> System:
        """Return this system for an objective that is τ times as large."""
        if self.penalty is None:
            return self
        return replace(self, penalty=(self.penalty * tau).where(self.penalty.isfinite(), torch.inf))

    @cached_property
    def double(self) -> System:
        """A matrix in float64 for the factorisations, on the CPU if the device has none."""
        assert isinstance(self.A, Matrix)
        if self.lb.dtype == torch.float64:
            return self
        lb = devices.widened(self.lb)
        ub = devices.widened(self.ub)
        penalty = None if self.penalty is None else devices.widened(self.penalty)
        return replace(self, A=self.A.wide, lb=lb, ub=ub, penalty=penalty)

    @cached_property
    def host_matrix(self) -> scipy.sparse.csr_array:
        """A sparse copy of A on the CPU, in float64."""
        assert isinstance(self.A, Matrix)
        return self.A.wide.to_scipy()

    @property
    def widest(self) -> System:
        """This system in the best precision that it can have beside the prox terms."""
        can_widen = isinstance(self.A, Matrix) and not devices.is_limited(self.lb.device)
        return self.double if can_widen else self

    def matching(self, x: Tensor) -> System:
        """Return this system in the dtype of x, which is its own or float64."""
        return self if x.dtype == self.lb.dtype else self.double

    def apply(self, x: Tensor) -> Tensor:
        return self.A.apply(x[self.columns])

    def adjoint(self, lam: Tensor, like: Tensor) -> Tensor:
        """Return Aᵀλ with an entry for all of x."""
        result = torch.zeros_like(like)
        result[self.columns] = self.A.adjoint(lam)
        return result

    def dense_rows(self, index: Sequence[int], like: Tensor) -> Tensor:
        """Return these rows with unit norm, and with an entry for all of x."""
        rows = like.new_zeros(len(index), len(like))
        for row, i in zip(rows, index, strict=True):
            unit = like.new_zeros(self.rows)
            unit[i] = 1
            row[self.columns] = self.matching(like).A.adjoint(unit)
        return torch.nn.functional.normalize(rows, eps=torch.finfo(like.dtype).tiny)

    def row_terms(self, x: Tensor) -> Tensor:
        """Return the size of the terms that each row adds up."""
        return self.A.row_squares(x[self.columns].square()).sqrt()

    def mean_terms(self, x: Tensor) -> Tensor:
        """Return `row_terms` as if x's entries were of one size, in the units of A's columns."""
        return ((x.square() * self.entry_scales(x)).mean() / self._equilibrated_weights).sqrt()

    def entry_scales(self, x: Tensor) -> Tensor:
        """Return `column_scales` for all of x, with 1 for the entries that no row covers."""
        scales = torch.ones_like(x)
        scales[self.columns] = self.column_scales
        return scales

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
        return inverse(squares)

    @cached_property
    def column_scales(self) -> Tensor:
        """Each column's squared size once rows and columns are equilibrated (Ruiz's method)."""
        scales = self.lb.new_ones(self.A.shape[1])
        for _ in range(_MAX_EQUILIBRATIONS if self.rows else 0):
            squares = self.A.column_squares(inverse(self.A.row_squares(scales.reciprocal())))
            used = squares > 0
            if not used.any():
                break
            old = scales
            scales = (squares * scales).sqrt()
            scales = torch.where(used, scales / scales[used].median(), 1.0)
            if (scales / old).log_().abs_().max() < 0.2:
                break
        return scales.clamp_(1e-8, 1e8)

    @cached_property
    def _equilibrated_weights(self) -> Tensor:
        """`row_weights` in the metric that equilibrates the columns."""
        return inverse(self.A.row_squares(self.column_scales.reciprocal()))

    @cached_property
    def normal(self) -> Normal:
        assert isinstance(self.A, Matrix)
        return normal_equations(self.A)

    @cached_property
    def dependencies(self) -> Dependencies:
        """Those among the hard equalities."""
        wide = self.double.hard
        assert isinstance(wide.A, Matrix)
        return Dependencies(wide.A, self.normal, wide.lb == wide.ub, self.eps)

    @cached_property
    def consistent(self) -> System:
        """`double`, without the disagreement that rounding leaves between dependent equalities.

        Otherwise the multipliers would grow without end.
        """
        wide = self.double
        gap = self.dependencies.unreachable(wide.lb.where(wide.lb == wide.ub, 0.0))
        return replace(wide, lb=wide.lb - gap, ub=wide.ub - gap)
