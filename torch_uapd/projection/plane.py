"""Cheaper operations for a problem with no prox term, whose feasible set is a plane."""

from __future__ import annotations

from functools import cached_property

from torch import Tensor

from ..constraints.system import System
from .equalities import EqualityProjector
from .v_step import VStep


class Plane:
    """The set {x : A x = b} in a metric. With no rows it is the whole space."""

    def __init__(self, system: System, v_step: VStep) -> None:
        self._system = system
        self._v_step = v_step

    def is_accurate(self, like: Tensor) -> bool:
        """Factor the rows for vectors like this one, and say whether projections meet them."""
        return not self._system.rows or self._projector.is_accurate(like)

    def tangent(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """Return gradient + Aᵀλ for the λ that minimises its norm, and that λ."""
        if not self._system.rows:
            return gradient, self._system.lb
        if self._system.A.shape[1] == gradient.numel():
            return self._projector.tangent(gradient)
        r = gradient.clone()
        columns = self._system.columns
        r[columns], lam = self._projector.tangent(gradient[columns])
        return r, lam

    def correct(self, x: Tensor) -> Tensor:
        """Project in place a point that rounding has taken off the plane, and return it."""
        if not self._system.rows:
            return x
        if self._system.A.shape[1] == x.numel():
            self._projector.correct(x)
        else:
            part = x[self._system.columns]
            self._projector.correct(part)
            x[self._system.columns] = part
        return x

    def onto_null_space(self, move: Tensor) -> Tensor:
        """Make a move of the constrained entries parallel to the plane in place, and return τλ."""
        return self._projector.onto_null_space(move)

    @cached_property
    def _projector(self) -> EqualityProjector:
        projector = self._v_step.projector
        assert isinstance(projector, EqualityProjector)
        return projector
