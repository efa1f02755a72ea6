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


def test_tiny_entries_in_a_row_do_not_spoil_the_steps_under_an_l1_term():
    t = np.arange(250)
    blur = np.exp(-((t[:, None] - t) ** 2) / 18)
    blur = np.where(blur < 1e-9, 0, blur) / blur.sum(1, keepdims=True)
    y = blur @ np.sin(t / 17).clip(0) ** 2 + 1e-4 * np.random.default_rng(0).normal(size=len(t))
    A, b, z = blur[[25, 120]], y[[25, 120]], cp.Variable(len(t))
    cost = cp.sum_squares(blur @ z - y) + 1e-7 * cp.sum_squares(z) + 4e-5 * cp.norm1(z)
    least = cp.Problem(cp.Minimize(1e4 * cost), [A @ z == b]).solve("CLARABEL") / 1e4
    X, y = torch.tensor(blur), torch.tensor(y)
    x = torch.zeros_like(y, requires_grad=True)
    opt = UAPD([x], A, b, prox=prox.L1(4e-5))
    result = opt.solve(lambda: (X @ x - y).square().sum() + 1e-7 * x @ x, max_steps=len(t) + 40)
    assert result.converged
    assert result.objective == pytest.approx(least, rel=1e-6)
