"""`converged` claims no more than the dtype can resolve."""

import numpy as np
import pytest
import torch
from helpers.stopping import check_random_problem, minimise

from torch_uapd import prox


def test_a_fit_too_ill_conditioned_for_float32_is_not_called_converged():
    t = torch.linspace(0, 1, 100, dtype=torch.float64)
    X, y = torch.vander(t, 12), (9 * t).sin() + 0.001 * (1e4 * t * t).sin()
    least = np.linalg.lstsq(X.numpy(), y.numpy())[1][0]
    X, y = X.float(), y.float()
    result, _ = minimise(torch.zeros(12), lambda x: (X @ x - y).square().sum(), max_steps=400)
    assert result.objective > 1.001 * least
    assert not result.converged


def test_float32_claims_only_what_it_reaches():
    outcomes = [check_random_problem(seed, torch.float32, max_steps=80) for seed in range(8)]
    errors = [error for result, error in outcomes if result.converged]
    assert len(errors) >= 4
    assert max(errors) <= 1e-3


@pytest.mark.parametrize("constant", [0, 1e3])
def test_a_soft_direction_is_not_hidden_by_the_stiff_ones(constant):
    axes = torch.tensor(np.linalg.qr(np.random.default_rng(0).standard_normal((4, 4)))[0])
    curvatures = torch.tensor([1, 0.5, 0.3, 1e-8], dtype=torch.float64)
    result, x = minimise(axes[0] * 3, lambda x: curvatures @ (axes @ (x - 1)).square() + constant)
    assert result.converged
    assert (x - 1).abs().max() <= 1e-4


def test_a_penalty_that_rounding_drowns_is_not_called_converged():
    rng = np.random.default_rng(0)
    X = torch.tensor(rng.standard_normal((10, 40)), dtype=torch.float32)
    y = X[:, 0] * 2
    result, x = minimise(
        torch.ones(40), lambda x: 1e4 * (X @ x - y).square().sum() + 1e6, 200, prox=prox.L1(1.0)
    )
    assert not result.converged or x.abs().sum() <= 2.01
