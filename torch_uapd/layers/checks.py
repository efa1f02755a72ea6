"""Tests of what `argmin` assumes of the user's functions, where a fault would be silent."""

from __future__ import annotations

import numpy as np
import torch

from ..common import roundoff
from ..common.devices import Array
from ..second_order.derivatives import random_vector
from ..second_order.model import Mask, largest
from .point import BatchPoint

_GOLDEN_RATIO = 0.6180339887  # Its multiples split the problems in halves with no period.
# A gradient has jumped if its change and the Hessian's prediction differ by this factor.
_MIN_JUMP_FACTOR = 4
_MIN_JUMP_ROUNDINGS = 1000  # A change of fewer roundings of the gradient's terms may be noise.
_KINK_DISTANCE_FACTOR = 10  # A kink counts if it is within this multiple of the error of x.


def refuse_coupling(point: BatchPoint, has_hessian: bool) -> None:
    """Raise ValueError if one half of the problems has a derivative in the other half's entries."""
    batch = point.batch
    if batch.count < 2:
        return
    half = np.arange(batch.count) * _GOLDEN_RATIO % 1 < 0.5
    outputs = point.tracked_loss[:, None]
    if point.tracked_functions.shape[1]:
        outputs = torch.cat([outputs, point.tracked_functions], 1)
    effects = []
    for mask in (half[:, None], ~half[:, None]):
        slopes = abs(point.pull_back(outputs, random_vector(outputs.shape[1]) * mask))
        if has_hessian:
            slopes += abs(point.hessian_times(point.direction * mask))
        effects.append(point.effect(slopes))
    own = np.where(half, effects[0], effects[1])
    foreign = np.where(half, effects[1], effects[0])
    is_coupled = foreign > roundoff.significant(batch.eps) * own
    if is_coupled.any():
        raise ValueError(
            "The problems are not independent: the loss or a constraint of another one depends on "
            f"the entries of {batch.label(int(is_coupled.argmax()))}. Reduce over the last "
            "dimensions only, or return a scalar to solve them all as one problem."
        )


def refuse_curved_rows(point: BatchPoint) -> None:
    """Raise ValueError if the function of a LinearConstraint is not affine around the point."""
    batch = point.batch
    for name, rows in batch.constraints.items():
        if rows.function is None or not rows.is_linear:
            continue
        images = []
        for multiple in (-4, 0, 2):
            given = batch.to_user(torch.from_numpy(point.x + multiple * point.direction))
            images.append(batch.from_user(rows.function(given), rows.count).numpy(force=True))
        low, middle, high = images
        size = largest(abs(low) + abs(middle) + abs(high))
        is_affine = abs(low + 2 * high - 3 * middle) <= roundoff.gross(batch.eps) * size
        if (np.isfinite(middle).all(1) & ~is_affine.all(1)).any():
            raise ValueError(
                f"The function of {name!r} is not affine. Use only sums, slices and products with "
                "constants, or else pass it to NonlinearConstraint."
            )


def refuse_detached_loss(point: BatchPoint) -> None:
    """Raise ValueError if the loss changes, although its gradient is zero everywhere."""
    if point.gradient.any():
        return
    moved = _nearby(point)
    if not moved.gradient.any() and (abs(moved.loss - point.loss) > 0).any():
        raise ValueError(
            "The loss changes with its argument, but has no gradient. Compute it with torch "
            "operations, and without .detach(), .item(), NumPy or rounding."
        )


def refuse_random_loss(point: BatchPoint) -> None:
    """Raise ValueError if a second call of the loss differs by more than its rounding."""
    first = _nearby(point)  # Dropout changes nothing at zero.
    again = BatchPoint(point.batch, first.x, first.multipliers)
    size = abs(first.loss) + first.effect(first.gradient)
    if (abs(again.loss - first.loss) > roundoff.repeatable(point.batch.eps) * size).any():
        raise ValueError(
            "The loss changes between calls at the same point. Draw its random numbers before "
            "calling argmin, and put models with dropout in eval mode."
        )


def has_kink(point: BatchPoint, errors: Array) -> Mask:
    """Whether each gradient jumps in the free entries, as near as x is to the solution.

    `errors` are those relative distances. Beside a kink of a norm, the Hessian is far too large.
    """
    least_error = _KINK_DISTANCE_FACTOR * point.batch.eps
    distance = _KINK_DISTANCE_FACTOR * np.maximum(errors, least_error)[:, None]
    low, high, _ = point.batch.limits.subdifferential(point.x)
    is_free = low == high
    direction = point.direction * is_free
    product = np.where(is_free, point.hessian_times(direction), 0.0)
    change = np.where(is_free, point.gradient_change(distance * direction), 0.0)
    curved = np.minimum(point.effect(distance * product), point.effect(change))
    terms = curved / distance[:, 0] + point.effect(point.gradient * is_free) + abs(point.loss)
    allowed = _MIN_JUMP_FACTOR * curved + _MIN_JUMP_ROUNDINGS * point.batch.eps * terms
    return point.effect(change - distance * product) > allowed


def _nearby(point: BatchPoint) -> BatchPoint:
    """Return a random point in the box, half of each entry's size away."""
    box = point.batch.limits.box
    x = point.x + point.direction / 2
    x = box.nearest(np.where(box.nearest(x) == x, x, point.x - point.direction / 2))
    return BatchPoint(point.batch, x, point.multipliers)
