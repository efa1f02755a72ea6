"""Verdicts at kinks where bundle steps do not apply, so that the cycle's mean tangent is tested."""

import cvxpy as cp
import numpy as np
import pytest
import torch

from torch_uapd import UAPD, prox
from torch_uapd.projection import choice
from torch_uapd.solver.phases.bundle import phase as bundle


def deviations(seed, n):
    """Return parameters and a mean absolute error, in PyTorch and then in CVXPY."""
    rng = np.random.default_rng(seed)
    X, z = rng.normal(size=(60, n)), cp.Variable(n)
    y = X[:, :3].sum(1) + 0.3 * rng.normal(size=60)
    w = torch.tensor(rng.normal(size=n), requires_grad=True)
    features, targets = torch.tensor(X), torch.tensor(y)
    return w, lambda: (features @ w - targets).abs().mean(), z, cp.mean(cp.abs(X @ z - y))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("method", ["adaptive", "paper"])
def test_dual_steps_converge_at_a_kink(method, seed, monkeypatch):
    monkeypatch.setattr(choice, "why_no_projection", lambda *_: "the matrix is too large to factor")
    w, loss, z, conic = deviations(seed, 4)
    best = cp.Problem(cp.Minimize(conic), [cp.sum(z) == 3]).solve()
    result = UAPD([w], A=[1] * 4, b=3, method=method).solve(loss, tol=3e-2, max_steps=2000)
    assert result.converged
    assert result.objective == pytest.approx(best, rel=3e-2)


@pytest.mark.parametrize("seed", range(4))
def test_too_many_parameters_for_a_bundle_converge_with_exact_zeros(seed, monkeypatch):
    monkeypatch.setattr(bundle, "MAX_PARAMETERS", 0)
    w, loss, z, conic = deviations(seed, 8)
    best = cp.Problem(cp.Minimize(conic + 0.25 * cp.norm1(z))).solve(cp.HIGHS)
    result = UAPD([w], prox=prox.L1(0.25)).solve(loss, tol=3e-2, max_steps=1000)
    assert result.converged
    assert result.objective == pytest.approx(best, rel=3e-2)
    assert (w == 0).any()
    assert not w[w.abs() < 1e-6].any()


def test_a_smooth_loss_must_pass_its_own_test():
    """Its gap is small long before the entry of low curvature is right."""
    w, curvatures = torch.full((2,), 0.5, requires_grad=True), torch.tensor([1, 1e-3])
    opt = UAPD([w], method="paper")
    result = opt.solve(lambda: 1 + curvatures @ (w - 1).square(), tol=1e-2, max_steps=1000)
    assert result.converged
    assert (w - 1).norm() <= 3e-2
