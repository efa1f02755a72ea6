"""Finds each problem a first point in its box at which the loss and its gradient are finite."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..common.devices import Array
from ..second_order.derivatives import random_vector
from ..second_order.model import Ranges
from .batch import Batch
from .point import BatchPoint

# An entry first leaves a pole by this fraction of its size or of its box, to stay near the start.
_FIRST_INWARD_SHARE = 0.01


def first_point(batch: Batch) -> BatchPoint:
    """Return the first candidate that is finite."""
    box, _, rows = batch.limits
    start = box.nearest(batch.from_user(batch.start, batch.entries).numpy())
    point = BatchPoint(batch, start, np.zeros(rows.lb.shape))
    candidates = _candidates(box, start)
    while not point.is_finite.all() and (candidate := next(candidates, None)) is not None:
        x = np.where(point.is_finite[:, None], point.x, batch.rounded(candidate))
        point = BatchPoint(batch, x, point.multipliers)
    return point


def _candidates(box: Ranges, start: Array) -> Iterator[Array]:
    """Yield points that lie ever deeper in the box, and last the start again."""
    size = np.minimum(np.where(start == 0, 1.0, abs(start)), box.ub - box.lb)
    for share in (_FIRST_INWARD_SHARE, 0.5):
        inner = Ranges(box.lb + share * size, box.ub - share * size)
        for sign in (1, -1):
            yield inner.nearest(start + sign * share * size * abs(random_vector(start.shape[1])))
    yield start
