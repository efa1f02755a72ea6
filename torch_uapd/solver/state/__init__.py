"""The solver's state, as a few small records."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import ClassVar

from torch import Tensor

from ...common.oracle import Oracle, Point
from ...projection.problem import Problem
from .best import Best
from .counts import Checks, Counts, Schedule
from .history import History
from .iterate import Iterate
from .record import Record
from .scales import MEASURE_EVERY, Metric, Norms
from .step_sizes import StepSizes
from .tangents import Tangents


class Outcome(Enum):
    """What a phase's `step` returns. Only the first means that it has made a step."""

    STEPPED = auto()
    PROJECTION_FAILED = auto()  # An exact v step did not meet the constraints.
    CYCLE_OVER = auto()  # The accelerated iteration is due for a restart.
    SLOW = auto()  # The phase has stopped making progress.
    FAILED = auto()  # It found no acceptable step.


class Shortcut(Enum):
    """A costly method that a phase may ask the driver to try. Each may move x a long way."""

    SUPPORT = auto()  # exact steps on the few entries that are not zero
    NEWTON = auto()  # Newton steps with the whole Hessian
    VALLEY = auto()  # jumps along a flat valley


class Phase(Record):
    """A kind of step, and what it remembers until the next restart.

    Whatever depends on the kind of step is one of its methods. The defaults suit Algorithm 1.
    """

    has_started: ClassVar[bool] = True
    is_stochastic: ClassVar[bool] = False  # whether the loss changes with every step

    def step(self, p: Problem, h: Oracle, s: State) -> Outcome:
        raise NotImplementedError

    # What the driver asks before a step.

    def is_metric_due(self, s: State, is_scheduled: bool) -> bool:
        """Whether to estimate the metric now. By default, if the schedule says so."""
        return is_scheduled

    def better_metric(self, p: Problem, s: State) -> Tensor | None:
        """Return a new metric, if its own steps have shown that the present one does not fit."""
        return None

    def yields_to_bundle(self) -> bool:
        """Whether bundle steps should replace it, if the loss turns out to have kinks."""
        return True

    def due_shortcut(self, p: Problem, s: State) -> Shortcut | None:
        return None

    # What a restart asks.

    def leave(self, p: Problem, s: State, outcome: Outcome) -> None:
        """Record in the schedule when this phase may be tried again."""

    def diagnose(self, p: Problem, h: Oracle, s: State, outcome: Outcome) -> Shortcut | None:
        """Record why it was slow or has failed on an unchanged loss, and return any remedy."""
        return None

    def restarted(self, s: State) -> Phase | None:
        """Return this phase for a new cycle, if it continues through restarts."""
        return None

    def inherit(self, earlier: Phase) -> None:
        """Take over what an earlier phase has learnt of the same h, in another metric."""

    def looks_smooth(self, s: State) -> bool:
        """Whether it has run a cycle of Algorithm 1 and met no kink."""
        return False

    def descend_quickly(self, p: Problem, h: Oracle, s: State, steps: int) -> None:
        """Take up to so many steps, if so few of this kind can reach the floor of a valley."""

    # What the stopping test asks.

    def has_stalled(self, s: State) -> bool:
        """Whether its own measure of progress says that more steps will not help."""
        return False

    def is_working_in_place(self, s: State) -> bool:
        """Whether it is making progress that need not show in x or in the objective."""
        return False

    def is_idle(self, s: State, has_f_settled: bool) -> bool:
        """Whether more steps are of little use. By default, once f has stopped falling."""
        return has_f_settled

    def least_progress(self, tol: float) -> float:
        """Return the relative fall of the objective that counts as progress."""
        return tol

    def steps_between_tests(self) -> int:
        return MEASURE_EVERY

    def is_worth_testing(self, stationarity: float, tol: float, earlier: float, s: State) -> bool:
        """Whether this estimate calls for a test. `earlier` is the residual a few steps ago."""
        return stationarity <= tol

    def noise_in_rise(self, p: Problem, s: State, rise: float) -> float:
        """Return a step's rise of the objective if only rounding can have caused it, or else 0."""
        return 0.0

    def inverse_step(self, s: State) -> float:
        """Return 1/τ for a proximal step that is as long as its own."""
        return 1 / s.step_sizes.tau_start

    def mean_tangent(self, point: Point) -> Tangents | None:
        """Return the mean of its cycle's tangents, if that differs from the one at the iterate."""
        return None

    @property
    def tangents(self) -> Tangents | None:
        """The tangents of its cutting-plane model, if it has one."""
        return None


@dataclass
class Unstarted(Phase):
    """The next step starts afresh from x and λ."""

    has_started = False


@dataclass
class State:
    """A step works on a copy, which replaces the original only once the step has succeeded."""

    iterate: Iterate
    step_sizes: StepSizes = field(default_factory=StepSizes)
    metric: Metric = field(default_factory=Metric)
    norms: Norms = field(default_factory=Norms)
    history: History = field(default_factory=History)
    best: Best = field(default_factory=Best)
    counts: Counts = field(default_factory=Counts)
    schedule: Schedule = field(default_factory=Schedule)
    checks: Checks = field(default_factory=Checks)
    phase: Phase = field(default_factory=Unstarted)

    @classmethod
    def at(cls, x: Tensor, lam: Tensor, M: float = 0.0) -> State:
        return cls(Iterate(x, x, lam, lam), StepSizes(M=M))

    @property
    def x(self) -> Tensor:
        return self.iterate.x

    @property
    def shown(self) -> Tensor:
        """What the parameters hold: x, unless `solve` has left a better point there."""
        best = self.best
        return best.x if best.is_shown and best.x is not None else self.iterate.x

    @property
    def k(self) -> int:
        return self.counts.k

    @property
    def has_started(self) -> bool:
        return self.phase.has_started

    @property
    def steps_since_start(self) -> int:
        return self.counts.k - self.schedule.k_start

    def view(self, p: Problem) -> Problem:
        """Return the problem in this state's metric, and with its kind of v step."""
        return p.variant(self.metric.T, self.schedule.exact)

    def transplant(self, x: Tensor) -> State:
        """Return a state at an x that this one's tensors do not fit. It keeps M and the counts."""
        fresh = State.at(x, self.iterate.lam, self.step_sizes.M)
        return replace(fresh, counts=self.counts.copy())

    def copy(self) -> State:
        twin = object.__new__(State)
        twin.__dict__ = {name: record.copy() for name, record in self.__dict__.items()}
        return twin
