"""`converged` claims no more than the dtype can resolve."""

import numpy as np
import pytest
import torch
from helpers.stopping import check_random_problem, minimise
from scipy.optimize import linprog

from torch_uapd import UAPD, LinearConstraint, prox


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


def test_a_penalty_beside_a_large_constant_still_has_its_effect():
    rng = np.random.default_rng(0)
    X = torch.tensor(rng.standard_normal((10, 40)), dtype=torch.float32)
    y = X[:, 0] * 2
    result, x = minimise(
        torch.ones(40), lambda x: 1e4 * (X @ x - y).square().sum() + 1e6, 200, prox=prox.L1(1.0)
    )
    assert result.converged
    assert x.abs().sum() <= 2.01


def stacked_fits(seed, fits, features, offset):
    """Return the result and the largest error, in standard errors, of reweighted float32 fits.

    They are too many for a measured Hessian, and their features are nearly dependent.
    """
    rng, shape = np.random.default_rng(seed), (60, features - 1)
    factors = rng.normal(size=shape) * np.geomspace(1, 0.03, features - 1)
    X = np.c_[np.ones(60), factors @ rng.normal(size=(features - 1, features - 1)) + offset]
    y = X @ rng.normal(size=features) + 5 * rng.normal(size=60)
    weights = rng.exponential(size=(fits, 60))
    answers = np.array([np.linalg.solve(X.T * w @ X, X.T * w @ y) for w in weights])
    X, y, weights = (torch.tensor(array).float() for array in (X, y, weights))
    result, found = minimise(
        torch.zeros(fits, features), lambda b: (weights * (b @ X.T - y).square()).mean(), 2000
    )
    return result, (np.abs(found.numpy() - answers) / answers.std(0)).max()


def test_stacked_float32_fits_go_on_until_the_residual_is_really_rounding():
    result, error = stacked_fits(23, fits=24, features=8, offset=3)
    assert result.status in ("converged", "stalled")  # Its curvature is near float32's limit.
    assert error < 0.025


@pytest.mark.parametrize("seed", [15, 21])
def test_stacked_fits_that_float32_cannot_resolve_are_not_called_converged(seed):
    result, error = stacked_fits(seed, fits=30, features=6, offset=10)
    assert error < 0.1 or not result.converged


@pytest.mark.parametrize("seed", range(2))
def test_thousands_of_soft_rows_converge_in_float32(seed):
    """A float32 sum over all the rows errs by hundreds of roundings, here and in the loss."""
    rng, rows, level = np.random.default_rng(seed), 5000, 0.25
    year, size = rng.integers(1980, 2020, rows), rng.uniform(20, 200, rows)
    X = np.c_[np.ones(rows), year, size, rng.integers(0, 4, (rows, 2))]
    y = X @ [-2e6, 1e3, 2e3, 1e4, 1e4] + 300 * size * rng.standard_t(4, rows)
    dual = linprog(-y, A_eq=X.T, b_eq=np.zeros(5), bounds=(level - 1, level))
    X, y = torch.tensor(X).float(), torch.tensor(y).float()
    deviations = LinearConstraint(X, y, penalty=0.5 / rows)
    result, _ = minimise(
        torch.zeros(5), lambda w: (level - 0.5) * (y - X @ w).mean(), 80, constraints=deviations
    )
    assert result.converged
    assert result.objective == pytest.approx(-dual.fun / rows, rel=1e-4)


def test_the_rounding_of_a_gradient_is_not_taken_for_a_wrong_one():
    """Along the row the costs nearly cancel, so an error of 1e-4 in one halves the slope."""
    x = torch.tensor([-1.0, 1.0], requires_grad=True)

    def closure():
        x.grad = torch.tensor([1, 1.0001])
        return x[0].item() + 1.0002 * x[1].item()

    assert UAPD([x], A=[1, 1], b=0, prox=prox.Box(-100, 100)).solve(closure).converged
    assert x.tolist() == pytest.approx([100, -100])
