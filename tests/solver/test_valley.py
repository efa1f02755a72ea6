"""A narrow valley that turns, and whose floor is nearly flat."""

import pytest
import torch
from helpers.stopping import minimise


@pytest.mark.parametrize("start", [1.0, 1.5, 2.0])
def test_a_flat_curved_valley_is_followed_to_its_end(start):
    def loss(x):
        return (
            1 + (x[1:] - (x[0] * torch.arange(1, 4)).sin()).square().sum() + 1e-8 * (x[0] + 1) ** 2
        )

    result, x = minimise(torch.full((4,), start).double(), loss, 1000)
    assert result.converged
    assert x[0] == pytest.approx(-1, abs=1e-2)
