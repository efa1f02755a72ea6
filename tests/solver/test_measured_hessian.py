"""Newton steps on a measured Hessian finish a quadratic that has too many scales for BFGS."""

import cvxpy as cp
import numpy as np
import pytest
import torch

from torch_uapd import UAPD, LinearConstraint, prox

N = 130


def least_squares(x, X, y, kind):
    def closure():
        loss = (X @ x - y).square().sum()
        if kind == "hides its curvature":
            (gradient,) = torch.autograd.grad(loss, x)
            return loss.detach() + gradient @ (x - x.detach())
        if kind == "calls backward":
            loss.backward()
        return loss

    return closure


@pytest.mark.parametrize("kind", ["returns its graph", "calls backward", "hides its curvature"])
@pytest.mark.parametrize("has_terms", [False, True])
def test_an_ill_conditioned_quadratic_agrees_with_cvxpy(has_terms, kind):
    rng = np.random.default_rng(0)
    X = np.logspace(0, -3.5, N)[:, None] * np.linalg.qr(rng.normal(size=(N, N)))[0]
    y, A, z = X @ rng.normal(size=N), rng.normal(size=(4, N)), cp.Variable(N)
    cost, rules, options = cp.sum_squares(X @ z - y), [A[:2] @ z == 1], {"A": A[:2], "b": 1}
    if has_terms:
        cost, rules = cost + 1e-8 * cp.norm1(z), [*rules, cp.abs(z) <= 2, A[2:] @ z >= 30]
        options["constraints"] = LinearConstraint(A[2:], lb=30)
        options["prox"] = prox.L1(1e-8) + prox.Box(-2, 2)
    cp.Problem(cp.Minimize(1e6 * cost), rules).solve("CLARABEL")
    X, y = torch.tensor(X), torch.tensor(y)
    x = torch.zeros_like(y, requires_grad=True)
    result = UAPD([x], **options).solve(least_squares(x, X, y, kind), max_steps=N + 40)
    assert result.converged
    assert x.tolist() == pytest.approx(z.value, abs=1e-3)
    if kind == "returns its graph":  # Differences would take N more.
        assert result.closure_calls < 2 * N
