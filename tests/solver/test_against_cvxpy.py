"""With its defaults, `solve` says `converged` and agrees with CVXPY, whatever the units."""

import functools

import numpy as np
import pytest
import torch
from helpers import problems

from torch_uapd import UAPD, prox

# Each problem, the most steps that it may take, and whether its multipliers are unique.
CASES = {
    "basis pursuit": (problems.basis_pursuit, 393, False),
    "logistic": (problems.logistic, 933, True),
    "logistic, scaled rows": (lambda: problems.logistic(row_scales=True), 933, True),
    "lasso": (lambda: problems.lasso(250, 500), 843, True),
    "portfolio": (problems.portfolio, 2013, True),
    "transport": (problems.transport, 3633, False),
    "Hölder": (lambda: problems.power_regression(1.3), 1653, True),
}
INVARIANT = ["basis pursuit", "logistic", "lasso", "portfolio", "transport", "Hölder"]


def solve(problem, **options):
    x, opt, closure = problem.build(**options)
    result = opt.solve(closure)
    assert result.converged, result
    return x, opt, result


@pytest.mark.parametrize("name", CASES)
def test_float64_matches_cvxpy(name, either_step):
    make, most_steps, unique = CASES[name]
    problem = make()
    x, opt, result = solve(problem)
    assert result.steps <= most_steps
    assert problem.error(x) <= 1e-5
    assert result.objective == pytest.approx(problem.reference()[1], rel=1e-5)
    if unique:
        np.testing.assert_allclose(opt.dual, problem.reference()[2], rtol=1e-3)


@pytest.mark.parametrize("name", CASES)
def test_float32_converges(name):
    problem = CASES[name][0]()
    x, opt, _ = solve(problem, dtype=torch.float32)
    assert problem.error(x) <= 1e-3
    assert opt.dual.dtype == opt.state[x]["v"].dtype == torch.float32


def test_least_absolute_deviations():
    problem = problems.power_regression(1)
    x, opt, closure = problem.build()
    assert opt.solve(closure, tol=1e-3).converged
    opt.solve(closure, max_steps=300)
    assert problem.error(x) <= 1e-6


def test_features_in_raw_units():
    problem = problems.logistic(raw=True)
    x, _, result = solve(problem)
    assert problem.error(x) <= 1e-8
    assert result.closure_calls <= 400


@functools.cache
def plain_steps(name):
    return solve(CASES[name][0]())[2].steps


@pytest.mark.parametrize("name", INVARIANT)
@pytest.mark.parametrize("change", ["small loss", "large loss", "rows", "dependent rows"])
def test_units_and_redundancy_change_nothing(name, change):
    problem = CASES[name][0]()
    A, b = problem.A, problem.b
    scale = np.resize([1e-8, 1e8, 1.0], len(b))
    options = {
        "small loss": {"loss_scale": 1e-8},
        "large loss": {"loss_scale": 1e8},
        "rows": {"A": A * scale[:, None], "b": b * scale},
        "dependent rows": {"A": np.vstack([A, A[:1], A.sum(0)]), "b": np.r_[b, b[0], b.sum()]},
    }[change]
    x, _, result = solve(problem, **options)
    assert problem.error(x) <= 1e-5
    assert 1 / 2 < result.steps / plain_steps(name) < 2


@pytest.mark.parametrize("name", ["basis pursuit", "lasso", "portfolio"])
def test_zeros_are_exact(name, either_step):
    problem = CASES[name][0]()
    x, _, _ = solve(problem)
    reference = np.abs(problem.reference()[0])
    assert ((x == 0).numpy() == (reference < 1e-6 * reference.max())).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", ["logistic", "portfolio"])
def test_constraints_hold_after_every_step(name, dtype):
    problem = CASES[name][0]()
    x, opt, closure = problem.build(dtype)
    for _ in range(100):
        opt.step(closure)
        point = x.detach().double().numpy()
        rounding = 500 * torch.finfo(dtype).eps * (np.abs(problem.A) @ np.abs(point))
        assert (np.abs(problem.A @ point - problem.b) <= rounding).all()


@pytest.mark.parametrize("shape", [(50, 100), (200, 50)])
def test_warm_starts_halve_the_cost_of_a_lasso_path(shape):
    problem = problems.lasso(*shape)
    X, y = map(torch.tensor, problem.data)

    def fit(x, opt):
        result = opt.solve(lambda: (X @ x - y).square().mean() / 2)
        assert result.converged
        return result

    def build(penalty):
        x = torch.zeros(shape[1], dtype=torch.float64, requires_grad=True)
        return x, UAPD([x], problem.A, problem.b, prox=penalty)

    penalty, cold_calls, warm_calls = prox.L1(1.0), 0, 0
    x, opt = build(penalty)
    for weight in 50 * problem.l1 * np.logspace(0, -2, 20):
        penalty.weight = weight
        opt.restart()
        warm, cold = fit(x, opt), fit(*build(prox.L1(weight)))
        assert warm.objective == pytest.approx(cold.objective, rel=1e-6)
        warm_calls, cold_calls = warm_calls + warm.closure_calls, cold_calls + cold.closure_calls
    assert warm_calls <= cold_calls / 2


@pytest.mark.parametrize(
    "options", [{"mu": 1e-3}, {"M0": 1e6}, {"M0": 1e-6}, {"gamma0": 50, "delta": 10, "A_norm": 0.1}]
)
def test_first_guesses_do_not_change_the_answer(options, either_step):
    problem = problems.logistic()
    assert problem.error(solve(problem, **options)[0]) <= 1e-5


@pytest.mark.parametrize("seed", range(4))
def test_a_warm_start_on_a_known_parabola_takes_one_move(seed):
    rng = np.random.default_rng(seed)
    stiffness, x = rng.uniform(1, 3), torch.ones(1, dtype=torch.float64, requires_grad=True)
    opt, steps = UAPD([x], prox=(penalty := prox.L1(1.0))), []
    for weight in rng.uniform(0.1, 1, 12):
        penalty.weight = weight
        opt.restart()
        result = opt.solve(lambda: stiffness * (x - 3).square().sum() / 2)
        assert result.converged
        assert x.item() == pytest.approx(3 - weight / stiffness, rel=1e-10)
        steps.append(result.steps)
    assert np.median(steps) == 2  # One lands on the answer, and the other sees that it has.
