"""The user's choices for the method, and the meaning of its tolerance."""

from __future__ import annotations

from dataclasses import dataclass

# A row's tolerance is relative to its bound, plus this fraction of the terms that it adds up.
TERMS_FRACTION = 0.1


@dataclass(frozen=True)
class Options:
    """`None` means that the method decides."""

    adaptive: bool
    mu: float
    M0: float | None
    gamma0: float | None
    delta: float | None
    A_norm: float | None
    stochastic: bool | None
    line_search: bool = True


def default_tolerance(eps: float) -> float:
    """Return the tolerance for float64, float32 or half precision."""
    return 1e-6 if eps < 1e-10 else 1e-4 if eps < 1e-5 else 1e-2
