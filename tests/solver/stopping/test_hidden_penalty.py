"""A penalty so small beside the loss that float32 rounds its gradient away."""

import numpy as np
import pytest
import torch

from torch_uapd import UAPD, prox


def lasso(samples, features, noise, seed):
    """Fit data from three unit coefficients. Return the result, and x's largest error."""
    rng = np.random.default_rng(seed)
    X, truth = rng.normal(size=(samples, features)), 1.0 * (np.arange(features) < 3)
    y = X @ truth + noise * rng.normal(size=samples)
    answer = np.linalg.lstsq(X, y, rcond=None)[0] if samples > features else truth
    X, y = torch.tensor(X).float(), torch.tensor(y).float()
    x = torch.zeros(features, requires_grad=True)
    result = UAPD([x], prox=prox.L1(1e-8)).solve(lambda: (X @ x - y).square().mean(), max_steps=400)
    return result, abs(x.detach().numpy() - answer).max()


@pytest.mark.parametrize("features", [60, 300])
@pytest.mark.parametrize("seed", range(3))
def test_it_is_not_ignored_where_it_chooses_among_exact_fits(seed, features):
    result, error = lasso(features // 2, features, 0.0, seed)
    assert error < 1e-2 if result.converged else "The penalty is smaller" in result.message


@pytest.mark.parametrize("features", [60, 300])
def test_it_does_not_matter_where_a_noisy_fit_has_one_minimum(features):
    result, error = lasso(4 * features, features, 0.1, seed=0)
    assert result.converged
    assert error < 1e-4
