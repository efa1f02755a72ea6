"""Proximal maps that autograd can differentiate at any point."""

from __future__ import annotations

import torch
from torch import Tensor

from ..common.randomness import draws
from ..prox.base import Prox

_NUDGE = 1e-9  # of each entry: far above rounding, and too little to change the derivative
_LEAST_NUDGE = 1e-14  # of the largest entry, so that entries that are zero move too
_ABSOLUTE_NUDGE = 1e-60  # It moves z even if all its entries are zero.


def nearby_prox(term: Prox, z: Tensor, step: float) -> Tensor:
    """Return the prox of a point very near z, which is in float64.

    Autograd's derivative is NaN or wrong at ties, at groups of zeros and at repeated eigenvalues,
    even where the map is smooth. A small random move leaves all of those.
    """
    with torch.no_grad():
        size = z.abs()
        nudge = (
            _NUDGE * size + _LEAST_NUDGE * size.amax(-1, keepdim=True) if z.ndim else _NUDGE * size
        )
        nudge = (nudge + _ABSOLUTE_NUDGE) * draws(z.new_empty(z.numel()), 1, seed=0).view(z.shape)
    return term.prox(z + nudge, step)
