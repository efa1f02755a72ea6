"""The user's choices for the method."""

from __future__ import annotations

from dataclasses import dataclass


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
