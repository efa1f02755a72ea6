"""Maximises a concave quadratic over weights that are non-negative and sum to 1.

This is Dantzig's active-set method. It makes many small pivots, so it runs on the CPU, in NumPy.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor


def maximise(hessian: Tensor, slope: Tensor, start: Tensor, negligible: float) -> Tensor:
    """Start from weights at which the quadratic has this slope. `hessian` is positive definite."""
    hessian = hessian.cpu()
    # The last row and column are the constraint on the sum.
    system = torch.constant_pad_nd(hessian, (0, 1, 0, 1), float(hessian.diagonal().mean()))
    system[-1, -1] = 0.0
    weights, slopes = (np.concatenate([part.cpu().numpy(), [0.0]]) for part in (start, slope))
    is_free = weights > 0
    is_free[-1] = True
    _settle(system, slopes, weights, is_free)
    if slopes.max() > negligible:
        _pivot(_tableau(system, is_free), slopes, weights, is_free, negligible)
    found = torch.from_numpy(weights[:-1]).clamp_(min=0)
    return found.div_(found.sum()).to(start)


def _settle(system: Tensor, slopes: np.ndarray, weights: np.ndarray, is_free: np.ndarray) -> None:
    """Maximise over the free weights, and fix those that reach zero on the way."""
    while True:
        free = is_free.nonzero()[0]
        rows = system.index_select(0, index := torch.from_numpy(free))
        step = torch.linalg.solve_ex(rows.index_select(1, index), torch.from_numpy(slopes[free]))[0]
        room, blocking = _room(weights[free[:-1]], -step.numpy()[:-1])
        t = min(room, 1.0)
        weights[free] += t * step.numpy()
        slopes -= t * (step @ rows).numpy()
        if t == 1 or len(free) == 2:
            slopes[is_free] = 0.0
            return
        weights[free[blocking]], is_free[free[blocking]] = 0.0, False


def _tableau(system: Tensor, is_free: np.ndarray) -> Tensor:
    """Return how fast each fixed weight, as it grows, lowers the free ones and other slopes."""
    free = torch.from_numpy(is_free.nonzero()[0])
    rows = system.index_select(0, free)
    inverse = torch.linalg.inv_ex(rows.index_select(1, free))[0]
    rows[:, free] = -torch.eye(len(free), dtype=rows.dtype, device="cpu")
    others = torch.from_numpy(~is_free)
    return torch.addmm(system * (others & others[:, None]), rows.T, inverse @ rows, alpha=-1)


def _pivot(
    tableau: Tensor, slopes: np.ndarray, weights: np.ndarray, is_free: np.ndarray, negligible: float
) -> None:
    """Raise the weight with the largest slope until that slope is zero, and repeat."""
    rows, entering = tableau.numpy(), -1
    for _ in range(3 * len(weights)):
        if entering < 0 and not slopes[entering := int(slopes.argmax())] > negligible:
            return
        falls = rows[entering] * is_free
        room, blocking = _room(weights[:-1], falls[:-1])
        curvature = rows[entering, entering]
        t = min(room, slopes[entering] / curvature if curvature > 0 else np.inf)
        if not 0 <= t < np.inf:
            return
        weights -= t * falls
        weights[entering] += t
        slopes -= t * (rows[entering] - falls)
        if t < room:
            pivot, entering = entering, -1
        elif rows[blocking, blocking] < 0 and is_free.sum() > 2:
            pivot, weights[blocking] = blocking, 0.0
        else:
            return
        _sweep(tableau, pivot, -1.0 if is_free[pivot] else 1.0)
        is_free[pivot], slopes[pivot] = not is_free[pivot], 0.0


def _sweep(tableau: Tensor, pivot: int, sign: float) -> None:
    """Free a weight, or with a negative sign fix it at zero."""
    rows = tableau.numpy()
    row, diagonal = rows[pivot].copy(), rows[pivot, pivot]
    tableau.addr_(torch.from_numpy(row), torch.from_numpy(row), alpha=-1 / diagonal)
    rows[pivot] = rows[:, pivot] = row * (sign / diagonal)
    rows[pivot, pivot] = -1 / diagonal


def _room(weights: np.ndarray, falls: np.ndarray) -> tuple[float, int]:
    """Return how far the weights can fall at these rates, and the first to reach zero."""
    if not len(falling := (falls > 0).nonzero()[0]):
        return np.inf, 0
    ratios = np.maximum(weights[falling], 0.0) / falls[falling]
    return float(ratios[first := ratios.argmin()]), int(falling[first])
