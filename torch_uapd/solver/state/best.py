"""The best feasible point so far, and an upper limit on the objective of later iterates."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

from ...common import roundoff
from ...common.oracle import Oracle, Point
from ...projection.problem import Problem
from .record import Record


@dataclass
class Best(Record):
    ceiling: float = math.inf  # That limit. It is first set to f at the first feasible iterate.
    x: Tensor | None = None  # Only `solve` looks for it.
    value: float = math.inf  # h there
    objective: float = math.inf
    is_shown: bool = False  # whether the parameters hold it, and not the iterate

    def consider(self, x: Tensor, value: float, objective: float) -> None:
        if objective < self.objective:
            self.x = x
            self.value = value
            self.objective = objective

    def watching(self, p: Problem, h: Oracle) -> Oracle:
        """Return h, wrapped so that its points, which must be feasible, may become the best."""

        def watched(x: Tensor) -> Point:
            point = h(x)
            if point.finite:
                self.consider(x, point.value, p.objective(point))
            return point

        return watched

    def limit(self, eps: float) -> float:
        """Return the ceiling, with room for its rounding."""
        return self.ceiling + roundoff.typical(eps) * abs(self.ceiling)

    def set_ceiling(self, objective: float) -> None:
        self.ceiling = objective

    def show(self, is_shown: bool) -> None:
        self.is_shown = is_shown

    def forget(self) -> None:
        self.ceiling = self.value = self.objective = math.inf
        self.x = None
        self.is_shown = False
