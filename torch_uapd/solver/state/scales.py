"""The metric, what is known of h's curvature, and the norms that are measured in the metric."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

from ...common.oracle import Point
from ...projection.problem import Problem
from .record import Record

# The norms are measured this often: it costs about as much as a step without its closure.
MEASURE_EVERY = 5
# A step's curvature is trusted until x has moved by this fraction of its norm.
_TRUSTED_DISTANCE = 0.25
_MIN_KINKED_TRIALS = 3  # h has kinks once this many trials suggest one. A single trial may err.


@dataclass
class Metric(Record):
    """What is known of h's curvature."""

    T: Tensor | None = None  # a step factor for each entry; None means 1
    L: float = 0.0  # the curvature that probes measured
    k_probed: int | None = None  # the step at which they did; None if they are due again
    mu: float = 0.0  # the curvature along the last step that met any
    least_curvature: float = math.inf  # the least along a quasi-Newton step near x
    travelled: float = 0.0  # the distance since that step, relative to ‖x‖
    convex: bool = True  # until h is seen to be concave along some move
    kinks: int = 0  # trials that met one, less those on which h was a parabola
    are_kinks_assumed: bool = False  # because h was linear around an earlier point
    has_jump: bool = False  # whether a jump of the gradient has been located

    @property
    def has_kinks(self) -> bool:
        return self.kinks >= _MIN_KINKED_TRIALS

    @property
    def is_linear(self) -> bool:
        """Whether neither the probes nor the steps have met any curvature."""
        return self.k_probed is not None and self.convex and not (self.L or self.mu or self.kinks)

    def note_kink(self) -> None:
        self.kinks = min(self.kinks + 1, 3 * _MIN_KINKED_TRIALS)

    def set_kinks_assumed(self) -> None:
        if not self.has_kinks:
            self.kinks = _MIN_KINKED_TRIALS
            self.are_kinks_assumed = True

    def note_jump(self) -> None:
        self.has_jump = True

    def discard_kinks(self) -> None:
        self.kinks = 0
        self.are_kinks_assumed = False
        self.has_jump = False

    def forget_kinks(self) -> None:
        """Discard the kinks, and the metric that was chosen for them."""
        self.discard_kinks()
        self.expire()

    def note_parabola(self) -> None:
        self.kinks = max(self.kinks - 1, 0)

    def probed(self, L: float, k: int) -> None:
        self.L = L
        self.k_probed = k

    def adopt(self, T: Tensor | None) -> None:
        self.T = T

    def replace(self, T: Tensor | None, like: Tensor) -> None:
        """Adopt a new metric for the same loss, and keep the evidence of a low curvature.

        No direction's curvature grows by more than the largest factor by which T does.
        """
        old, new = (like.new_ones(1) if each is None else each for each in (self.T, T))
        self.least_curvature *= float((new / old).max())
        self.mu = 0.0
        self.adopt(T)

    def expire(self) -> None:
        self.k_probed = None

    def note_concavity(self) -> None:
        self.convex = False
        self.expire()  # The metric of a non-convex h is chosen differently.

    def note_step(self, curvature: float) -> None:
        self.mu = curvature if curvature > 0 else self.mu

    def note_descent(self, curvature: float, fraction: float) -> None:
        """Record a step that lowered h measurably. Its length was this fraction of ‖x‖."""
        self.travelled += fraction
        if curvature <= self.least_curvature or self.travelled > _TRUSTED_DISTANCE:
            self.least_curvature = curvature
            self.travelled = 0.0

    def forget_steps(self) -> None:
        self.least_curvature = math.inf
        self.mu = 0.0


@dataclass
class Norms(Record):
    residual: float = math.inf  # the norm of the Lagrangian's gradient
    G: float = 0.0  # the size of the terms that cancel in it
    R: float = 0.0  # ‖x‖
    R_max: float = 0.0

    def measure(self, p: Problem, point: Point) -> None:
        """Record the size of x, and of the objective's slopes."""
        size = p.geometry.norm(point.x)
        self.R = size
        self.R_max = max(self.R_max, size)
        self.G = max(p.geometry.dual_norm(point.gradient), p.penalty_slope(point.x))

    def note_residual(self, norm: float) -> None:
        self.residual = norm

    def change_units(self, size: float) -> None:
        """Convert to a metric in which x has this size."""
        self.R_max *= size / self.R if self.R else 0.0
