"""Measures the Hessian H of one loss h at a point: as a matrix, or along conjugate moves.

The matrix suits a Hessian whose condition number is well below 1/ε. Beyond that, the rounding of
its large entries hides its small curvatures. A move that is conjugate to the stiff directions does
not change the gradient along them, so its own curvature shows up to a condition number near 1/ε².
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from ..common import deadline
from ..common.devices import Array, from_host, on_host
from ..common.layout import Layout
from ..common.oracle import Oracle, Point
from .derivatives import AGREEMENT, hessians_by_differences, joined_products, joined_vjp

_ASYMMETRY = 0.25  # the most that is accepted, in a basis in which the Hessian is the identity


@runtime_checkable
class TrackedOracle(Protocol):
    """An oracle that can give its loss with autograd's graph."""

    layout: Layout

    @property
    def is_loss_alone(self) -> bool: ...

    def tracked_loss(self, x: Tensor) -> Tensor | None: ...

    def ridge(self, like: Tensor) -> Tensor: ...


def dense_hessian(h: Oracle, start: Point, steps: Tensor) -> Array:
    """Return autograd's Hessian if it is right, and else differences of the gradient.

    Each entry may move by its step. The result is not finite if h is undefined there.
    """
    exact = _by_autograd(h, start.x)
    if exact is not None and _predicts_gradient(exact, h, start, steps):
        return exact

    def gradient_at(x: Array) -> Array:
        deadline.check()
        return on_host(h(from_host(x[0], start.x)).gradient)[None]

    x = on_host(start.x)
    moves = on_host(start.x + steps) - x  # as the parameters' dtype rounds them
    return hessians_by_differences(gradient_at, x[None], moves[None], np.arange(1))[0]


def _by_autograd(h: Oracle, x: Tensor) -> Array | None:
    """Return None if the closure calls backward itself, or has no second derivative."""
    if not (isinstance(h, TrackedOracle) and h.is_loss_alone):
        return None
    with torch.enable_grad():
        loss = h.tracked_loss(x)
        if loss is None:
            return None
        try:
            gradient = joined_vjp(loss, h.layout, create_graph=True)
            hessian = joined_products(gradient, h.layout, torch.ones_like(x).diag())
        except RuntimeError:
            return None
    return on_host(hessian + h.ridge(x).diag()).reshape(len(x), len(x))


def _predicts_gradient(hessian: Array, h: Oracle, start: Point, steps: Tensor) -> bool:
    """Compare it with one difference. A closure may hide a part of the loss from autograd."""
    end = h(start.x + steps)
    move = on_host(end.x - start.x)
    change = on_host(end.gradient - start.gradient)
    error = (hessian * move).sum(1) - change
    return bool(np.linalg.norm(error * move) <= AGREEMENT * np.linalg.norm(change * move))


class Pair(NamedTuple):
    move: Tensor
    change: Tensor  # of the gradient over that move

    @property
    def curvature(self) -> float:
        return float(self.move.dot(self.change))

    def normalised(self) -> Pair:
        """Scale a pair of positive curvature so that move·change = 1."""
        root = self.curvature**0.5
        return Pair(self.move / root, self.change / root)


def conjugate_direction(direction: Tensor, earlier: list[Pair]) -> Tensor:
    """Return the part that is conjugate to the moves of these normalised pairs."""
    for old in earlier:
        direction = direction - old.change.dot(direction) * old.move
    return direction


def conjugated(pair: Pair, earlier: list[Pair]) -> Pair:
    """Take out the parts along earlier pairs, which must have moveᵢ·changeⱼ = δᵢⱼ."""
    move, change = pair
    for old in earlier:
        fraction = old.change.dot(move)
        move = move - fraction * old.move
        change = change - fraction * old.change
    return Pair(move, change)


class ConjugateHessian:
    """Pairs with moveᵢ·changeⱼ = δᵢⱼ. On the span of their moves, H = Σ changeᵢ changeᵢᵀ."""

    def __init__(
        self, secant: Callable[[Tensor, float], Pair | None], short: float, long: float
    ) -> None:
        """`secant` measures along a direction, over one of the two lengths."""
        self.pairs: list[Pair] = []
        self._secant = secant
        self._short = short
        self._long = long
        self._stiffest = 0.0  # the largest move·change so far
        self._is_positive = True

    def add(self, direction: Tensor, conjugate_to: list[Pair]) -> None:
        """Measure over the short length, and again over the long one if the curvature is low."""
        direction = conjugate_direction(direction, conjugate_to)
        pair = self._conjugate_secant(direction, self._short)
        if pair.curvature * (self._long / self._short) ** 2 < self._stiffest:
            pair = self._conjugate_secant(direction, self._long)
        curvature = pair.curvature
        if curvature > 0:
            self.pairs.append(pair.normalised())
        self._stiffest = max(self._stiffest, curvature)
        self._is_positive &= curvature > 0

    @property
    def changes(self) -> Tensor:
        return torch.stack([pair.change for pair in self.pairs])

    def is_positive_definite(self) -> bool:
        """Whether all curvatures are positive, and the changes fit one symmetric Hessian."""
        moves = torch.stack([pair.move for pair in self.pairs])
        error = (moves @ self.changes.T).fill_diagonal_(0)
        return self._is_positive and float(torch.linalg.matrix_norm(error, 2)) <= _ASYMMETRY

    def _conjugate_secant(self, direction: Tensor, length: float) -> Pair:
        """Measure, and take out the earlier pairs. The change is zero where h is undefined."""
        pair = self._secant(direction, length)
        if pair is None:
            return Pair(direction, torch.zeros_like(direction))
        return conjugated(pair, self.pairs)
