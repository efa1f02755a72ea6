"""The stopping decision. Every verdict of `solve` is made by `decide`, from what was measured.

The smooth test, the non-smooth test and the Newton finish all describe their point as `Residuals`.
"""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from ...common.oracle import Point
from ...report import Status

_PLATEAU = (
    "The gradient vanishes on a plateau of the loss, as it does past a saturated sigmoid or a "
    "clamp, and stepping back has not helped. Start elsewhere, or use a form of the loss that "
    "keeps its slope, such as one on logits."
)
_ILL_CONDITIONED = (
    "The gradient is down to its rounding, but the loss is too ill-conditioned for that to prove "
    "anything in this dtype. Use float64, or centre the features and drop redundant ones."
)


class Residuals(NamedTuple):
    """How far a point and its multipliers are from satisfying the optimality conditions."""

    point: Point
    lam: Tensor
    infeasibility: float  # the largest violation of a row, relative to its bound and its terms
    stationarity: float  # an estimate of the distance to the solution, relative to the size of x
    is_each_entry_stationary: bool  # A norm could hide an entry with a small but real gradient.
    gap: float  # how far below this point's objective that of a nearby point may be
    R: float  # the size of x
    # False if `stationarity` is small only because rounding was forgiven, and h has a curvature
    # too small for the dtype. The point may then be far from the solution.
    is_resolved: bool = True

    def are_within(self, tol: float) -> bool:
        is_small = self.infeasibility <= tol and self.stationarity <= tol
        return is_small and self.is_each_entry_stationary


class Evidence(NamedTuple):
    """All that one check has found. The defaults mean that it found nothing."""

    residuals: Residuals | None = None
    is_refuted: bool = False  # A lower point or a concavity shows that their point is no minimum.
    is_on_plateau: bool = False  # Restarting from a lower point has led back to a zero gradient.
    conflict: Tensor | None = None  # each row's part in a Farkas certificate of infeasibility
    has_ray: bool = False  # The objective falls without end along a feasible direction.
    has_feasible_point: bool = False  # at any time in this call to `solve`
    has_stalled: bool = False  # Nothing has improved for a long time, and no restart is planned.


class Verdict(NamedTuple):
    status: Status
    reason: str = ""  # if it says more than the status's usual message
    residuals: Residuals | None = None  # of the answer, if the status is `converged`
    conflict: Tensor | None = None  # if the status is `infeasible`


def decide(evidence: Evidence, tol: float) -> Verdict | None:
    """Return how the run has ended, or None if it should go on."""
    residuals = evidence.residuals
    if residuals is not None and residuals.are_within(tol):
        if evidence.is_on_plateau:
            return Verdict(Status.stalled, _PLATEAU)
        if evidence.is_refuted:
            return None
        if not residuals.is_resolved:
            return Verdict(Status.stalled, _ILL_CONDITIONED)
        return Verdict(Status.converged, residuals=residuals)
    if not evidence.has_feasible_point:
        conflict = evidence.conflict
        return None if conflict is None else Verdict(Status.infeasible, conflict=conflict)
    if evidence.has_ray:
        return Verdict(Status.unbounded)
    return Verdict(Status.stalled) if evidence.has_stalled else None
