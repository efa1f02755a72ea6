"""Each of these methods only saves work, so the tests count the factorisations or the v steps."""

from unittest import mock

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
import torch
from helpers.rows import zeros

from torch_uapd import UAPD, LinearConstraint, prox
from torch_uapd.constraints.factors.dense import DenseNormal
from torch_uapd.constraints.factors.sparse import SparseNormal
from torch_uapd.projection.v_step import VStep


def counted(owner, name):
    return mock.patch.object(owner, name, autospec=True, side_effect=getattr(owner, name))


@pytest.mark.parametrize("seed", range(3))
def test_probes_of_a_convex_curve_follow_its_face_and_are_not_projected(seed):
    """It takes about 10 factorisations, and over 60 without `faces.follow`."""
    n = 300
    noise = 0.1 * np.random.default_rng(seed).normal(size=n)
    y = torch.tensor(np.linspace(-1, 1, n) ** 2 + noise)
    x = zeros(n)
    second_differences = sp.diags([1.0, -2, 1], [0, 1, 2], (n - 2, n))
    opt = UAPD([x], constraints=LinearConstraint(second_differences, lb=0))
    with counted(SparseNormal, "factor") as factor:
        assert opt.solve(lambda: (x - y).square().sum()).converged
    assert 0 < factor.call_count <= 25


def test_an_active_set_start_keeps_the_model_of_similar_templates_from_cycling():
    """The fits take about 900 v steps, and 2,900 without `bfgs._by_active_set`."""
    t = np.linspace(0, 1, 300)[:, None]

    def fit(seed):
        rng = np.random.default_rng(seed)
        X = np.exp(-t * rng.uniform(0, 6, 40)) + np.sin(t * rng.uniform(0, 4, 40))
        y = X[:, :3].mean(1) + 0.01 * rng.normal(size=len(t))
        w = zeros(40)
        opt = UAPD([w], prox=prox.NonNegative())
        result = opt.solve(lambda: (torch.tensor(X) @ w - torch.tensor(y)).square().sum())
        assert result.converged
        assert result.objective == pytest.approx(scipy.optimize.nnls(X, y, maxiter=10**4)[1] ** 2)

    with counted(VStep, "take") as take:
        for seed in range(3):
            fit(seed)
    assert take.call_count <= 1500


@pytest.mark.parametrize("seed", range(3))
def test_pivoting_finds_a_vertex_of_a_small_polytope_in_few_factorisations(seed):
    """It takes about 10, and about 60 without pivoting."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(100, 10))
    target = torch.tensor(10 * rng.normal(size=10))
    x = zeros(10)
    opt = UAPD([x], constraints=LinearConstraint(A, ub=1))
    with counted(DenseNormal, "factor") as factor:
        assert opt.solve(lambda: (x - target).square().sum()).converged
    assert 0 < factor.call_count <= 25


def test_training_under_an_ordering_factors_on_the_host_alone():
    """Without `ActiveSetOnHost` each step takes several factorisations, and waits for each."""
    torch.manual_seed(0)
    x = torch.randn(300, requires_grad=True)
    opt = UAPD([x], constraints=LinearConstraint(torch.diff, lb=0))
    with counted(SparseNormal, "factor") as sparse, counted(DenseNormal, "factor") as dense:
        for _ in range(20):
            x.grad = x.detach() - torch.linspace(0, 3, 300) + torch.randn(300)
            opt.step()
    assert x.diff().min() > -1e-6
    assert sparse.call_count + dense.call_count == 0
