"""Makes the quadratic models at a batch's points, and reuses Hessians that have not changed."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..common import roundoff
from ..common.devices import Array
from ..second_order import derivatives
from ..second_order.derivatives import random_vector
from ..second_order.model import (
    Mask,
    Model,
    diagonals,
    finite_part,
    positive_or,
    times,
    transposed_times,
)
from .point import BatchPoint

_GROUP_ENTRIES = 2**25  # of the derivatives that are held at one time
_CHUNK_ENTRIES = 2**21  # of the models that are worked on at one time, each with several copies


class Modeller:
    def __init__(self, first: BatchPoint) -> None:
        self.is_exact = True  # until autograd fails to give a Hessian
        self._first = first
        self._known: Array | None = None  # all the Hessians, or one if they take too much memory

    def models(
        self, point: BatchPoint, mask: Mask, last: BatchPoint | None = None
    ) -> Iterator[tuple[np.ndarray, Model]]:
        """Yield these problems in chunks, with their models.

        Each backward pass runs over the whole batch, so the derivatives of several chunks are taken
        together. If the step from `last` shows no change of the Hessians, they are kept.
        """
        batch = point.batch
        entries = batch.entries * (batch.entries + point.values.shape[1])  # of one model
        for group in _split(np.flatnonzero(mask), _GROUP_ENTRIES // entries):
            model = self._model(point, group, last)
            for chunk in _split(np.arange(len(group)), _CHUNK_ENTRIES // entries):
                yield group[chunk], model.select(np.bincount(chunk, minlength=len(group)) > 0)

    def _model(self, point: BatchPoint, problems: np.ndarray, last: BatchPoint | None) -> Model:
        batch = point.batch
        chosen = slice(None) if len(problems) == batch.count else problems
        gradient = point.gradient[chosen]
        jacobian = batch.matrix if len(batch.matrix) == 1 else batch.matrix[chosen]
        if point.tracked_functions.shape[1]:
            rows = self._jacobians(point, point.tracked_functions, problems)
            multipliers = point.multipliers[chosen, batch.first_function_row :]
            gradient = gradient - transposed_times(rows, multipliers)
            jacobian = np.broadcast_to(jacobian, (len(problems), *jacobian.shape[1:]))
            jacobian = np.concatenate([jacobian, rows], 1)
        hessian = self._hessians(point, problems, last)
        limits = batch.limits.select(chosen)
        return Model(point.x[chosen], gradient, hessian, point.values[chosen], jacobian, limits)

    def _jacobians(self, point: BatchPoint, outputs: Tensor, problems: np.ndarray) -> Array:
        index = torch.from_numpy(problems)
        return derivatives.jacobians(outputs, point.leaf, index, self._first.pass_entries).numpy()

    def _hessians(self, point: BatchPoint, problems: np.ndarray, last: BatchPoint | None) -> Array:
        if self._known is None and self.is_exact:
            try:
                self.is_exact = not point.omits_second_derivative()
                if self.is_exact:
                    return self._by_autograd(point, problems)
            except RuntimeError:
                self.is_exact = False
        if self._known is None:
            return _by_differences(point, problems)
        known = self._known if len(self._known) in (1, len(problems)) else self._known[problems]
        is_own = len(self._known) == point.batch.count
        if _is_unchanged(point, problems, known, last if is_own else None):
            return np.repeat(known, len(problems), 0) if len(known) < len(problems) else known
        return self._by_autograd(point, problems)

    def _by_autograd(self, point: BatchPoint, problems: np.ndarray) -> Array:
        found = self._jacobians(point, point.tracked_gradient, problems)
        # It may be infinite, as at a pole. Damping and the line search make up for those entries.
        if not np.isfinite(found.sum()):
            found = finite_part(found)
        if len(problems) == point.batch.count:
            self._known = found
        elif self._known is None or len(self._known) == 1:
            self._known = found[:1].copy()
        else:
            self._known[problems] = found
        return found


def _split(problems: np.ndarray, size: int) -> Iterator[np.ndarray]:
    size = max(size, 1)
    return (problems[first : first + size] for first in range(0, len(problems), size))


def _is_unchanged(
    point: BatchPoint, problems: np.ndarray, hessians: Array, last: BatchPoint | None
) -> bool:
    """Compare one product with the change of the gradient since `last`, or else with autograd's."""
    roots = np.sqrt(abs(diagonals(hessians)))
    if last is None:
        moves = np.zeros(point.x.shape)
        moves[problems] = random_vector(roots.shape[1]) / positive_or(roots, 1.0)
        changes = point.hessian_times(moves)[problems]
        sizes = abs(moves[problems])
        terms = abs(changes)
    else:
        moves = point.x - last.x
        changes = (point.gradient - last.gradient)[problems]
        sizes = (abs(point.x) + abs(last.x))[problems]
        terms = abs(point.gradient[problems])
    terms += roots * (roots * sizes).sum(1, keepdims=True)  # This bounds |H|·sizes.
    errors = abs(changes - times(hessians, moves[problems]))
    return bool((errors <= roundoff.worst(point.batch.eps) * terms).all())


def _by_differences(point: BatchPoint, problems: np.ndarray) -> Array:
    batch = point.batch
    x = point.x
    moves = roundoff.forward_step(batch.eps) * np.maximum(
        abs(point.direction), batch.eps**0.25 * abs(x).max(1, keepdims=True)
    )
    moves = batch.rounded(np.where(x + moves <= batch.limits.box.ub, x + moves, x - moves)) - x
    return finite_part(derivatives.hessians_by_differences(point.gradient_at, x, moves, problems))
