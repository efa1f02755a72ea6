"""The step of a block under equalities Ay = b alone: the plain step, with the momentum projected.

The parameters hold y, and the state holds the momentum m = v − y. With the gradient g, the step
size τ, the diagonal metric T, and the weights a = of_momentum and c = of_move from `averaging`:

    m⁺ = (1 − a)·m − (1 − c)·τTg − TAᵀu,   for the u at which A m⁺ = 0
    y⁺ = y + ((a − c)·m + c·m⁺) / (1 − c)
    λ  = u / ((1 − c)·τ)

If Ay = b and Am = 0, then Ay⁺ = b. So one linear solve is enough, and all else is done in place.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..common.layout import copy_each
from ..projection.plane import Plane
from . import averaging, dense
from .block_metric import BlockMetric
from .blocks import Block
from .tensor_step import TensorStep


def update(
    block: Block,
    steps: Sequence[TensorStep],
    plane: Plane,
    metric: BlockMetric,
    gradients: list[Tensor],
    ys: list[Tensor],
    count: int,
) -> Tensor:
    """Overwrite each y and each momentum with its next value, and return λ."""
    for step, scale in zip(steps, metric.scales, strict=True):
        step.used_tau = metric.tau * scale
    if any(step.measuring_interval for step in steps):
        # The step sizes learn only from the part of the gradient that the rows do not absorb.
        along_plane, _ = plane.tangent(block.join(gradients))
        dense.measure(steps, split_in_own_dtypes(block, steps, along_plane), metric.own, ys)

    momenta = dense.move_to_mean(steps, count, gradients, metric.own, ys)
    flat = block.join(momenta)
    u = plane.onto_null_space(flat)
    if flat.data_ptr() != momenta[0].data_ptr():  # Joining has made a copy.
        copy_each(momenta, block.split(flat))
    of_move = averaging.weights(count).of_move
    torch._foreach_add_(ys, momenta, alpha=of_move / (1 - of_move))
    return u / ((1 - of_move) * metric.tau)


def split_in_own_dtypes(block: Block, steps: Sequence[TensorStep], flat: Tensor) -> list[Tensor]:
    """Return each tensor's part of a flat vector, in the dtype that the tensor works in."""
    return [part.to(step.dtype) for step, part in zip(steps, block.split(flat), strict=True)]
