"""What every solver of the v step returns."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor


class Minimiser(NamedTuple):
    """v = prox(z), where z is the given point moved by the force of the multipliers."""

    v: Tensor
    lam: Tensor
    z: Tensor
    solved: bool = True  # False if v should meet the rows, and does not
    took_barrier: bool = False
