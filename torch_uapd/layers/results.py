"""Solves a batch, by Newton steps or else by the solver, and gathers each problem's outcome."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..common import devices
from ..common.devices import Array
from ..report import Status
from ..second_order.model import Mask
from . import by_solver, checks, dense_derivative, matrix_free_derivative, starting
from .batch import Batch
from .implicit import Derivative
from .newton import MOST_STEPS, Newton
from .point import BatchPoint
from .rows import reshaped

_NAMED_PROBLEMS = 5  # A message names this many that have failed, so that it stays short.
_INFEASIBLE = (
    "No point satisfies the constraints. To let rows give way at a cost, pass penalty= to their "
    "constraint."
)
_OUT_OF_STEPS = "The step limit came first. Raise max_steps."
_NOT_FINITE = "The loss, a constraint or a gradient is NaN or infinite at the start and near it."


@dataclass(frozen=True)
class Solution:
    """What `argmin` has found. Each field begins with the batch shape."""

    x: Tensor
    objective: Tensor  # the loss, the prox term and the cost of soft rows
    converged: Tensor
    status: Any  # a `Status` for each problem, as nested lists, or one alone
    dual: Tensor  # λ for all rows, for the Lagrangian loss + ⟨λ, Ax − b⟩
    duals: dict[str, Tensor]  # each constraint's part of it, by name


class Results:
    def __init__(self, batch: Batch, tol: float, max_steps: int) -> None:
        self._batch = batch
        self._tol = tol
        self._newton: Newton | None = None
        random_state = torch.get_rng_state()
        self._first = point = starting.first_point(batch)
        if not torch.get_rng_state().equal(random_state):
            checks.refuse_random_loss(point)
        checks.refuse_detached_loss(point)
        checks.refuse_curved_rows(point)
        self._is_converged = np.zeros(batch.count, dtype=bool)
        self._failures: dict[int, tuple[Status, str]] = {}
        self._is_for_solver = point.is_finite
        self._fail(~point.is_finite, Status.stalled, _NOT_FINITE)
        if batch.is_dense:
            point = self._take_newton_steps(max_steps)
        self._x = point.x.copy()
        self._objective = point.objective.copy()
        self._multipliers = point.multipliers.copy()
        if self._is_for_solver.any():
            self._call_solver(max_steps)

    def refuse_failures(self) -> None:
        if not self._failures:
            return
        failures = sorted(self._failures.items())
        lines = [
            f"\n  {self._batch.label(problem)}: {status}. {message}"
            for problem, (status, message) in failures[:_NAMED_PROBLEMS]
        ]
        raise RuntimeError(
            f"argmin has not solved {len(failures)} of {self._batch.count} problems. To go on "
            f"without them, pass check=False and read .converged.{''.join(lines)}"
        )

    def derivatives(self, is_strict: bool) -> list[Derivative]:
        """Return one for each method that has been used. They cover different problems."""
        found = []
        if self._newton is not None:
            found.append(dense_derivative.derivative(self._newton, self._first, is_strict))
        problems = self._is_for_solver & self._is_converged
        if problems.any() or (self._batch.count and not found):
            batch, rows = self._batch.with_whole_term()
            x = np.where(problems[:, None], self._x, self._first.x)
            multipliers = np.where(problems[:, None], self._multipliers[:, rows], 0.0)
            arguments = batch, x, multipliers, problems, self._tol, is_strict
            found.append(matrix_free_derivative.derivative(*arguments))
        return found

    def solution(self, derivatives: list[Derivative]) -> Solution:
        batch = self._batch
        like = batch.start.new_empty(0, dtype=batch.result_dtype)

        def for_user(tensor: Tensor, *own: int) -> Tensor:
            return reshaped(devices.like(tensor, like), *batch.shape, *own)

        def dual_of(parts: list[Array]) -> Tensor:
            joined = np.concatenate([self._multipliers[:, :0], *parts], 1)
            return for_user(torch.from_numpy(joined), joined.shape[1])

        x = torch.from_numpy(self._x)
        objective = torch.from_numpy(self._objective)
        for derivative in derivatives:
            x, objective = derivative.attach(x, objective)
        statuses = np.empty(batch.count, dtype=object)
        statuses[:] = [Status.converged] * batch.count
        for problem, (status, _) in self._failures.items():
            statuses[problem] = status
        duals = {name: self._multipliers[:, batch.spans[name]] for name in batch.names}
        return Solution(
            x=for_user(x, *batch.start.shape[len(batch.shape) :]),
            objective=for_user(objective),
            converged=torch.from_numpy(self._is_converged).to(like.device).reshape(batch.shape),
            status=statuses.reshape(batch.shape).tolist(),
            dual=dual_of(list(duals.values())),
            duals={name: dual_of([part]) for name, part in duals.items()},
        )

    def _fail(self, problems: Mask, status: Status, message: str) -> None:
        self._failures |= dict.fromkeys(np.flatnonzero(problems).tolist(), (status, message))
        self._is_for_solver = self._is_for_solver & ~problems

    def _take_newton_steps(self, max_steps: int) -> BatchPoint:
        self._newton = newton = Newton(self._first, self._tol)
        newton.run(min(max_steps, MOST_STEPS))
        checks.refuse_coupling(newton.point, newton.modeller.is_exact)
        self._is_converged = newton.is_converged.copy()
        self._is_for_solver = self._is_for_solver & ~newton.is_converged
        self._fail(newton.is_infeasible, Status.infeasible, _INFEASIBLE)
        if max_steps <= MOST_STEPS:
            self._fail(newton.is_running, Status.max_steps, _OUT_OF_STEPS)
        return newton.point

    def _call_solver(self, max_steps: int) -> None:
        batch = self._batch
        first = self._first
        has_hessian = first.has_second_derivative()
        checks.refuse_random_loss(first)
        checks.refuse_coupling(first, has_hessian)
        for problem in np.flatnonzero(self._is_for_solver).tolist():
            outcome = by_solver.solve(batch, first.x, problem, self._tol, max_steps)
            self._x[problem] = outcome.x
            self._objective[problem] = outcome.objective
            self._multipliers[problem] = outcome.multipliers
            self._is_converged[problem] = outcome.status is Status.converged
            if outcome.status is not Status.converged:
                self._failures[problem] = outcome.status, outcome.message
        if batch.count > 1:
            checks.refuse_coupling(
                BatchPoint(batch, self._x.copy(), self._multipliers), has_hessian
            )
