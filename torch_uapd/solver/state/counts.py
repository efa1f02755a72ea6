"""Counters of the work done, and the steps at which phases and checks are next allowed."""

from __future__ import annotations

from dataclasses import dataclass

from ...projection.choice import next_exact_attempt
from .record import Record

_LEAST_PAUSE = 5  # steps between two attempts at quasi-Newton steps


@dataclass
class Counts(Record):
    k: int = 0
    trials: int = 0  # in the last step
    calls: int = 0
    restarts: int = 0
    barrier_solves: int = 0

    def open_step(self) -> None:
        self.trials = 0

    def close_step(self) -> None:
        self.k += 1

    def add(
        self, *, trials: int = 0, calls: int = 0, restarts: int = 0, barrier_solves: int = 0
    ) -> None:
        self.trials += trials
        self.calls += calls
        self.restarts += restarts
        self.barrier_solves += barrier_solves


@dataclass
class Schedule(Record):
    """When the driver may choose each kind of step."""

    k_start: int = 0  # the last fresh start
    exact: bool = False  # whether the v step meets the constraints itself
    k_exact: int = 0  # the next step that may try to make it so
    k_quasi_newton: int = 0  # the next step that may begin that phase
    pause: int = 0  # how long it had to wait after its last failure
    k_bundle: int = 0  # the next step that may begin that phase

    def start(self, k: int) -> None:
        self.k_start = k
        self.k_quasi_newton = k
        self.k_bundle = k
        self.pause = 0

    def pause_bundle(self, k: int) -> None:
        """Allow the bundle phase again once the run has doubled in length."""
        self.k_bundle = 2 * k - self.k_start + _LEAST_PAUSE

    def choose_v_step(self, exact: bool) -> None:
        self.exact = exact

    def allow_exact_steps(self) -> None:
        self.k_exact = 0

    def postpone_exact_steps(self, k: int) -> None:
        self.k_exact = next_exact_attempt(k)

    def allow_quasi_newton(self, k: int) -> None:
        self.k_quasi_newton = k

    def pause_quasi_newton(self, k: int) -> None:
        """Wait after a failure, and twice as long each time."""
        self.pause = 2 * max(self.pause, _LEAST_PAUSE)
        self.k_quasi_newton = k + self.pause


@dataclass
class Checks(Record):
    """What is known about the closure: that its loss is fixed, and that its gradient fits it."""

    k_changed: int = 0  # the last step that found another loss
    unchanged: int = 0  # checks in a row that found the same one
    k_audit: int = 0  # the next step that may audit the gradient
    k_jump: int = 0  # the next step that may search for a jump of the gradient
    is_confirmed: bool = False  # whether a later step has found the same loss, with other draws

    def note_same(self, k: int) -> None:
        self.unchanged += 1
        self.confirm(k)

    def confirm(self, k: int) -> None:
        self.is_confirmed |= k > self.k_changed

    def note_change(self, k: int) -> None:
        self.unchanged = 0
        self.k_changed = k
        self.is_confirmed = False

    def note_first_call(self, k: int) -> None:
        self.k_changed = k
        self.is_confirmed = False

    def request_check(self) -> None:
        """Let the next step check the closure."""
        self.unchanged = min(self.unchanged, 1)

    def allow_audit(self, k: int) -> None:
        self.k_audit = k

    def allow_jump_search(self, k: int) -> None:
        self.k_jump = k
