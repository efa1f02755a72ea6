"""Terms that couple their entries, beside rows and under losses with kinks, against CVXPY."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import torch

from torch_uapd import UAPD, LinearConstraint, prox

N = 12
TIGHT = {"solver": cp.CLARABEL, "tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9, "tol_feas": 1e-9}


def terms(x, c):
    """Return each term with its penalty and its constraints in CVXPY. All of them allow c."""
    simplex, turnover = [x >= 0, cp.sum(x) == 1], cp.norm1(x - c)
    return {
        "simplex": (prox.Simplex(), 0, simplex),
        "capped": (prox.Simplex() + prox.Box(0, 2 * c), 0, [*simplex, x <= 2 * c]),
        "turnover cost": (prox.Simplex() + prox.L1(0.05, c), 0.05 * turnover, simplex),
        "turnover limit": (prox.L1Ball(0.4, c) + prox.NonNegative(), 0, [turnover <= 0.4, x >= 0]),
        "L2 ball": (prox.L2Ball(0.2, c), 0, [cp.norm2(x - c) <= 0.2]),
        "group": (prox.GroupL1(0.1) + prox.L1(0.01), 0.1 * cp.norm2(x) + 0.01 * cp.norm1(x), []),
        "squared L1": (prox.SquaredL1(0.1), 0.05 * cp.norm1(x) ** 2, []),
    }


NAMES = list(terms(cp.Variable(N), np.ones(N) / N))
LOSSES = {
    "squares": (lambda r: r.square().mean(), lambda r: cp.mean(r**2)),
    "deviations": (lambda r: r.abs().mean(), lambda r: cp.mean(cp.abs(r))),
    "CVaR": (lambda r: r.topk(10).values.mean(), lambda r: cp.sum_largest(r, 10) / 10),
}


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("name", "loss"),
    [
        *zip(NAMES, itertools.repeat("squares")),
        *zip(NAMES, itertools.cycle(["CVaR", "deviations"])),
    ],
)
def test_the_rows_hold_after_every_step_and_the_answer_is_certified(name, loss):
    rng, x = np.random.default_rng(NAMES.index(name)), cp.Variable(N)
    c, A = rng.dirichlet(3 * np.ones(N)), rng.normal(size=(3, N)) * [[1], [100], [0.01]]
    X, y = rng.normal(size=(100, N)), rng.normal(size=100)
    (term, penalty, constraints), (ours, theirs) = terms(x, c)[name], LOSSES[loss]
    lb, ub = A @ c - [0, 1, np.inf], A @ c + [0, 1, 1e-4]
    constraints += [A @ x <= ub, A[:2] @ x >= lb[:2]]
    best = cp.Problem(cp.Minimize(theirs(X @ x - y) + penalty), constraints).solve(**TIGHT)

    w, violations = torch.zeros(N, dtype=torch.float64, requires_grad=True), []
    result = UAPD([w], constraints=LinearConstraint(A, lb=lb, ub=ub), prox=term).solve(
        lambda: ours(torch.tensor(X) @ w - torch.tensor(y)),
        max_steps=300,
        callback=lambda stats: violations.append(stats.feasibility),
    )
    assert result.converged
    assert result.objective == pytest.approx(best, rel=1e-6)
    assert max(violations) < 1e-8


def test_many_soft_rows_and_a_kink_in_mixed_units():
    rng, x = np.random.default_rng(0), cp.Variable(50)
    X = rng.normal(size=(60, 50)) * 10 ** rng.uniform(-2, 2, 50)
    y = X @ rng.dirichlet(np.ones(50)) + rng.normal(size=60)
    objective = cp.norm_inf(X @ x - y) + 0.1 * cp.norm2(x) + 10 * cp.tv(x)
    w = torch.zeros(50, dtype=torch.float64, requires_grad=True)
    opt = UAPD([w], constraints=LinearConstraint(torch.diff, 0, penalty=10), prox=prox.GroupL1(0.1))
    result = opt.solve(lambda: (torch.tensor(X) @ w - torch.tensor(y)).abs().max(), max_steps=300)
    assert result.converged
    assert result.objective == pytest.approx(cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL))


@pytest.mark.parametrize("name", NAMES[:5])
def test_a_row_that_misses_the_set_is_infeasible(name):
    term = terms(cp.Variable(N), np.ones(N) / N)[name][0]
    w = torch.zeros(N, dtype=torch.float64, requires_grad=True)
    result = UAPD([w], torch.arange(N), 30, prox=term).solve(lambda: w.square().sum())
    assert result.status == "infeasible"
