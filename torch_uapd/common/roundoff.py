"""The tolerances that follow from the machine epsilon ε. Each is relative to a value's terms."""

from __future__ import annotations


def typical(eps: float) -> float:
    """The usual error of a computed value. Tests that must not excuse too much allow this."""
    return 4 * eps


def worst(eps: float) -> float:
    """A bound on the error of a short sum. Tests that must not raise a false alarm allow this."""
    return 8 * eps


def accumulated(eps: float) -> float:
    """A bound on the error after many operations, such as those of a projection."""
    return 100 * eps


def repeatable(eps: float) -> float:
    """How far two computations of one value may differ, if they sum in another order."""
    return eps**0.75


def after_cancellation(eps: float) -> float:
    """A bound on the error of a result whose own terms, which are unknown, may have cancelled."""
    return eps ** (2 / 3)


def significant(eps: float) -> float:
    """A larger difference has changed half of the digits, so rounding has not caused it."""
    return eps**0.5


def gross(eps: float) -> float:
    """A larger difference is real even after an ill-conditioned computation."""
    return eps ** (1 / 3)


def forward_step(eps: float) -> float:
    """The step at which a forward difference's errors from rounding and curvature are equal."""
    return eps**0.5


def central_step(eps: float) -> float:
    """The same for a central difference."""
    return eps ** (1 / 3)
