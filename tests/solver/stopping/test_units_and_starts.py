"""`converged` means the same whatever the units, the start, or a constant in the loss."""

import numpy as np
import pytest
import torch
from helpers.stopping import DTYPES, data, minimise, random_fit
from scipy.optimize import nnls

from torch_uapd import UAPD, LinearConstraint, prox


def test_a_constant_in_the_loss_does_not_loosen_the_answer():
    X, w, _ = data(torch.float64)
    result, x = minimise(0 * w, lambda x: (X @ (x - w)).square().mean() + 1e6, max_steps=2000)
    assert result.converged
    torch.testing.assert_close(x, w, atol=1e-4, rtol=0)


@DTYPES
def test_a_distant_start_does_not_loosen_the_answer(dtype):
    w = data(dtype)[1]
    result, x = minimise(0 * w + 30, lambda x: (x.exp() - w.exp() * x).sum(), max_steps=2000)
    assert result.converged
    torch.testing.assert_close(x, w, atol=1e-2, rtol=0)


@pytest.mark.parametrize("unit", [1e-8, 1e-4, 1e4, 1e8])
def test_a_parameter_in_other_units_is_not_overlooked(unit):
    X, w, _ = data(torch.float64)
    y = X @ w + X[:, 0].roll(1)
    X[:, 0] *= unit
    result, _ = minimise(0 * w, lambda x: (X @ x - y).square().sum(), max_steps=2000)
    assert result.converged
    least = np.linalg.lstsq((X / X.norm(dim=0)).numpy(), y.numpy())[1][0]
    assert result.objective == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("seed", range(15))
def test_converged_means_the_same_with_a_constant_and_in_any_units(seed):
    dtype = (torch.float32, torch.float64)[seed % 2]
    loss, answer, rng = random_fit(seed, dtype)
    decades = 3 if dtype == torch.float32 else 7
    units = torch.tensor(10 ** rng.uniform(-decades, decades, len(answer)), dtype=dtype)
    for constant, unit in (0, 1), (10.0**decades, 1), (0, units), (-(10.0**decades), units):
        result, x = minimise(
            (0 * answer + 0.1) / unit, lambda x, c=constant, u=unit: loss(u * x) + c
        )
        assert result.converged
        assert (x * unit - answer).abs().max() <= (1e-3 if dtype == torch.float32 else 1e-5)


@DTYPES
@pytest.mark.parametrize("start", [5, 40, 80])
def test_the_curvature_at_a_distant_start_excuses_nothing(start, dtype):
    result, x = minimise(torch.tensor([start, 9.0], dtype=dtype), lambda x: (x.exp() - 2 * x).sum())
    assert result.converged
    assert x.tolist() == pytest.approx([np.log(2)] * 2, rel=1e-4)


@pytest.mark.parametrize("unit", [1e-20, 1e-10, 1.0, 1e10, 1e19])
def test_a_float32_fit_stops_soon_after_its_limit_in_any_unit(unit):
    rng = np.random.default_rng(0)
    A, y = rng.standard_normal((40, 20)) + 1, rng.standard_normal(40) + 3
    best, seen, size = nnls(A, y)[1] ** 2, [], unit**0.5
    A, y = torch.tensor(A * unit).float(), torch.tensor(y * size).float()
    w = torch.zeros(20, requires_grad=True)
    result = UAPD([w], prox=prox.NonNegative()).solve(
        lambda: (A @ w - y).square().sum(), callback=lambda s: seen.append(s.objective / unit)
    )
    assert result.converged
    assert sum(f <= best * (1 + 1e-5) for f in seen) in range(1, 50)
    assert result.steps <= 100


def test_a_non_convex_loss_does_not_depend_on_units():
    def rosenbrock(x):
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    units = torch.logspace(-4, 4, 6, dtype=torch.float64)
    result, x = minimise(0.3 / units, lambda x: rosenbrock(units * x), max_steps=400)
    assert result.converged
    assert (x * units - 1).abs().max() <= 1e-5


def test_exact_steps_hold_however_large_the_multipliers():
    rng, seen = np.random.default_rng(0), []
    A = rng.random((4, 12)) * (rng.random((4, 12)) < 0.6)
    b, cost = A @ 10 ** rng.uniform(-6, 1, 12), torch.tensor(rng.uniform(-40, 40, 12))
    x = torch.full((12,), 0.1, dtype=torch.float64, requires_grad=True)
    opt = UAPD([x], constraints=LinearConstraint(A, b), prox=prox.Box(1e-14), M0=1e-14)
    opt.solve(
        lambda: x @ (cost + (x / x.sum()).log() + 1e8 * torch.tensor(A.sum(0))),
        max_steps=60,
        callback=lambda s: seen.append(s.feasibility),
    )
    assert max(seen) <= 1e-8 * np.abs(b).max()
