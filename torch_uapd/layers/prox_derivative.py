"""Proximal maps that autograd can differentiate at any point."""

from __future__ import annotations

import torch
from torch import Tensor

from ..common.randomness import draws
from ..prox.base import Prox

_NUDGE = 1e-9  # of each entry
_LEAST_NUDGE = 1e-14  # of the largest entry, for entries that are zero
_TINY = 1e-60  # stands for the largest entry if all are zero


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
        nudge = (nudge + _TINY) * draws(z.new_empty(z.numel()), 1, seed=0).view(z.shape)
    return term.prox(z + nudge, step)
