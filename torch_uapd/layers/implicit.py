"""Joins solutions to the graph of the data, by the implicit function theorem.

A solution keeps the residuals of its optimality conditions at zero. They are evaluated once with a
graph, and are the inputs of one autograd node. Its backward pass solves one linear system for the
residuals' gradients, and autograd carries those on to every tensor that the problem has used.

The objective's gradient is that of the Lagrangian at the fixed solution and multipliers.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..common.devices import Array
from ..common.warning import warn
from ..constraints.bounds import Bounds
from ..second_order.model import Mask
from .batch import Batch
from .calls import differentiating, refuse_transforms

KINK = (
    "its loss or a constraint's function has a kink there, as abs, relu and max do. Write such "
    "terms as soft rows, with LinearConstraint(..., penalty=...) or prox.L1, or smooth them."
)
NO_SECOND_DERIVATIVE = (
    "autograd has no second derivative of the loss or of a constraint's function. Write it with "
    "operations that have one, and let a custom autograd.Function's backward use torch operations."
)
OWN_PROX = (
    "the prox term is your own, and its derivative is unknown. Use the terms of torch_uapd.prox, "
    "or write it as constraints or as a smooth part of the loss."
)
NOT_UNIQUE = (
    "it is not unique, as far as the dtype can tell. Add a small ridge to the loss, such as "
    "1e-4 * x.square().sum(-1), or use float64."
)

Adjoint = Callable[[Array], tuple[Sequence[Array], Mask]]


@dataclass(frozen=True)
class Derivative:
    """How some problems' solutions depend on the data."""

    batch: Batch
    problems: Mask  # The others pass on a gradient of zero.
    lagrangian: Tensor
    residuals: Sequence[Tensor]
    adjoint: Adjoint  # from x's gradient to the residuals', and which solutions are unique
    faults: Mapping[str, Mask]  # for each reason, the problems that have no derivative
    is_strict: bool  # If not, a solution that is not unique passes on zero, with a warning.

    def attach(self, x: Tensor, objective: Tensor) -> tuple[Tensor, Tensor]:
        return _Implicit.apply(self, x, objective, self.lagrangian, *self.residuals)

    def refuse(self, is_asked: Mask, reasons: Sequence[str]) -> None:
        for reason in reasons:
            if reason in self.faults and (is_asked & self.faults[reason]).any():
                raise RuntimeError(self._message(is_asked & self.faults[reason], reason))

    def of_residuals(self, pull: Array) -> Sequence[Array]:
        pull = np.where(self.problems[:, None], pull, 0.0)
        self.refuse(np.count_nonzero(pull, 1) > 0, list(self.faults))
        gradients, is_unique = self.adjoint(pull)
        if is_unique.all():
            return gradients
        if self.is_strict:
            raise RuntimeError(self._message(~is_unique, NOT_UNIQUE))
        warn(f"Some solutions of argmin pass on a gradient of zero. For each, {NOT_UNIQUE}")
        return [np.where(is_unique[:, None], gradient, 0.0) for gradient in gradients]

    def _message(self, problems: Mask, reason: str) -> str:
        label = self.batch.label(int(problems.argmax()))
        return f"The solution of {label} has no gradient, because {reason}"


def tracked_multipliers(rows: Bounds, multipliers: Tensor) -> Tensor:
    """Return the multipliers, with the graph of the penalty for each soft row that pays it.

    The solver's may be slightly below that penalty. To count a row at its bound too does no harm,
    because the solution moves along such a row.
    """
    if rows.penalty is None or not rows.penalty.requires_grad:
        return multipliers
    paid = rows.penalty.where(multipliers.abs() >= rows.penalty / 2, 0.0)
    return multipliers + multipliers.sign() * (paid - paid.detach())


def row_gaps(rows: Bounds, values: Tensor, multipliers: Tensor) -> Tensor:
    """Return each row's value less the bound that its multiplier names, or else the nearer one."""
    with torch.no_grad():
        is_nearer = (values - rows.ub).abs() < (values - rows.lb).abs()
        is_upper = is_nearer.where(multipliers == 0, multipliers > 0)
    bounds = rows.ub.where(is_upper, rows.lb)
    return values - bounds.where(bounds.isfinite(), 0.0)


class _Implicit(torch.autograd.Function):
    """Returns x and the objective as they are given. Its own problems' gradients stop here."""

    @staticmethod
    def forward(ctx: Any, derivative: Derivative, x: Tensor, objective: Tensor, *_: Tensor) -> Any:
        ctx.derivative = derivative
        ctx.set_materialize_grads(False)
        return x.clone(), objective.clone()

    @staticmethod
    def backward(ctx: Any, pull: Tensor | None, weights: Tensor | None) -> Any:
        derivative: Derivative = ctx.derivative
        refuse_transforms(*(gradient for gradient in (pull, weights) if gradient is not None))
        gradients: list[Tensor | None] = [None] * (1 + len(derivative.residuals))
        with differentiating(derivative.batch.start.device):
            if weights is not None:
                own = np.where(derivative.problems, weights.numpy(force=True), 0.0)
                derivative.refuse(own != 0, [KINK, OWN_PROX])
                gradients[0] = torch.from_numpy(own)
            if pull is not None:
                gradients[1:] = map(
                    torch.from_numpy, derivative.of_residuals(pull.numpy(force=True))
                )
        if torch.is_grad_enabled():
            sources = pull, weights, derivative.lagrangian, *derivative.residuals
            gradients = [g if g is None else _Once.apply(g, *sources) for g in gradients]
        return None, pull, weights, *gradients


class _Once(torch.autograd.Function):
    """Returns a gradient that depends on the other inputs, and raises if it is differentiated."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *_: Tensor | None) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> Any:
        raise RuntimeError(
            "The results of argmin can be differentiated only once. For a second derivative, take "
            "differences of their gradients."
        )
