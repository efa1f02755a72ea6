"""One fit: a model with a start, a dtype and perhaps a constraint, and the check of its answer."""

from __future__ import annotations

import functools
import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from torch_uapd import UAPD, LinearConstraint, prox

from .models import Model, build

MAX_STEPS = 3000


class Outcome(NamedTuple):
    status: str
    steps: int
    calls: int
    error: float  # in standard errors


@dataclass
class Case:
    model: Model
    dtype: torch.dtype
    start: str
    reduction: str
    constraint: str

    def __str__(self) -> str:
        return f"{self.model.name}: {self.dtype}, {self.start}, {self.reduction}, {self.constraint}"

    def run(self, seed: int) -> Outcome:
        model, (row, lb, ub), low = self.model, self._row(), self._lower_bounds()
        w = torch.tensor(self._start(seed), dtype=self.dtype, requires_grad=True)
        data = [torch.tensor(part, dtype=self.dtype) for part in model.data]
        count = len(data[0]) if self.reduction == "mean" else 1
        term = prox.Box(low) if self.constraint == "bound" else None
        opt = UAPD(
            [w],
            constraints=LinearConstraint(row, lb=lb, ub=ub) if self.constraint == "row" else None,
            prox=prox.Simplex() if model.simplex else term,
        )
        result = opt.solve(lambda: model.loss(w, *data) / count, max_steps=MAX_STEPS)
        error = self._error(w.detach().double().numpy())
        return Outcome(str(result.status), result.steps, result.closure_calls, error)

    def _start(self, seed: int) -> np.ndarray:
        model, rng = self.model, np.random.default_rng(seed)
        if self.start == "random":
            if model.simplex:
                return rng.dirichlet(np.full(model.size, 0.3))
            return rng.standard_normal(model.size) + (0 if model.start is None else model.start)
        if model.start is not None:
            return model.start
        return rng.uniform(-1, 1, model.size) / math.sqrt(model.size)

    def _row(self) -> tuple[np.ndarray, float, float]:
        """A regression's slopes sum to half of what they would. Otherwise w₀ − w₁ has a limit."""
        model = self.model
        if model.answer is not None:
            row = np.r_[np.ones(model.size - 1), 0]
            return row, row @ model.answer / 2, row @ model.answer / 2
        return np.r_[1.0, -1.0, np.zeros(model.size - 2)], -0.1, math.inf if model.simplex else 800

    def _lower_bounds(self) -> np.ndarray:
        """The first half of the parameters are not negative."""
        if self.model.simplex:
            return np.zeros(self.model.size)
        bounded = np.arange(self.model.size) < self.model.size // 2
        return np.where(bounded & (self.constraint == "bound"), 0.0, -np.inf)

    def _error(self, w: np.ndarray) -> float:
        """Return the largest error of a coefficient, in its standard errors.

        The answer is statsmodels' for a free regression. Otherwise it is SLSQP's, in coordinates
        of one standard error: from statsmodels' answer if there is one, or else from w.
        """
        model = self.model
        data = [torch.tensor(part) for part in model.data]

        def loss(w: Tensor) -> Tensor:
            return model.loss(w, *data)

        origin = w if model.answer is None else model.answer
        H = torch.autograd.functional.hessian(loss, torch.tensor(origin)).numpy()
        unit = np.abs(H.diagonal()).clip(min=1e-300) ** -0.5
        curvatures, axes = np.linalg.eigh(H * unit * unit[:, None])
        root = unit[:, None] * axes / np.sqrt(np.abs(curvatures).clip(min=1e-14))
        answer = origin
        if model.answer is None or self.constraint != "free":
            answer = origin + root @ self._slsqp(loss, origin, root)
        return float((np.abs(w - answer) / np.linalg.norm(root, axis=1)).max())

    def _slsqp(
        self, loss: Callable[[Tensor], Tensor], origin: np.ndarray, root: np.ndarray
    ) -> np.ndarray:
        def value_and_gradient(u: np.ndarray) -> tuple[float, np.ndarray]:
            w = torch.tensor(origin + root @ u, requires_grad=True)
            try:
                value = loss(w)
            except ValueError:  # torch.distributions refuses the parameters
                return math.inf, np.zeros_like(u)
            return value.item(), torch.autograd.grad(value, w)[0].numpy() @ root

        bounds = zip(np.eye(len(origin)), self._lower_bounds(), strict=True)
        rows = [(row, low, math.inf) for row, low in bounds if low > -math.inf]
        rows += [self._row()] * (self.constraint == "row")
        rows += [(np.ones(len(origin)), 1.0, 1.0)] * self.model.simplex
        constraints = []
        for row, lb, ub in rows:
            size = np.linalg.norm(row @ root)
            sides = (np.array([lb, ub]) - row @ origin) / size
            constraints.append(scipy.optimize.LinearConstraint(row @ root / size, *sides))
        return scipy.optimize.minimize(
            value_and_gradient,
            np.zeros(len(origin)),
            jac=True,
            method="SLSQP",
            constraints=constraints,
            options={"ftol": 1e-12, "maxiter": 500},
        ).x


def cases(model: Model) -> Iterator[Case]:
    constraints = ("free", "row") if model.simplex else ("free", "row", "bound")
    dtypes, starts = (torch.float32, torch.float64), ("default", "random")
    for choice in itertools.product(dtypes, starts, ("mean", "sum"), constraints):
        yield Case(model, *choice)


@functools.cache
def all_cases() -> list[Case]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return [case for model in build() for case in cases(model)]


def run(seed: int, index: int) -> Outcome:
    torch.set_num_threads(1)
    try:
        return all_cases()[index].run(1000 * seed + index)
    except Exception as error:  # It is counted, and shown.
        return Outcome(f"raised {error!r:.80}", 0, 0, math.nan)
