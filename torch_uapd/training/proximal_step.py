"""The step of a block with prox terms or inequalities. It is worked out here, and not written.

The parameters hold y, and the state holds the momentum v − y and the last step's subgradient q of
the prox terms and rows. P(z, τ) is the prox of length τ, which also meets the rows if steps are
exact. With the gradient g, the diagonal metric T, and `averaging`'s window w and weights:

    ḡ  = g/w − (1 − 1/w)·q                                a running mean of the gradients
    v⁺ = P(v − wτTḡ, wτ)
    q⁺ = T⁻¹(v − v⁺)/(wτ) − ḡ
    ȳ  = y + of_momentum·(v − y) + of_move·(v⁺ − v)
    y⁺ = P(ȳ + τTq⁺, τ)

The mean ḡ is Xiao's dual averaging: an entry leaves zero or a bound only if the mean gradient
pushes it out, and not for one batch. ȳ is a mean too, so it has no exact zeros. The second prox
gives it those that v has kept for a while, and leaves alone each entry at which q⁺ holds for ȳ too.

Under dual steps P ignores the rows. Their multipliers λ ascend along the violation at v, which
gives the λ̂ whose Aᵀλ̂ is added to g, and along that at v⁺, which gives λ⁺. In Bregman geometry,
such as a simplex's entropy, w is 1 and y⁺ is ȳ, made feasible.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..common import roundoff
from ..projection import feasible_points
from ..projection.problem import Problem
from ..projection.projector import ProxResult
from . import averaging, dense, sums
from .block_metric import BlockMetric
from .blocks import Block
from .tensor_step import TensorStep

# A projection leaves errors of up to this many roundings, so rows that are off by less need none.
_PROJECTION_ROUNDINGS = 100


class BlockProposal(NamedTuple):
    """What the step will write."""

    y: Tensor  # y⁺
    v_before: Tensor
    v: Tensor  # v⁺
    subgradient: Tensor | None  # q⁺, except in Bregman geometry
    lam: Tensor  # λ⁺
    lam_of_step: Tensor  # λ̂ under dual steps, and otherwise λ⁺


class _Move(NamedTuple):
    """The step from v to v⁺."""

    v_before: Tensor
    v: Tensor
    mean_gradient: Tensor  # ḡ
    lam: Tensor
    lam_of_step: Tensor


class ProximalStep:
    """One step from the feasible flat vector y. p is the block's problem in the step's metric."""

    def __init__(
        self,
        block: Block,
        steps: Sequence[TensorStep],
        p: Problem,
        metric: BlockMetric,
        y: Tensor,
        count: int,
    ) -> None:
        self._block = block
        self._steps = steps
        self._p = p
        self._metric = metric
        self._y = y
        self._count = count
        self._window = 1.0 if p.geometry.is_bregman else averaging.window(count)

    def propose(self, gradients: list[Tensor], lam: Tensor) -> BlockProposal | None:
        """Return None if a projection fails."""
        move = self._move_v(gradients, lam)
        return None if move is None else self._move_y(move)

    def measure(self, new: BlockProposal) -> None:
        """Add this step's `Distances` to the measurements that are due. At least one must be."""
        block = self._block
        steps = self._steps
        geometry = self._p.geometry
        ys = zip(steps, block.split(self._y), strict=True)
        start = block.join([step.buffer("start") if step.size.steps > 1 else y for step, y in ys])
        # Each difference d comes with T⁻¹d, so that dot products are in the metric.
        way, way_lowered = geometry.between(self._y, start)
        move, move_lowered = geometry.between(new.v, new.v_before)
        momentum, momentum_lowered = geometry.between(new.v_before, self._y)
        pairs = (  # in the order of `Distances`
            (way, way_lowered),
            (move, move_lowered),
            (way, move_lowered),
            (momentum, momentum_lowered),
            (momentum, move_lowered),
        )
        due = [i for i, step in enumerate(steps) if step.measuring_interval]
        columns = [sums.dots(block.split(a), block.split(b)) for a, b in pairs]
        if len(due) < len(steps):
            columns = [column[due] for column in columns]
        sums.add_measurements([steps[i] for i in due], columns)
        for i in due:
            scale = self._metric.scales[i]
            steps[i].units = (scale,) * len(pairs)
            steps[i].used_tau = self._metric.tau * scale

    def _move_v(self, gradients: list[Tensor], lam: Tensor) -> _Move | None:
        p = self._p
        tau = self._metric.tau
        v = self._current_v()
        gradient = self._gradient_with_decay(gradients)
        if p.has_dual_steps:
            lam = lam * _warm_up_factor(self._steps)
            # The dual step size. The primal and dual steps are stable if τ·σ·‖A‖² is below 1.
            sigma = p.row_scaling.W / (2 * tau * p.row_scaling.squared_norm)
            lam_of_step = p.system.ascend(lam, p.system.apply(v), sigma)
            gradient = gradient + p.system.adjoint(lam_of_step, gradient)
        if self._window > 1:
            last_subgradient = self._block.join(
                [tensor_step.buffer("subgradient") for tensor_step in self._steps]
            )
            gradient = gradient.lerp(-last_subgradient, 1 - 1 / self._window)

        step = _prox(p, p.geometry.mirror(v), gradient, lam, self._window * tau)
        if not step.solved:
            return None
        if not p.has_dual_steps:
            return _Move(v, step.v, gradient, step.lam, step.lam)
        lam = p.system.ascend(lam, p.system.apply(step.v), sigma)
        return _Move(v, step.v, gradient, lam, lam_of_step)

    def _move_y(self, move: _Move) -> BlockProposal | None:
        p = self._p
        tau = self._metric.tau
        v, new_v, mean_gradient, lam, lam_of_step = move
        of_momentum, of_move = averaging.weights(self._count)
        mean = self._y.lerp(v, of_momentum).add_(new_v - v, alpha=of_move)
        if p.geometry.is_bregman:
            problem = self._block.problem
            y = feasible_near(problem.unscaled if p.exact else problem, mean)
            return None if y is None else BlockProposal(y, v, new_v, None, lam, lam_of_step)
        subgradient = p.geometry.lowered(v - new_v).div_(self._window * tau).sub_(mean_gradient)
        step = _prox(p, mean, -subgradient, lam, tau)
        return (
            BlockProposal(step.v, v, new_v, subgradient, lam, lam_of_step) if step.solved else None
        )

    def _current_v(self) -> Tensor:
        p = self._p
        momentum = self._block.join([step.buffer("momentum") for step in self._steps])
        if p.geometry.is_bregman:  # Rounding must not take a tiny entry of v across the boundary.
            return p.geometry.start(torch.add(self._y, momentum, alpha=1 - roundoff.typical(p.eps)))
        return self._y + momentum

    def _gradient_with_decay(self, gradients: list[Tensor]) -> Tensor:
        """Return the flat g, with a term whose step takes the decoupled weight decay from v."""
        block = self._block
        gradient = block.join(gradients)
        if not any(step.shrinkage for step in self._steps):
            return gradient
        decay = block.join(dense.decays_of(self._steps, block.split(self._y)))
        return gradient + self._p.geometry.lowered(decay.div_(self._metric.tau))


def feasible_near(p: Problem, y: Tensor) -> Tensor | None:
    """Return a feasible point near y, if one is found. Rows that hold cost no projection."""
    inside = p.geometry.start(y)
    if not p.has_exact_rows or feasible_points.meets_rows(p, inside, _PROJECTION_ROUNDINGS):
        return inside
    return feasible_points.start(p, y)


def _prox(p: Problem, centre: Tensor, gradient: Tensor, lam: Tensor, tau: float) -> ProxResult:
    """Return P(centre − τT·gradient, τ). An exact step starts its search from `lam`."""
    if p.has_exact_rows:
        return p.v_step.take(centre, gradient, lam, tau)
    z = p.geometry.descend(centre, gradient, tau)
    return ProxResult(p.geometry.prox(z, tau), lam, z)


def _warm_up_factor(steps: Sequence[TensorStep]) -> float:
    """Return the factor that keeps τλ as it was, while τ grows in the warm-up.

    The λ that a tiny τ needed to correct the violation would be far too large for a longer step.
    """
    factor = 1.0
    for step in steps:
        if step.is_moving and step.size.is_warming_up:
            old = step.state.get("step_size")
            if old and old.tau:
                factor = min(factor, old.tau / step.size.tau)
    return factor
