"""The clock of one run, and the oracle that stops a peer at its first accurate iterate."""

import math
import signal
import time
from dataclasses import dataclass

from .problems import Array, Problem

ACCURACY = 1e-6
FEASIBLE = 1e-4  # At a fixed number of calls, losses are compared below this violation.
DIVERGED = 1e8
GRACE = 0.5  # Seconds past the cap in which a solver may reach its next check and stop cleanly.


@dataclass(frozen=True)
class Run:
    """What one run reached. `error` is the violation if the run had a fixed number of calls."""

    seconds: float
    calls: int = 0
    error: float = math.inf
    loss: float | None = None
    capped: bool = False
    failure: str = ""
    steps: int = 0  # Calls, or iterations where there is no closure.
    in_closure: float = 0.0  # Seconds, where they are measured.

    @property
    def solved(self) -> bool:
        return self.loss is None and self.error <= ACCURACY

    def rank(self) -> tuple[float, float]:
        """Lower is better: first be accurate, then fast or low in loss."""
        if self.loss is not None:
            return max(self.error, FEASIBLE), self.loss
        return max(self.error, ACCURACY), self.seconds


class Stop(Exception):
    """Raised through a solver to end its run."""


class Watch:
    """Times a solver without its checks. A timer kills the process if it overruns the cap."""

    def __init__(self, problem: Problem, cap: float, steps: float, cpu_time: bool) -> None:
        self.problem, self.cap, self.limit = problem, cap, problem.calls or steps
        self.clock = time.process_time if cpu_time else time.perf_counter
        self.timer = signal.ITIMER_PROF if cpu_time else signal.ITIMER_REAL
        self.calls, self.checks, self.seconds, self.in_closure = 0, 0, 0.0, 0.0
        self.best = Run(0.0)
        self._resume()

    def check(self, x: Array) -> None:
        """Judge an iterate, and raise Stop if the run is over."""
        self._pause()
        self.checks += 1
        violation = self.problem.violation(x)
        # The objective is dear and an infeasible point cannot pass; a sample ranks failed runs.
        wanted = self.problem.calls or violation <= ACCURACY or self.checks % 10 == 0
        if wanted and self.calls <= self.limit:
            self._judge(x)
        over = (self.calls or self.checks) >= self.limit or self.seconds >= self.cap
        if over or self.best.solved or not violation < DIVERGED:
            raise Stop
        self._resume()

    def finish(self, x: Array | None) -> Run:
        """End the run, with the solver's answer if it gave one."""
        self._pause()
        if x is not None:
            self._judge(x)
        best = self.best
        capped = self.seconds >= self.cap and not best.solved
        steps = self.calls or self.checks
        return Run(
            self.seconds, self.calls, best.error, best.loss, capped, "", steps, self.in_closure
        )

    def _judge(self, x: Array) -> None:
        if self.problem.calls:
            run = Run(self.seconds, error=self.problem.violation(x), loss=self.problem.objective(x))
        else:
            run = Run(self.seconds, error=self.problem.error(x))
        self.best = min(self.best, run, key=Run.rank)

    def _resume(self) -> None:
        signal.setitimer(self.timer, self.cap - self.seconds + GRACE)
        self.resumed: float | None = self.clock()

    def _pause(self) -> None:
        if self.resumed is not None:
            self.seconds += self.clock() - self.resumed
            self.resumed = None
            signal.setitimer(self.timer, 0)
