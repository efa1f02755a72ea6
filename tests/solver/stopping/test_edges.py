"""Verdicts at the limits of the dtype: steep penalties, chains, and rows with no slack."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers.combinations import pairwise
from helpers.stopping import DTYPES, minimise, problem_and_state

from torch_uapd import UAPD, LinearConstraint, NonlinearConstraint, prox
from torch_uapd.common.oracle import Point
from torch_uapd.projection import choice
from torch_uapd.projection.dual_newton import DualNewton
from torch_uapd.solver.stopping.stationarity import subgradient


@pairwise(
    weight=[1e-3, 1, 1e3, 1e6, 1e9, 1e12], start=[0, 1 / 6, 1], dtype=[torch.float32, torch.float64]
)
def test_a_steeper_exact_penalty_does_not_loosen_the_test(start, weight, dtype):
    variances = torch.linspace(1e-5, 1e-3, 6, dtype=dtype)
    least = float(1 / variances.reciprocal().sum())
    result, _ = minimise(
        torch.full((6,), start, dtype=dtype),
        lambda w: variances @ w.square() + weight * (w.sum() - 1).abs(),
        max_steps=200,
    )
    assert result.objective < 1.02 * least if result.converged else weight >= 1


@pytest.mark.parametrize("start", [1.0, -3.0])
@pytest.mark.parametrize(
    ("penalties", "weight"), [(2, 1e-3), (1, 1e3), (1, 1e6), (2, 1e5), (4, 3e2), (3, 1e5), (6, 1e6)]
)
def test_the_rounding_of_steep_penalties_does_not_pass_for_an_exact_fit(penalties, weight, start):
    rng = np.random.default_rng(0)
    A, variances = rng.normal(size=(penalties, 8)), np.linspace(1e-4, 1e-3, 8)
    b = A @ rng.random(8)
    least = b @ np.linalg.solve(A / variances @ A.T, b)
    A, b, variances = (torch.tensor(part).float() for part in (A, b, variances))
    result, w = minimise(
        torch.full((8,), start),
        lambda w: variances @ w.square() + weight * (A @ w - b).abs().sum(),
        max_steps=60 if weight > 1 else 1000,
    )
    assert variances @ w.square() < 1.02 * least if result.converged else weight > 1


@pytest.mark.parametrize("seed", range(3))
def test_kinks_and_smooth_terms_that_vanish_together_converge(seed):
    rng = np.random.default_rng(seed)
    A, B, answer = (torch.tensor(rng.normal(size=size)) for size in ((2, 5), (10, 5), 5))
    result, w = minimise(
        0 * answer, lambda w: (A @ (w - answer)).abs().sum() + (B @ (w - answer)).square().mean()
    )
    assert result.converged
    assert (w - answer).norm() < 1e-4


@DTYPES
@pytest.mark.parametrize("seed", range(3))
def test_a_start_that_already_fits_exactly_converges(seed, dtype):
    rng = np.random.default_rng(seed)
    X, answer = rng.normal(size=(60, 5)), rng.normal(size=5)
    X, y, answer = (torch.tensor(part, dtype=dtype) for part in (X, X @ answer, answer))
    result, w = minimise(answer, lambda w: (X @ w - y).abs().mean(), 100)
    assert result.converged
    torch.testing.assert_close(w, answer)


@pytest.mark.parametrize(("samples", "n"), [(30, 2), (30, 8), (4, 8)])
def test_an_exact_fit_with_kinks_converges_in_float32(samples, n):
    rng = np.random.default_rng(0)
    X, answer = (torch.tensor(rng.normal(size=size)).float() for size in ((samples, n), n))
    result, _ = minimise(torch.zeros(n), lambda w: (X @ w - X @ answer).abs().mean())
    assert result.converged
    assert result.objective < 1e-5


@pytest.mark.parametrize(("dtype", "growth"), [(torch.float32, 1.5), (torch.float64, 2.0)])
def test_a_chain_of_growth_limits_is_not_unbounded(dtype, growth):
    rows = [
        LinearConstraint(lambda x: x[1:] - growth * x[:-1], ub=0),
        LinearConstraint(lambda x: x[0], ub=1),
    ]
    result, _ = minimise(torch.zeros(30, dtype=dtype), lambda x: -x[-1], 40, constraints=rows)
    assert result.status != "unbounded"


@pytest.mark.parametrize(("dtype", "growth"), [(torch.float32, 2.0), (torch.float64, 3.0)])
def test_a_chain_of_required_growth_is_not_infeasible(dtype, growth):
    rows = [
        LinearConstraint(lambda x: x[1:] - growth * x[:-1], lb=0),
        LinearConstraint(lambda x: x[0], lb=1),
    ]
    result, _ = minimise(torch.zeros(30, dtype=dtype), lambda x: x[-1], 40, constraints=rows)
    assert result.status != "infeasible"


@DTYPES
@pytest.mark.parametrize("seed", range(3))
def test_rounding_of_the_matrix_does_not_make_conflicting_rows_feasible(seed, dtype):
    A = np.random.default_rng(seed).uniform(0.1, 3, (4, 9))
    rows = [LinearConstraint(A, ub=1), LinearConstraint(A.sum(0), lb=4.3)]
    result, _ = minimise(torch.zeros(9, dtype=dtype), lambda x: x @ x, 100, constraints=rows)
    assert result.status == "infeasible"


@pytest.mark.parametrize("term", [None, prox.GroupL1(0.1, 0)])
@pytest.mark.parametrize("seed", range(8))
def test_a_point_far_away_does_not_hide_a_conflict(seed, term):
    """Rounding makes the two rows cross at about 1e7, where float32 cannot tell them apart."""
    row = np.random.default_rng(seed).normal(size=6)
    rows = [LinearConstraint(row, ub=1), LinearConstraint(0.7 * row, 0.8)]
    result, _ = minimise(torch.zeros(6), lambda x: x @ x, 100, constraints=rows, prox=term)
    assert result.status == "infeasible"


@pytest.mark.parametrize("seed", range(4))
def test_inequalities_with_no_slack_converge_in_float32(seed):
    rng = np.random.default_rng(seed)
    A = rng.integers(-1, 2, (4, 14)).astype(float)
    A, X, y = np.vstack([A, -A.sum(0)]), rng.normal(size=(40, 14)), rng.normal(size=40)
    b, z = A @ rng.random(14), cp.Variable(14, nonneg=True)
    best = cp.Problem(cp.Minimize(cp.sum_squares(X @ z - y)), [A[:4] @ z == b[:4]]).solve()
    X, y = torch.tensor(X).float(), torch.tensor(y).float()
    result, _ = minimise(
        torch.zeros(14),
        lambda x: (X @ x - y).square().sum(),
        max_steps=60,
        constraints=LinearConstraint(A, ub=b),
        prox=prox.NonNegative(),
    )
    assert result.converged
    assert result.objective == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("big", [1e3, 1e4, 1e5])
def test_a_big_m_row_converges_in_float32(big):
    rows = LinearConstraint([[0, 1], [-big, 1]], lb=[1, -torch.inf], ub=[1, 0])
    result, _ = minimise(
        torch.zeros(2), lambda x: 3 * big * x[0] + x[1], 50, constraints=rows, prox=prox.Box(0, 9)
    )
    assert result.converged
    assert result.objective == pytest.approx(4, rel=1e-3)


@pytest.mark.parametrize("seed", range(40))  # Rounding decides which of them are hard.
def test_a_start_at_a_degenerate_optimum_of_zero_converges(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(8, 20))
    A[0] = np.r_[np.zeros(15), rng.random(5) + 0.1]  # With x ≥ 0, it holds the last five at zero.
    box = prox.Box(np.r_[-np.ones(10), np.zeros(10)], 1)
    result, _ = minimise(torch.zeros(20).double(), lambda x: -x[-1], 40, A=A, b=0, prox=box)
    assert result.converged
    assert abs(result.objective) < 1e-12


@pytest.mark.parametrize("seed", range(4))
def test_rows_hold_from_the_first_step_in_a_box_of_mixed_units(seed):
    rng = np.random.default_rng(seed)
    unit, A = 10 ** rng.uniform(-4, 4, 24), rng.normal(size=(10, 24))
    rows = LinearConstraint(A / unit, A @ rng.random(24))
    result, _ = minimise(
        torch.zeros(24).double(), lambda x: x.sum(), 1, constraints=rows, prox=prox.Box(0, unit)
    )
    assert result.feasibility < 1e-6


@pytest.mark.parametrize("seed", range(3))
def test_absolute_deviations_in_mixed_units_converge(seed):
    rng = np.random.default_rng(seed)
    unit, X, z = 10 ** rng.uniform(-3, 3, 20), rng.normal(size=(60, 20)), cp.Variable(20)
    y = X @ rng.normal(size=20) + rng.normal(size=60)
    best = cp.Problem(cp.Minimize(cp.norm1(X @ z - y))).solve()
    X, y = torch.tensor(X / unit), torch.tensor(y)
    result, _ = minimise(torch.zeros(20).double(), lambda x: (X @ x - y).abs().sum(), 400)
    assert result.converged
    assert result.objective == pytest.approx(best, rel=1e-5)


def test_a_run_that_has_stopped_improving_ends_soon():
    """The sums are never exactly right, so the penalties' rounding hides the variance."""
    variances = torch.linspace(1e-5, 1e-3, 12)
    A = torch.tensor(np.random.default_rng(0).normal(size=(6, 12))).float()
    result, _ = minimise(
        torch.zeros(12), lambda w: variances @ w.square() + 1e6 * (A @ w - 0.1).abs().sum(), 1500
    )
    assert result.status == "stalled"


