"""What a look at the run can find."""

from __future__ import annotations

from typing import Literal, NamedTuple

from torch import Tensor

from ..oracle import Point
from ..scaling.metric import Survey
from .examination import Certificate


class Verdict(NamedTuple):
    status: Literal["converged", "infeasible", "unbounded", "stalled"]
    certificate: Certificate | None = None  # of convergence
    rows: Tensor | None = None  # each row's part in the infeasibility
    reason: str = ""


class LowerPoint(NamedTuple):
    """x looks stationary, but this point is better."""

    point: Point


class Concavity:
    """x looks stationary, but by tangents that do not lie below h."""


# A survey is a finding if x has not converged: the run may do better in its metric.
Finding = Verdict | LowerPoint | Concavity | Survey | None
