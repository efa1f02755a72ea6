"""Moves the bounds of rows that conflict by less than the tolerance, so that they can be met.

Rounded data often do that, as when two marginals of a table have sums that differ by 1e-8. No
projection onto such rows exists. Verdicts are still judged on the rows as the user gave them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..common import devices
from ..common.options import TERMS_FRACTION, default_tolerance
from ..constraints.system import System
from .choice import choose_projector, has_only_equalities
from .geometry import Geometry, Term
from .projector import ProxResult

# A float64 projection onto rows that agree misses them by at most this fraction of ‖v‖.
_PROJECTION_ERROR = 1e-12
# A bound moves by at most this fraction of the default tolerance, so that the user's still holds.
_MAX_BOUND_MOVE = 0.9


class RepairableRows:
    """The rows that exact steps meet. The variants of a `Problem` share them."""

    def __init__(self, system: System, terms: Sequence[Term], eps: float) -> None:
        self.system = system
        self._geometry = Geometry(terms)
        self._tol = default_tolerance(eps)
        self._is_settled = False

    def check(self, v: Tensor) -> None:
        """Repair the rows if the first projection, v, has missed them by a small conflict.

        The result depends on the problem alone, so a resumed run finds the same one.
        """
        if self._is_settled:
            return
        # A linear projection already leaves out the part of b that cannot be met.
        is_linear = has_only_equalities(self.system, self._geometry)
        tol = self._tol
        if not is_linear and _misses_narrowly(self.system, v, tol):
            self.system = _repaired(self.system, self._geometry.euclidean.terms, tol)
        self._is_settled = True


def _misses_narrowly(system: System, v: Tensor, tol: float) -> bool:
    """Whether v violates the rows by more than rounding, but only by a little."""
    wide = system.consistent
    eps = torch.finfo(system.lb.dtype).eps
    v = devices.widened(v)
    distance = (wide.violation(wide.A.apply(v)) * wide.row_weights(None).sqrt()).norm()
    return max(eps, _PROJECTION_ERROR) < float(distance / v.norm()) < tol**0.5


def _repaired(system: System, terms: Sequence[Term], tol: float) -> System:
    """Return rows that a point in Q meets: the given ones, unless a small move is all they need."""
    hard = system.hard
    plain = Geometry(terms)
    size = max(span.stop for span in (*system.spans, *(term.span for term in terms)))
    origin = plain.project(system.lb.new_zeros(size))
    geometry = Geometry(terms, plain.even_out(system.entry_scales(origin)).reciprocal_())

    def project(rows: System, x: Tensor) -> ProxResult:
        return choose_projector(rows, geometry).project(x, torch.zeros_like(rows.lb), 0.0, x)

    nearest = project(hard, origin[system.columns])
    if not _misses_narrowly(hard, nearest.v, tol):
        return system
    # A bound of zero moves only if Q keeps its row's terms from zero, so an ordering stays exact.
    row_terms = system.A.row_squares(nearest.v.square()).sqrt() * (system.row_terms(origin) > 0)

    def largest_move(bound: Tensor) -> Tensor:
        return _MAX_BOUND_MOVE * tol * bound.abs().where(bound != 0, TERMS_FRACTION * row_terms)

    lb = hard.lb - largest_move(hard.lb)
    ub = hard.ub + largest_move(hard.ub)
    within = project(replace(hard, lb=lb, ub=ub), nearest.v)
    if not within.solved:
        return system
    excess = hard.excess(system.A.apply(within.v).clamp(lb, ub))
    is_equality = hard.lb == hard.ub
    return replace(
        system,
        lb=system.lb + excess * (is_equality | (excess < 0)),
        ub=system.ub + excess * (is_equality | (excess > 0)),
    )
