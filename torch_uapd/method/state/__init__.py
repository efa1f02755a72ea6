"""Everything that a run remembers, as a few small records."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from enum import Enum, auto

from torch import Tensor

from ..options import Options
from ..oracle import Oracle
from ..subproblem.problem import Problem
from .best import Best
from .counts import Checks, Counts, Schedule
from .history import History
from .iterate import Iterate
from .pace import Pace
from .record import Record
from .scales import Metric, Sizes

# Optimizers that were pickled in format 1 look for Options here.
__all__ = ["Options", "Outcome", "Phase", "State", "Unstarted"]


class Outcome(Enum):
    """What a phase tells the driver. Only the first has made a step."""

    STEPPED = auto()
    OFF_ROWS = auto()  # An exact v step fell short.
    CYCLE_OVER = auto()
    SLOW = auto()  # The phase has stopped paying.
    FAILED = auto()


class Phase(Record):
    """A kind of step, and what it remembers until the next restart."""

    def step(self, p: Problem, h: Oracle, s: State) -> Outcome:
        raise NotImplementedError

    @property
    def mean_tangent(self) -> tuple[Tensor, float] | None:
        """The slope of a mean of h's tangents, and its value at x, if the phase keeps one."""
        return None


@dataclass
class Unstarted(Phase):
    """The next step starts afresh from x and λ."""


@dataclass
class State:
    """A step works on a copy, which replaces the original only once the step has succeeded."""

    iterate: Iterate
    pace: Pace = field(default_factory=Pace)
    metric: Metric = field(default_factory=Metric)
    sizes: Sizes = field(default_factory=Sizes)
    history: History = field(default_factory=History)
    best: Best = field(default_factory=Best)
    counts: Counts = field(default_factory=Counts)
    schedule: Schedule = field(default_factory=Schedule)
    checks: Checks = field(default_factory=Checks)
    phase: Phase = field(default_factory=Unstarted)

    @classmethod
    def at(cls, x: Tensor, lam: Tensor, M: float = 0.0) -> State:
        return cls(Iterate(x, x, lam, lam), Pace(M=M))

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
        return not isinstance(self.phase, Unstarted)

    @property
    def steps_since_start(self) -> int:
        return self.counts.k - self.schedule.k_start

    def view(self, p: Problem) -> Problem:
        """Return the problem in this state's metric, and with its kind of v step."""
        return p.variant(self.metric.T, self.schedule.exact)

    def transplant(self, x: Tensor) -> State:
        """Return a state at an x that this one's tensors do not fit. It keeps M and the counts."""
        fresh = State.at(x, self.iterate.lam, self.pace.M)
        return replace(fresh, counts=self.counts.copy())

    def copy(self) -> State:
        twin = object.__new__(State)
        twin.__dict__ = {name: record.copy() for name, record in self.__dict__.items()}
        return twin
