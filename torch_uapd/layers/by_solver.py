"""Hands one problem of a batch to `UAPD.solve`. Each call of its loss evaluates the whole batch."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..common import devices
from ..common.devices import Array, on_host
from ..constraints.constraint import Constraint
from ..constraints.linear import LinearConstraint
from ..constraints.nonlinear import NonlinearConstraint
from ..optimizer import UAPD
from ..prox import data
from ..report import Status
from .batch import Batch
from .rows import BatchRows


class SolverOutcome(NamedTuple):
    status: Status
    message: str
    x: Array
    objective: float
    multipliers: Array


def solve(batch: Batch, first: Array, problem: int, tol: float, max_steps: int) -> SolverOutcome:
    """Start from this problem's row of `first`. The other rows stay as they are."""
    index = batch.index_of(problem)
    points = batch.to_user(torch.from_numpy(first))
    param = points[index].clone().requires_grad_()

    def own_part(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        def call(x: Tensor) -> Tensor:
            whole = points.clone()
            whole[index] = x
            return function(whole)[index].reshape(-1)

        return call

    def constraint(rows: BatchRows, span: slice) -> Constraint:
        bounds = batch.limits.rows
        options = {"lb": bounds.lb[problem, span], "ub": bounds.ub[problem, span]}
        if rows.bounds.penalty is not None:
            options["penalty"] = bounds.costs[problem, span]
        if rows.function is not None:
            kind = LinearConstraint if rows.is_linear else NonlinearConstraint
            return kind(own_part(rows.function), **options)
        assert rows.matrix is not None
        A = rows.matrix.detach()
        return LinearConstraint(A[problem] if A.ndim == 3 else A, **options)

    def closure() -> Tensor:
        """Only the problem's own entries get a gradient, not the tensors that the loss uses."""
        value = loss(param)[0] + 0 * param.sum()
        value.backward(inputs=[param], retain_graph=True)
        return devices.like(value.detach(), param)

    loss = own_part(batch.loss)
    constraints = {name: constraint(r, batch.spans[name]) for name, r in batch.constraints.items()}
    term = batch.term and data.for_problem(batch.term, points, index, keeps_graph=False)
    multipliers = np.zeros(batch.limits.rows.lb.shape[1])
    try:
        opt = UAPD([param], constraints=constraints, prox=term, process_group=False)
        result = opt.solve(closure, tol=tol, max_steps=max_steps, progress=False)
    except FloatingPointError as error:
        return SolverOutcome(Status.stalled, str(error), first[problem], np.nan, multipliers)
    for name, dual in opt.duals.items():
        multipliers[batch.spans[name]] = on_host(dual)
    x = on_host(param)
    return SolverOutcome(result.status, result.message, x, result.objective, multipliers)