@DTYPES
@pytest.mark.parametrize("seed", range(8))
def test_the_verdict_is_cvxpys_in_any_units(seed, dtype):
    rng = np.random.default_rng(seed)
    A, c, z = rng.normal(size=(7, 5)), rng.normal(size=5), cp.Variable(5, nonneg=True)
    b = rng.normal(size=7) + 0.7
    A = A[: 7 if seed % 2 else 2]
    problem = cp.Problem(cp.Minimize(c @ z), [A @ z <= b[: len(A)]])
    best = problem.solve("CLARABEL")
    for spread in 0, 2:
        unit, size, factor = (10 ** (spread * rng.uniform(-1, 1, n)) for n in (5, len(A), 1))
        rows = LinearConstraint(size[:, None] * A / unit, ub=size * b[: len(A)])
        costs = torch.tensor(factor * c / unit, dtype=dtype)
        result, _ = minimise(0 * costs, costs.dot, constraints=rows, prox=prox.NonNegative())
        assert result.status == problem.status.replace("optimal", "converged")
        if result.converged:
            assert result.objective / factor[0] == pytest.approx(best, rel=1e-3, abs=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_a_kinked_fit_has_cvxpys_answer_in_any_units_and_with_any_exact_penalty(seed):
    rng = np.random.default_rng(seed)
    X, y, z = rng.normal(size=(15, 4)), rng.normal(size=15), cp.Variable(4, nonneg=True)
    best = cp.Problem(cp.Minimize(cp.norm1(X @ z - y)), [cp.sum(z) == 1]).solve("CLARABEL")
    for spread, weight in (0, 30), (2, 3000):
        unit, factor = (10 ** (spread * rng.uniform(-1, 1, n)) for n in (4, 1))
        X_, y_, unit = map(torch.tensor, (X, y, unit))

        def loss(x, X=X_, y=y_, unit=unit, factor=factor[0], weight=weight):
            return factor * (
                (X @ (x / unit) - y).abs().sum() + weight * ((x / unit).sum() - 1).abs()
            )

        result, _ = minimise(0 * unit, loss, prox=prox.NonNegative())
        assert result.converged
        assert result.objective / factor[0] == pytest.approx(best, rel=1e-5)


def test_a_bundle_whose_steps_are_too_costly_stalls_and_advises_soft_rows(monkeypatch):
    """Here every projection counts as a costly one that took the barrier method."""
    project = DualNewton.project
    monkeypatch.setattr(DualNewton, "project", lambda *a: project(*a)._replace(took_barrier=True))
    monkeypatch.setattr(choice, "_LEAST_BARRIER_STEPS", 200)
    load = 40 + 60 * torch.arange(96).double().div(8).sin()
    result, _ = minimise(
        0 * load,
        lambda x: 0.05 * (load + x).relu().sum() + 15 * (load + x).max(),
        constraints=LinearConstraint(lambda x: x.cumsum(0), lb=-320, ub=400),
        prox=prox.Box(-50, 50),
    )
    assert result.status == "stalled"
    assert result.steps < 50
    assert "soft rows" in result.message


def test_huge_multipliers_do_not_hide_the_gradient_on_a_ball(monkeypatch):
    """Two opposite rows can cancel any multipliers, whose rounding then exceeds the gradient."""
    x = torch.tensor([0.0, 0.6, 0.8], requires_grad=True)
    rows = LinearConstraint([[1, 1, 0], [-1, -1, 0]], ub=[0.6, -0.6])
    p, _ = problem_and_state(x, constraints=rows, prox=prox.L2Ball(1))
    point = Point(x.detach(), 0.0, torch.tensor([0.3, -0.3, -1.0]))
    take = p.v_step.take

    def keeping_the_guess(centre, gradient, lam, tau):
        step = take(centre, gradient, 0 * lam, tau)
        return step._replace(lam=step.lam + lam)

    monkeypatch.setattr(p.v_step, "take", keeping_the_guess)
    found = subgradient(p, point, torch.full((2,), 1e7), 0.0)
    # The minimum is less than 0.1 away, and lower by √(0.82 · 1.18) − 0.98.
    assert found is None or found.gap(0.1) > 0.0036


@pytest.mark.parametrize("seed", range(8))
def test_dependent_equalities_beside_bounds_converge_in_float32(seed):
    rng = np.random.default_rng(seed)
    A, target, z = rng.normal(size=(8, 12)), 3 * rng.normal(size=12), cp.Variable(12, nonneg=True)
    b = A @ (rng.random(12) * (rng.random(12) < 0.7))
    best = cp.Problem(cp.Minimize(cp.sum_squares(z - target)), [A @ z == b]).solve()
    result, _ = minimise(
        torch.zeros(12),
        lambda x: (x - torch.tensor(target).float()).square().sum(),
        max_steps=60,
        constraints=LinearConstraint(np.vstack([A, A.sum(0)]), np.append(b, b.sum())),
        prox=prox.NonNegative(),
    )
    assert result.converged
    assert result.objective == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("start", [300, 3000])
def test_a_smooth_loss_that_is_linear_far_away_gets_the_smooth_test(start):
    shifts, weights = torch.tensor([-1.0, 0.5, 2.0]), torch.tensor([1.0, 3.0, 0.5])

    def loss(x):
        return 1e4 + weights @ torch.logaddexp(x - shifts, shifts - x) + 0.1 * x.sum()

    result, x = minimise(start * torch.tensor([1.0, -0.02, 0.001 + 50 / start]), loss)
    assert result.converged
    assert (x - shifts - torch.atanh(-0.1 / weights)).abs().max() < 2e-3


def test_a_badly_scaled_start_is_projected_in_proportion():
    rng = np.random.default_rng(0)
    sizes = torch.tensor(rng.gamma(0.3, 10, 120) + 0.001)
    totals = LinearConstraint(lambda x: x.view(4, 30).sum(1), 20 * sizes.view(4, 30).sum(1))
    _, x = minimise(
        sizes,
        lambda x: (x / sizes).diff().square().sum(),
        1,
        constraints=totals,
        prox=prox.NonNegative(),
    )
    assert (x / sizes).tolist() == pytest.approx([20] * 120)


@pytest.mark.parametrize("bounds", [{"lb": 0}, {"b": 0}])
def test_violations_within_rounding_do_not_add_up_to_a_false_verdict(bounds):
    """The best convex or straight fit of a symmetric concave curve is its mean."""
    y = 21 - torch.linspace(-1, 1, 2000).square()
    rows = LinearConstraint(lambda x: x.diff(n=2), **bounds)
    result, _ = minimise(y.clone(), lambda x: (x - y).square().mean(), constraints=rows)
    is_right = result.objective == pytest.approx(y.var().item(), rel=0.01)
    assert is_right if result.converged else "ill-conditioned" in result.message


def test_a_chain_too_ill_conditioned_to_project_gets_no_false_verdict_or_error():
    rows = LinearConstraint(lambda x: torch.cat([x[:1] - 1, x[1:] - 1.5 * x[:-1]]), ub=0)
    result, _ = minimise(torch.zeros(60).double(), lambda x: -x[-1], 150, constraints=rows)
    is_right = result.objective == pytest.approx(-(1.5**59), rel=1e-4)
    assert is_right if result.converged else result.status in ("max_steps", "stalled")


def test_steps_that_a_kink_cuts_short_keep_M_finite():
    c, seen = torch.tensor([0.3456, 0.8216, 0.3304, -1.3032, 0.9054]).double(), []
    x = torch.zeros_like(c, requires_grad=True)
    opt = UAPD([x], constraints=NonlinearConstraint(lambda x: x.abs().max(), ub=1))
    opt.solve(lambda: c @ x, max_steps=30, callback=lambda stats: seen.append(stats.M))
    assert max(seen) < 1e30
