"""The units of the problem: the metric, and the sizes that are measured in it."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

from ..oracle import Point
from ..subproblem.problem import Problem
from .record import Record

# A step's curvature describes h until x has travelled this share of its norm from there.
_NEARBY = 0.25
_KINKS = 3


@dataclass
class Metric(Record):
    """What is known of h's curvature."""

    T: Tensor | None = None  # a step factor for each entry; None means 1
    L: float = 0.0  # the curvature that probes measured
    k_probed: int | None = None  # the step at which they did; None if they are due again
    mu: float = 0.0  # the curvature along the last step that met any
    softest: float = math.inf  # the least along a quasi-Newton step near x ...
    travelled: float = 0.0  # ... and the way since that step, relative to ‖x‖
    convex: bool = True  # until h is seen to bend downwards
    kinks: int = 0  # trials that met one, less those on which h was a parabola

    @property
    def has_kinks(self) -> bool:
        return self.kinks >= _KINKS

    @property
    def is_linear(self) -> bool:
        """Whether neither the probes nor the steps have seen h bend."""
        return self.k_probed is not None and self.convex and not (self.L or self.mu or self.kinks)

    def note_kink(self) -> None:
        self.kinks = min(self.kinks + 1, 3 * _KINKS)

    def note_parabola(self) -> None:
        self.kinks = max(self.kinks - 1, 0)

    def probed(self, L: float, k: int) -> None:
        self.L, self.k_probed = L, k

    def adopt(self, T: Tensor | None) -> None:
        self.T = T

    def expire(self) -> None:
        self.k_probed = None

    def note_concavity(self) -> None:
        self.convex = False
        self.expire()  # The metric has to be more careful.

    def note_step(self, curvature: float) -> None:
        self.mu = curvature if curvature > 0 else self.mu

    def note_descent(self, curvature: float, share: float) -> None:
        """Note a step that lowered h measurably. Its length was this share of ‖x‖."""
        self.travelled += share
        if curvature <= self.softest or self.travelled > _NEARBY:
            self.softest, self.travelled = curvature, 0.0

    def forget_steps(self) -> None:
        self.softest, self.mu = math.inf, 0.0


@dataclass
class Sizes(Record):
    residual: float = math.inf  # the norm of the Lagrangian's gradient
    G: float = 0.0  # the size of the terms that cancel in it
    R: float = 0.0  # ‖x‖
    R_max: float = 0.0

    def measure(self, p: Problem, point: Point) -> None:
        """Record the size of x, and of the objective's slopes."""
        size = p.geometry.norm(point.x)
        self.R, self.R_max = size, max(self.R_max, size)
        self.G = max(p.geometry.dual_norm(point.gradient), p.pull(point.x))

    def note_residual(self, norm: float) -> None:
        self.residual = norm

    def change_units(self, size: float) -> None:
        """Convert to a metric in which x has this size."""
        self.R_max *= size / self.R if self.R else 0.0
