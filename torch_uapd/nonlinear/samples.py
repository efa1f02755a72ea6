"""Recognises values of `enforce` that have one row for each sample of the batch.

Such a row holds another sample in each step. So its mean is that of all the other rows, and its
value says nothing about the next one. Rows that stand for classes or groups differ lastingly.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from ..common.devices import Array
from .state import Averages

# The check is made once, before the multipliers have brought all rows to their bound.
_CHECK_STEP = 20
# Fewer rows often look alike by chance.
_LEAST_ROWS = 16
# Rows are alike if the variance between their means is below this multiple of what noise gives.
_MOST_SPREAD = 2.5
# Rows that differ lastingly have a higher correlation than this between successive steps.
_MOST_CORRELATION = 0.5


def have_a_row_each(shape: Sequence[int], old: Averages | None, values: Array) -> bool:
    """Whether this is the step of the check, and the values' first dimension looks like a batch."""
    if old is None or old.steps != _CHECK_STEP or not shape or shape[0] < _LEAST_ROWS:
        return False

    def centred(vector: Array) -> Array:
        rows = vector.reshape(shape[0], -1)
        return (rows - rows.sum(0) / len(rows)).ravel()

    means = centred(old.mean)
    last = centred(old.last)
    new = centred(values)
    noise = old.squared_change.sum() / 2
    are_alike = _CHECK_STEP * (means @ means) < _MOST_SPREAD * noise
    return bool(are_alike and new @ last < _MOST_CORRELATION * math.sqrt(new @ new * (last @ last)))
