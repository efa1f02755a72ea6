"""Test problems, each written once for UAPD and once for CVXPY."""

from dataclasses import dataclass, field
from functools import cache

import cvxpy as cp
import numpy as np
import torch
from sklearn.datasets import load_breast_cancer, load_diabetes

from torch_uapd import UAPD, prox


@dataclass
class Problem:
    A: np.ndarray
    b: np.ndarray
    loss: object  # (x, *data) -> tensor, or None
    objective: object  # CVXPY variable -> expression for h + g
    data: tuple = ()
    l1: float = 0.0
    nonnegative: bool = False
    _reference: tuple = field(default=None, repr=False)

    def reference(self):
        """Return CVXPY's x, objective and multipliers."""
        if self._reference is None:
            x = cp.Variable(self.A.shape[1])
            rows = [self.A @ x == self.b] + [x >= 0] * self.nonnegative
            problem = cp.Problem(cp.Minimize(self.objective(x)), rows)
            problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
            self._reference = x.value, problem.value, rows[0].dual_value
        return self._reference

    def build(self, dtype=torch.float64, loss_scale=1.0, A=None, b=None, device=None, **options):
        """Return x, an optimizer and a closure."""
        x = torch.zeros(self.A.shape[1], dtype=dtype, device=device, requires_grad=True)
        data = [torch.as_tensor(item, dtype=dtype, device=device) for item in self.data]
        term = prox.NonNegative() if self.nonnegative else None
        term = prox.L1(loss_scale * self.l1) if self.l1 else term
        A, b = (self.A, self.b) if A is None else (A, b)
        closure = self.loss and (lambda: loss_scale * self.loss(x, *data))
        return x, UAPD([x], A, b, prox=term, **options), closure

    def error(self, x):
        """Return the larger of the relative errors in objective and feasibility."""
        x, optimum = x.detach().double().numpy(), self.reference()[1]
        value = self.objective(cp.Constant(x)).value
        norms = np.linalg.norm(self.A, axis=1)
        violation = np.abs((self.A @ x - self.b) / norms).max() / np.abs(x).max()
        return max(abs(value - optimum) / abs(optimum), violation)


def standardised(X):
    return (X - X.mean(0)) / X.std(0)


@cache
def basis_pursuit(m=100, n=500, nonzeros=15):
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((m, n)), np.zeros(n)
    x[rng.choice(n, nonzeros, replace=False)] = rng.standard_normal(nonzeros)
    return Problem(A, A @ x, None, cp.norm1, l1=1.0)


@cache
def logistic(row_scales=False, raw=False, ridge=1e-3):
    X, y = load_breast_cancer(return_X_y=True)
    Z = (X if raw else standardised(X)) * (2 * y - 1)[:, None]
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((5, 30)), rng.standard_normal(5)
    scale = np.logspace(-3, 3, 5) if row_scales else np.ones(5)
    return Problem(
        A * scale[:, None],
        b * scale,
        lambda x, Z: torch.nn.functional.softplus(-Z @ x).mean() + ridge / 2 * x @ x,
        lambda x: cp.sum(cp.logistic(-Z @ x)) / len(Z) + ridge / 2 * cp.sum_squares(x),
        (Z,),
    )


@cache
def lasso(m=500, n=1000):
    rng = np.random.default_rng(0)
    X, x = rng.standard_normal((m, n)), np.zeros(n)
    x[: n // 25] = rng.standard_normal(n // 25)
    y = X @ (x - x.sum() / (n // 25) * (x != 0)) + 0.5 * rng.standard_normal(m)
    weight = 0.02 * np.abs(X.T @ y).max() / m
    return Problem(
        np.ones((1, n)),
        np.zeros(1),
        lambda x, X, y: (X @ x - y).square().mean() / 2,
        lambda x: cp.sum_squares(X @ x - y) / (2 * m) + weight * cp.norm1(x),
        (X, y),
        l1=weight,
    )


@cache
def portfolio(n=500):
    rng = np.random.default_rng(0)
    F, own = 0.1 * rng.standard_normal((10, n)), rng.uniform(0.01, 0.1, n)
    F[0] += 0.2
    return Problem(
        np.ones((1, n)),
        np.ones(1),
        lambda x, F, own: (F @ x).square().sum() + own @ x.square(),
        lambda x: cp.sum_squares(F @ x) + own @ cp.square(x),
        (F, own),
        nonnegative=True,
    )


@cache
def transport(n=30):
    rng = np.random.default_rng(0)
    cost = np.square(rng.random((n, 1, 2)) - rng.random((1, n, 2))).sum(-1).ravel()
    A = np.vstack([np.kron(np.eye(n), np.ones(n)), np.kron(np.ones(n), np.eye(n))])
    b = rng.dirichlet(np.full(n, 5.0), 2).ravel()
    return Problem(A, b, lambda x, cost: cost @ x, lambda x: cost @ x, (cost,), nonnegative=True)


@cache
def power_regression(power):
    X, y = map(standardised, load_diabetes(return_X_y=True))
    rng = np.random.default_rng(0)
    return Problem(
        rng.standard_normal((2, 10)),
        0.1 * rng.standard_normal(2),
        lambda x, X, y: (X @ x - y).abs().pow(power).mean(),
        lambda x: cp.sum(cp.abs(X @ x - y) ** power) / len(y),
        (X, y),
    )
