"""Convex problems with non-linear constraints, each written for UAPD, SLSQP and CVXPY."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from torch_uapd import UAPD, LinearConstraint, NonlinearConstraint, prox


class Problem(ABC):
    """Minimise `loss` subject to `rows(x) <= ub`, and any linear rows and bounds."""

    start: np.ndarray
    ub: np.ndarray
    linear: scipy.optimize.LinearConstraint | None = None
    is_non_negative = False

    @abstractmethod
    def loss(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def rows(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def model(self) -> cp.Problem:
        """Return the problem for CVXPY, with the non-linear constraints first."""

    def uapd(self, dtype: torch.dtype = torch.float64) -> tuple[Tensor, UAPD]:
        x = torch.tensor(self.start, dtype=dtype, requires_grad=True)
        constraints: dict[str, Any] = {"rows": NonlinearConstraint(self.rows, ub=self.ub)}
        if (linear := self.linear) is not None:
            constraints["linear"] = LinearConstraint(linear.A, lb=linear.lb, ub=linear.ub)
        term = prox.NonNegative() if self.is_non_negative else None
        return x, UAPD([x], constraints=constraints, prox=term)

    def error(self, x: np.ndarray, best: float) -> float:
        """Return the largest relative error, in the objective or in a non-linear row."""
        violation = self.rows(torch.tensor(x)).numpy() / self.ub - 1
        return max(abs(self.loss(torch.tensor(x)).item() / best - 1), violation.max())


class Portfolio(Problem):
    """The highest return under caps on risk and tracking error, sector ranges and a budget."""

    is_non_negative = True

    def __init__(self, assets: int, seed: int = 0) -> None:
        draw = np.random.default_rng(seed)
        self.factors = draw.normal(size=(8, assets)) * 0.05 + np.eye(8, 1) * 0.15
        self.specific = draw.uniform(0.1, 0.35, assets)
        self.returns = 0.4 * self.factors[0] + 0.1 * self.specific + draw.normal(size=assets) * 0.01
        self.start = np.full(assets, 1 / assets)  # also the index that is tracked
        sectors = np.arange(5)[:, None] == np.arange(assets) % 5
        A = np.vstack([np.ones(assets), sectors])
        self.linear = scipy.optimize.LinearConstraint(A, [1] + [0.17] * 5, [1] + [0.23] * 5)
        self.ub = np.array([self._variance(torch.tensor(self.start)).item() * 1.1, 0.04**2])

    def loss(self, x: Tensor) -> Tensor:
        return -torch.as_tensor(self.returns).to(x) @ x

    def rows(self, x: Tensor) -> Tensor:
        active = x - torch.as_tensor(self.start).to(x)
        return torch.stack([self._variance(x), self._variance(active)])

    def model(self) -> cp.Problem:
        x, linear = cp.Variable(len(self.start), nonneg=True), self.linear
        caps = [
            cp.sum_squares(cp.hstack([self.factors @ w, cp.multiply(self.specific, w)])) <= cap
            for w, cap in zip((x, x - self.start), self.ub, strict=True)
        ]
        ranges = [linear.A @ x <= linear.ub, linear.A @ x >= linear.lb]
        return cp.Problem(cp.Minimize(-self.returns @ x), caps + ranges)

    def _variance(self, x: Tensor) -> Tensor:
        factors, specific = (torch.as_tensor(a).to(x) for a in (self.factors, self.specific))
        return (factors @ x).square().sum() + (specific * x).square().sum()


class NeymanPearson(Problem):
    """The least logistic loss on one class, with a cap on that of the other."""

    def __init__(self, samples: int, features: int) -> None:
        draw = np.random.default_rng(0)
        shift = draw.normal(size=features) / features**0.5
        self.common, self.rare = (
            draw.normal(size=(samples, features)) + s * shift for s in (-1, 1)
        )
        self.start, self.ub = np.zeros(features), np.array([0.35])
        self.common[:, 0] = self.rare[:, 0] = 1  # the intercept

    def loss(self, x: Tensor) -> Tensor:
        return torch.nn.functional.softplus(torch.as_tensor(self.common).to(x) @ x).mean()

    def rows(self, x: Tensor) -> Tensor:
        return torch.nn.functional.softplus(-(torch.as_tensor(self.rare).to(x) @ x)).mean()[None]

    def model(self) -> cp.Problem:
        x = cp.Variable(len(self.start))
        cap = cp.mean(cp.logistic(-self.rare @ x)) <= self.ub[0]
        return cp.Problem(cp.Minimize(cp.mean(cp.logistic(self.common @ x))), [cap])
