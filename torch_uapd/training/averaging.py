"""The paper's three sequences, as in Defazio and others' schedule-free optimizers.

v takes the gradient steps, x is a running mean of v, and the gradient is taken at y, between the
two. The parameters hold y and the state holds the momentum v − y, so x needs no memory, and an
edit of the parameters moves all three.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

from torch import Tensor

_MEMORY = 12  # x is the mean of about the last 1/_MEMORY of the v's.
# The weight of v in y is a half after so many steps. A large weight makes y react sooner, which a
# GAN needs.
_MIX_HALF_LIFE = 50
_LEAST_MIX = 0.1  # The weight falls to this. A small one takes the noise out of the final model.


class Weights(NamedTuple):
    """y⁺ = y + of_momentum·(v − y) + of_move·(v⁺ − v). Each is a number, or one for each row."""

    of_momentum: Any
    of_move: Any


def beta(steps: int) -> float:
    """Return the weight of the newest v in x, after so many steps."""
    return _MEMORY / (steps + _MEMORY)


def window(steps: int) -> float:
    """Return the sum of the weights in x's running mean, if the newest has weight 1."""
    return (steps + _MEMORY) / (1 + _MEMORY)


def weights(steps: int) -> Weights:
    """Return the weights of the step that brings the count to `steps`."""
    return _weights(_mix(steps - 1) if steps > 1 else 0.0, beta(steps), steps)


def weights_since(last: Tensor, steps: int) -> Weights:
    """Return the weights for rows whose v has stood still since the count was `last`."""
    mix = (_MIX_HALF_LIFE / (last + _MIX_HALF_LIFE)).clamp_(min=_LEAST_MIX).mul_(last > 0)
    middle = (_MEMORY + 1) / 2  # The product of 1 − beta over those steps is near this power.
    return _weights(mix, 1 - ((last + middle) / (steps + middle)) ** _MEMORY, steps)


@functools.lru_cache(maxsize=1)  # Most tensors have the same count.
def momentum_of_noise(steps: int) -> float:
    """Return the mean of ‖v − y‖² if v's moves are independent, and have unit size."""
    of_momentum, of_move = weights(steps)
    return (1 - of_move) ** 2 / (2 * of_momentum)


def _mix(steps: int) -> float:
    return max(_LEAST_MIX, _MIX_HALF_LIFE / (steps + _MIX_HALF_LIFE))


def _weights(mix: Any, newest: Any, steps: int) -> Weights:
    """`mix` is the weight of v in y before the step, and `newest` that of v⁺ in x after it."""
    of_move = 1 - (1 - newest) * (1 - _mix(steps))
    return Weights((of_move - mix) / (1 - mix), of_move)
