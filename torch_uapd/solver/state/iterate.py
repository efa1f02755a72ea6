"""The iterate: the paper's x, v and λ, and h at x."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

from ...common.oracle import Point
from ...projection.problem import Problem
from .record import Record


@dataclass
class Iterate(Record):
    x: Tensor
    v: Tensor
    lam: Tensor
    lam_mean: Tensor  # λ̄, the best estimate of λ*
    value: float = math.nan  # h(x)
    gradient: Tensor | None = None  # ∇h(x), once the run has begun
    Av: Tensor | None = None  # kept for dual steps
    is_v_step: bool = False  # whether x is a whole v step, with its exact zeros

    @property
    def point(self) -> Point:
        assert self.gradient is not None
        return Point(self.x, self.value, self.gradient)

    def move_to(self, point: Point, *, is_v_step: bool = False) -> None:
        self.x, self.value, self.gradient = point
        self.is_v_step = is_v_step

    def set_momentum(self, p: Problem, v: Tensor) -> None:
        self.Av = p.system.apply(v) if p.has_dual_steps else None
        self.v = v

    def set_multipliers(self, lam: Tensor) -> None:
        self.lam = self.lam_mean = lam

    def advance(
        self,
        point: Point,
        v: Tensor,
        Av: Tensor | None,
        lam: Tensor,
        lam_hat: Tensor,
        fraction: float,
    ) -> None:
        """Accept a trial of Algorithm 1. λ̄ averages λ̂ as x averages v."""
        self.move_to(point)
        self.v = v
        self.Av = Av
        self.lam = lam
        if lam.numel():
            self.lam_mean = self.lam_mean.lerp(lam_hat, fraction)

    def place(self, x: Tensor) -> None:
        """Set x and v to a point that has not been evaluated. The value stays, for `stats`."""
        self.x = self.v = x
        self.gradient = self.Av = None
