"""The problem without its loss: the prox terms and the constraints, in one metric."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from ..common.options import Options
from ..common.oracle import Point
from ..constraints.system import System
from . import choice, soft
from .geometry import Geometry, Term
from .plane import Plane
from .repair import RepairableRows
from .row_scaling import RowScaling
from .v_step import VStep


class Problem:
    """Immutable. Its parts are built on first use, and keep what they have factored."""

    def __init__(
        self,
        terms: Sequence[Term],
        system: System,
        options: Options,
        eps: float,
        T: Tensor | None = None,
        exact: bool = False,
        rows: RepairableRows | None = None,
    ) -> None:
        """T is the metric, and `exact` says whether the v step meets the constraints itself.

        A variant passes on `rows`, so that they are repaired only once.
        """
        self.geometry = Geometry(terms, T)
        self.system = system
        self.options = options
        self.eps = eps  # the parameters' precision
        self.tiny = torch.finfo(system.lb.dtype).tiny
        self.longest_step = self.tiny**-0.8  # τ must fit the dtype, with room to grow.
        self.exact = exact
        self.has_exact_rows = system.rows > 0 and exact
        self.has_dual_steps = system.rows > 0 and not exact
        self.has_penalty = bool(terms) or system.penalty is not None
        self.is_plane = not terms and (not system.rows or (exact and system.is_affine))
        self._rows = rows or RepairableRows(system, terms, eps)
        self.v_step = VStep(self.geometry, self._rows, exact)
        self.plane = Plane(system, self.v_step)  # It applies only if `is_plane`.
        self.row_scaling = RowScaling(system, T, options.adaptive)
        self._last_variant: Problem | None = None

    @cached_property
    def plan(self) -> choice.Plan:
        return choice.plan(self.system, self.geometry, self.options)

    @cached_property
    def mu(self) -> float:
        """h's strong convexity in this metric."""
        T = self.geometry.T
        return self.options.mu * (1.0 if T is None else float(T.min()))

    def objective(self, point: Point) -> float:
        """Return f = h + g."""
        return point.value + self.penalty(point.x)

    def penalty(self, x: Tensor) -> float:
        """Return g: the prox terms, and the cost of the soft rows."""
        if self.system.penalty is None:
            return self.geometry.value(x)
        return self.geometry.value(x) + soft.cost(self.system, x, self.exact)

    def penalty_slope(self, x: Tensor) -> float:
        """Return an estimate of the norm of g's subgradient at x."""
        if not self.has_penalty:
            return 0.0
        size = self.geometry.norm(x)
        slope = abs(self.geometry.value(x)) / size if size else 0.0
        if self.system.penalty is None:
            return slope
        return max(slope, soft.slope(self.system, self.geometry, x, self.exact))

    def variant(self, T: Tensor | None, exact: bool) -> Problem:
        """Return this problem in the metric T, and with this kind of v step.

        The last result is kept, so that passing the same tensor again costs no factorisation.
        """
        for problem in (self, self._last_variant):
            if problem is not None and problem.geometry.T is T and problem.exact == exact:
                return problem
        self._last_variant = self._with(self.geometry.terms, T, exact)
        return self._last_variant

    def in_metric(self, T: Tensor | None) -> Problem:
        """Return this problem in another metric, without keeping the result."""
        return self if T is self.geometry.T else self._with(self.geometry.terms, T, self.exact)

    @cached_property
    def unscaled(self) -> Problem:
        """This problem with exact steps, and with no metric."""
        return self._with(self.geometry.terms, None, exact=True)

    @property
    def euclidean(self) -> Problem:
        """This problem without Bregman geometry, in which a tiny entry can look stationary."""
        return self._euclidean if self.geometry.is_bregman else self

    @cached_property
    def _euclidean(self) -> Problem:
        return self._with(self.geometry.euclidean.terms, self.geometry.T, self.exact)

    def _with(self, terms: Sequence[Term], T: Tensor | None, exact: bool) -> Problem:
        return Problem(terms, self.system, self.options, self.eps, T, exact, self._rows)
