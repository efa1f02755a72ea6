"""Small problems for the tests of the stopping decision."""

import cvxpy as cp
import numpy as np
import pytest
import torch

from torch_uapd import UAPD, LinearConstraint, prox

DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)


def minimise(start, loss, max_steps=1000, **options):
    x = start.clone().requires_grad_()
    result = UAPD([x], **options).solve(loss and (lambda: loss(x)), max_steps=max_steps)
    return result, x.detach()


def data(dtype):
    generator = torch.Generator().manual_seed(0)
    shapes = (40, 10), (10,), (3, 10)
    return [torch.randn(shape, generator=generator).to(dtype) for shape in shapes]


def random_fit(seed, dtype):
    """Return a loss whose minimiser is known: its residuals vanish there."""
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 9)
    X = torch.tensor(rng.standard_normal((30, n)) + rng.choice([0, 3]), dtype=dtype)
    answer = torch.tensor(rng.uniform(0.2, 1, n) * rng.choice([-1, 1], n), dtype=dtype)
    shape = [torch.square, lambda z: z.exp() - z, lambda z: z.square().log1p() + z * z / 20]
    return lambda x: shape[seed % 3](X @ (x - answer)).mean(), answer, rng


def problem_and_state(x, **options):
    """Return the solver's problem, with exact steps and no metric, and its state before a step."""
    run = UAPD([x], **options)._run
    return run.problem.variant(None, exact=True), run.state


def random_problem(seed):
    """An ill-conditioned, badly scaled fit, with ranges, bounds and an L1 penalty or not."""
    rng = np.random.default_rng(seed)
    n, m, samples = rng.integers(3, 30), rng.integers(1, 12), rng.integers(5, 50)
    units = 10 ** (rng.choice([0, 1, 3]) * rng.uniform(-1, 1, n))
    X = (rng.standard_normal((samples, n)) + rng.choice([0, 3, 100])) * units
    A, point = rng.standard_normal((m, n)) * units, rng.random(n) / units
    y = X @ (point * rng.uniform(-1, 2, n)) + rng.standard_normal(samples)
    width = rng.choice([0, 0.5, np.inf], (2, m))
    lb, ub = A @ point - width[0], A @ point + np.minimum(width[1], 5)
    l1, low = rng.choice([0, 1]) * units, rng.choice([0, -10]) / units
    return X, y, A, lb, ub, l1, low, units


def check_random_problem(seed, dtype, max_steps=2000):
    X, y, A, lb, ub, l1, low, units = random_problem(seed)
    z, finite = cp.Variable(len(units)), np.isfinite(lb)
    rows = [A / units @ z <= ub, A[finite] / units @ z >= lb[finite], z >= low * units]
    objective = cp.sum_squares(X / units @ z - y) + l1 / units @ cp.abs(z) + 1
    optimum = cp.Problem(cp.Minimize(objective), rows).solve(cp.CLARABEL)

    X_, y_ = torch.tensor(X, dtype=dtype), torch.tensor(y, dtype=dtype)
    result, x = minimise(
        torch.zeros(len(units), dtype=dtype),
        lambda x: (X_ @ x - y_).square().sum() + 1,
        max_steps,
        constraints=LinearConstraint(A, lb=lb, ub=ub),
        prox=prox.L1(l1) + prox.Box(low),
    )
    z.value = x.double().numpy() * units
    violation = max(np.max(row.violation(), initial=0) for row in rows)
    return result, max(abs(objective.value / optimum - 1), violation)
