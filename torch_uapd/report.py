"""What a run tells its user."""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import Enum


class Status(str, Enum):
    """Why `solve` stopped. Each member equals its name as a string."""

    converged = "converged"
    max_steps = "max_steps"
    max_seconds = "max_seconds"
    stopped = "stopped"
    stalled = "stalled"
    infeasible = "infeasible"
    unbounded = "unbounded"

    def __str__(self) -> str:
        return self.value


@dataclass(frozen=True)
class Stats:
    """The last step. Before the first one, what has not been measured is NaN."""

    step: int = 0
    loss: float = math.nan  # the closure's value
    objective: float = math.nan  # with the prox terms, the weight decay and the cost of soft rows
    M: float = math.nan  # the curvature in use, so 1/M is the step size
    beta: float = 1.0  # the fraction of the error that is left since the last restart
    gamma: float = math.nan  # This and the next two are the paper's γ, α and δ.
    alpha: float = math.nan
    delta: float = math.nan
    trials: int = 0  # in this step, with the accepted one
    closure_calls: int = 0  # in the whole run
    restarts: int = 0
    feasibility: float = math.nan  # the largest violation of a row, in the user's units
    stationarity: float = math.nan  # relative, as `tol` is


@dataclass(frozen=True)
class Result:
    """The outcome of one call to `solve`. The counts are for that call alone."""

    status: Status
    message: str
    objective: float
    feasibility: float
    stationarity: float
    steps: int
    closure_calls: int
    seconds: float

    @property
    def converged(self) -> bool:
        return self.status is Status.converged

    def __repr__(self) -> str:
        return (
            f"{self.status}: {self.message}\n"
            f"  objective {self.objective:.8g}, feasibility {self.feasibility:.1e}, "
            f"stationarity {self.stationarity:.1e}\n"
            f"  {self.steps} steps, {self.closure_calls} closure calls, {self.seconds:.3g} s"
        )
