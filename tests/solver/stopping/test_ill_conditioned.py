"""Fits whose soft directions are drowned by rounding in the stiff ones."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy.optimize import nnls

from torch_uapd import UAPD, LinearConstraint, prox
from torch_uapd.solver.phases.quasi_newton import active_set

T = np.linspace(0, 1, 300)


def fit(X, y, dtype=torch.float32, **options):
    X, y = torch.tensor(X).to(dtype), torch.tensor(y).to(dtype)
    w = torch.zeros(X.shape[1], dtype=dtype, requires_grad=True)
    result = UAPD([w], **options).solve(lambda: (X @ w - y).square().sum(), max_steps=600)
    return w.detach().double().numpy(), result


def templates(seed, count):
    rng = np.random.default_rng(seed)
    X = np.exp(-np.outer(T, rng.uniform(0, 6, count)))
    X = (X + np.sin(np.outer(T, rng.uniform(0, 4, count)))).astype(np.float32).astype(float)
    return X, X[:, :3] @ [0.2, 0.5, 0.3] + 0.01 * rng.normal(size=len(T))


@pytest.mark.parametrize("seed", range(12))
def test_the_active_set_method_matches_cvxpy(seed):
    rng, n = np.random.default_rng(seed), 12
    root, gradient, rows = (
        rng.normal(size=(5, n)),
        rng.normal(size=n),
        rng.normal(size=(seed % 3, n)),
    )
    l1, l2 = rng.random((2, n)) * (rng.random((2, n)) < 0.6)
    lb, ub = np.where(rng.random((2, n)) < 0.6, [[-0.5], [0.7]], [[-np.inf], [np.inf]])
    center, x = rng.choice([0, 0.2, 1], n), rng.choice([-0.5, 0, 0.2, 0.3, 0.7], n)
    v = cp.Variable(n)
    model = gradient @ (v - x) + (cp.sum_squares(root @ (v - x)) + cp.sum_squares(v - x) / 10) / 2
    terms = l1 @ cp.abs(v - center) + l2 @ cp.square(v) / 2
    held = [v >= lb.clip(-1e3), v <= ub.clip(max=1e3), *(row @ (v - x) == 0 for row in rows)]
    cp.Problem(cp.Minimize(model + terms), held).solve(cp.CLARABEL)
    found = active_set.minimise(
        active_set.Quadratic(*map(torch.tensor, (gradient, np.full(n, 0.1), root, -root))),
        active_set.EntrywiseTerms(
            *map(torch.tensor, (l1, l2, lb, ub, np.where(l1, center, -np.inf)))
        ),
        torch.tensor(x),
        torch.tensor(rows),
    )
    assert found.numpy() == pytest.approx(v.value, abs=1e-3)


@pytest.mark.parametrize("degree", [7, 8])
@pytest.mark.parametrize("has_row", [False, True])
def test_a_raw_polynomial_converges_in_float32(degree, has_row):
    X, y = np.vander(T, degree + 1), np.sin(9 * T) + 0.01 * np.sin(1e4 * T * T)
    best = np.linalg.lstsq(X, y)[0]
    options = {"A": np.ones(degree + 1), "b": best.sum()} if has_row else {}
    w, result = fit(X, y, **options)
    assert result.converged
    assert np.linalg.norm(w - best) < 0.01 * np.linalg.norm(best)


@pytest.mark.parametrize("has_budget", [False, True])
def test_similar_templates_are_told_apart_in_float32(has_budget):
    right = 0
    for seed in range(4):
        X, y = templates(seed, 40)
        best, norm = nnls(X, y, maxiter=10**4)
        options = {"A": np.ones(40), "b": best.sum()} if has_budget else {}
        w, result = fit(X, y, prox=prox.NonNegative(), **options)
        assert np.square(X @ w - y).sum() < (1 + 1e-4) * norm**2
        right += result.converged and np.linalg.norm(w - best) < 0.02 * np.linalg.norm(best)
    assert right >= 3


@pytest.mark.parametrize("term", [None, prox.NonNegative()], ids=str)
def test_a_quadratic_takes_little_more_than_a_call_for_each_entry(term):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(size, 60)))[0] for size in (300, 60))
    X, best = left * np.logspace(0, -3, 60) @ right, rng.dirichlet(np.ones(60))
    noise = rng.normal(size=300)
    y = X @ best + 1e-5 * (noise - left @ (noise @ left))
    w, result = fit(X, y, torch.float64, A=np.ones(60), b=1, prox=term)
    assert result.converged
    assert w == pytest.approx(best, abs=1e-6)
    assert result.closure_calls <= 180


def test_an_entry_that_the_active_set_method_need_not_move_blocks_nothing():
    one, none = torch.ones(2).double(), torch.zeros(0, 2).double()
    model = active_set.Quadratic(torch.tensor([0.0, -1.0]).double(), one, none, none)
    terms = active_set.EntrywiseTerms(0 * one, 0 * one, 0 * one, 5 * one, -torch.inf * one)
    assert active_set.minimise(model, terms, one, none).tolist() == [1, 2]


def test_steps_within_rounding_of_the_answer_stay_cheap():
    x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    opt, X = UAPD([x]), torch.tensor(np.random.default_rng(0).normal(size=(8, 3)))
    y = X @ torch.tensor([0.1, 0.7, -0.3], dtype=torch.float64) / 3
    result = opt.solve(lambda: (X @ x - y).square().sum(), tol=0, max_steps=100)
    assert result.closure_calls <= 500


@pytest.mark.parametrize("degree", [2, 3, 4])
@pytest.mark.parametrize("seed", [0, 1, 5, 18])
def test_a_polynomial_in_calendar_years_converges_only_if_it_fits(seed, degree):
    rng = np.random.default_rng(seed)
    years = rng.integers(1950, 2020, 300).astype(float)
    X, centred = np.vander(years, degree + 1), np.vander((years - 1985) / 20, degree + 1)
    y = centred @ rng.normal(size=degree + 1) + 0.03 * rng.normal(size=300)
    w, result = fit(X, y)
    least = np.linalg.lstsq(centred, y)[1][0]
    assert np.square(X @ w - y).sum() < 1.1 * least if result.converged else degree > 2


@pytest.mark.parametrize("inequality", [None, "slack", "active"])
def test_one_soft_direction_that_no_step_has_met_is_found_in_float32(inequality):
    def error(seed):
        """Return None if there is no verdict."""
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(300, 8))
        twins = (5e-5 if inequality == "active" else 2e-5) * rng.normal(size=300)
        X[:, 0] = X[:, 1] + twins
        X = X.astype(np.float32).astype(float)
        y = X.sum(1) + 20 * twins + 1e-3 * rng.normal(size=300)
        best = np.linalg.lstsq(X, y)[0]
        cap = {None: None, "slack": 100.0, "active": 1.999}[inequality]
        if inequality == "active":  # The last entry is then the cap less the one before.
            reduced = np.column_stack([X[:, :6], X[:, 6] - X[:, 7]])
            best = np.linalg.lstsq(reduced, y - cap * X[:, 7])[0]
            best = np.append(best, cap - best[-1])
        w, result = fit(X, y, constraints=cap and LinearConstraint([0] * 6 + [1, 1], ub=cap))
        return np.linalg.norm(w - best) / np.linalg.norm(best) if result.converged else None

    errors = [found for found in map(error, range(6)) if found is not None]
    assert len(errors) >= 3
    assert max(errors) < 0.05


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("is_expanded", [False, True])
def test_a_redundant_feature_is_no_reason_to_run_off(is_expanded, dtype):
    def is_right(seed):
        torch.manual_seed(seed)
        X = torch.cat([torch.eye(3).repeat(40, 1), torch.ones(120, 1), torch.randn(120, 2)], 1)
        X, w = X.to(dtype), torch.zeros(6, dtype=dtype, requires_grad=True)
        y = X.sum(1)

        def loss():
            expanded = w @ (X.T @ X) @ w - 2 * y @ X @ w + y @ y
            return expanded if is_expanded else (X @ w - y).square().sum()

        return UAPD([w]).solve(loss).converged and (X @ w - y).abs().max() < 1e-3 and w.norm() < 4

    assert sum(map(is_right, range(10))) >= 7  # Rounding can still be unlucky.


@pytest.mark.parametrize(("dtype", "weight"), [(torch.float32, 1e8), (torch.float64, 1e18)])
@pytest.mark.parametrize("size", [10, 40])
def test_a_steep_squared_penalty_does_not_hide_the_rest_of_the_loss(size, dtype, weight):
    target = torch.randn(size, dtype=dtype, generator=torch.Generator().manual_seed(size))
    x = torch.zeros(size, dtype=dtype, requires_grad=True)
    result = UAPD([x]).solve(
        lambda: (x - target).square().sum() + weight * (x.sum() - 1) ** 2, max_steps=300
    )
    answer = target + (1 - target.sum()) / size
    assert result.converged or dtype == torch.float64
    assert not result.converged or torch.allclose(x, answer, atol=1e-2)


@pytest.mark.parametrize(("weight", "must_converge"), [(1e3, True), (1e7, False), (1e8, False)])
@pytest.mark.parametrize("size", [10, 300])
def test_a_steep_curved_penalty_gives_no_false_verdict(size, weight, must_converge):
    target = torch.randn(size, generator=torch.Generator().manual_seed(size)) * 2 / size**0.5
    x = torch.full((size,), 0.1, requires_grad=True)
    result = UAPD([x]).solve(
        lambda: (x - target).square().sum() + weight * (x @ x - 1) ** 2, max_steps=500
    )
    assert result.converged or not must_converge
    assert not result.converged or (x - target / target.norm()).norm() < 1e-2
