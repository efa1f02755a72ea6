"""The stopping decision. Every verdict of `solve` is made here, from what was measured.

A point is measured in one way for a smooth loss and in another for a non-smooth one, and it may be
the iterate or a refinement of it. In each case the result is the same record, `Residuals`.
"""

from __future__ import annotations

from enum import Enum
from typing import NamedTuple

from torch import Tensor

from ...common.oracle import Point
from ...report import Status

_TRAPPED = (
    "This point is stationary, but a lower one has been seen, and the steps do not reach a minimum "
    "from there. Start elsewhere."
)
_PLATEAU = (
    "The gradient is exactly zero on a plateau of the loss, and restarting from a lower point has "
    "not helped. Start elsewhere. If a sigmoid or a clamp has saturated, use a form of the loss "
    "that keeps its slope, such as one on logits."
)
_NOT_MET = (
    "Ever higher penalties have not led to a minimum that meets the non-linear constraints. That "
    "does not prove that there is none. Start elsewhere, or pass penalty= to let rows give way at "
    "a cost."
)


class Doubt(Enum):
    """Why residuals that are within the tolerance prove nothing. The value tells the user."""

    LOW_CURVATURE = (
        "The residuals are down to their rounding, but the problem is too ill-conditioned for that "
        "to prove anything in this dtype. Centre the features, drop redundant ones, and write "
        "steep penalties as constraints."
    )
    HIDDEN_PENALTY = (
        "The penalty is smaller than the rounding of the loss, so it may still move the answer. "
        "Raise its weight, or drop it."
    )
    STEEP_KINKS = (
        "The loss is so steep beside this point that its rounding hides the rest of the objective. "
        "Lower the steepest weights, or write those terms as constraints."
    )
    VIOLATIONS_ADD_UP = (
        "Each row holds to its rounding, but together the rows are too ill-conditioned for that: "
        "the nearest point that meets them exactly is far away."
    )
    MAY_RUN_AWAY = (
        "The steps have stopped, but the gradient is too large to rule out that the objective "
        "falls further as the parameters grow. If they are far larger than you expect, add a bound "
        "or a penalty, or check the loss's sign."
    )


class Residuals(NamedTuple):
    """How far a point and its multipliers are from satisfying the optimality conditions."""

    point: Point
    lam: Tensor  # the multipliers
    infeasibility: float  # the largest violation, relative to its bound and the products Aᵢⱼxⱼ
    stationarity: float  # an estimate of the distance to the solution, relative to the size of x
    is_each_entry_stationary: bool  # A norm could hide an entry with a small but real gradient.
    # These two only set which checks follow, and how much lower a point must be to refute this one.
    gap: float  # a bound on the objective's error
    R: float  # ‖x‖
    doubt: Doubt | None = None

    def are_within(self, tol: float) -> bool:
        is_small = self.infeasibility <= tol and self.stationarity <= tol
        return is_small and self.is_each_entry_stationary


class Evidence(NamedTuple):
    """All that one check has found. The defaults mean that it found nothing."""

    residuals: Residuals | None = None
    is_refuted: bool = False  # A lower point exists, or the test wrongly took the loss as convex.
    is_trapped: bool = False  # Restarting from a lower point has not led to a lower minimum.
    conflict: Tensor | None = None  # each row's weight in a sum of rows that no point can meet
    has_ray: bool = False  # The objective falls without end on a ray from a feasible point.
    has_stalled: bool = False  # Nothing has improved for a long time, and no restart is planned.


class Verdict(NamedTuple):
    status: Status
    reason: str = ""  # if it says more than the status's usual message
    residuals: Residuals | None = None  # of the answer, if the status is `converged`
    conflict: Tensor | None = None  # if the status is `infeasible`


def decide(evidence: Evidence, tol: float) -> Verdict | None:
    """Return how the run has ended, or None if it should go on."""
    residuals = evidence.residuals
    if evidence.conflict is not None:
        return Verdict(Status.infeasible, conflict=evidence.conflict)
    if residuals is not None and residuals.are_within(tol):
        if evidence.is_trapped:
            return Verdict(Status.stalled, _TRAPPED if residuals.point.gradient.any() else _PLATEAU)
        if evidence.is_refuted:
            return None
        if residuals.doubt:
            return Verdict(Status.stalled, residuals.doubt.value)
        return Verdict(Status.converged, residuals=residuals)
    if evidence.has_ray:
        return Verdict(Status.unbounded)
    return Verdict(Status.stalled) if evidence.has_stalled else None


def decide_outer(inner: Verdict | None, rows_hold: bool, has_failed: bool) -> Verdict | None:
    """Return the verdict under non-linear constraints, from that on their augmented Lagrangian.

    Its ray proves nothing about the problem, and neither does a failure to meet those constraints.
    `rows_hold` says that they are within their tolerance, and `has_failed` that many updates of
    their multipliers have not brought them nearer.
    """
    standing = [Status.infeasible]  # That is a proof about the linear rows and the sets.
    if rows_hold:
        standing += [Status.converged, Status.stalled]
    if inner is not None and inner.status in standing:
        return inner
    return Verdict(Status.stalled, _NOT_MET) if has_failed else None
