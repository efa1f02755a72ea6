"""Terms around a center, and an L1 ball within any box, against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import torch

from torch_uapd import UAPD, LinearConstraint, prox
from torch_uapd.projection.entrywise import EntrywiseNewton

N = 8


def terms(rng, x):
    """Return the center, and by name each term with its penalty and its constraints in CVXPY."""
    c, w = rng.dirichlet(np.ones(N)), rng.uniform(0.2, 1, N)
    lb, ub = rng.uniform(-0.1, 0.08, N), rng.uniform(0.15, 0.6, N)
    radius = np.abs(c.clip(lb, ub) - c).sum() * 2 + 0.3
    cost, box = w @ cp.abs(x - c), [x >= lb, x <= ub]
    ridge, half_square = prox.ElasticNet(0, 0.5), cp.sum_squares(x) / 4
    limit, within = prox.L1Ball(radius, center=c), cp.norm1(x - c) <= radius
    return c, {
        "L1": (prox.L1(w, center=c), cost, []),
        "L1, ridge, box": (prox.L1(w, c) + ridge + prox.Box(lb, ub), cost + half_square, box),
        "L1, simplex": (
            prox.Simplex() + prox.L1(w, c) + ridge + prox.Box(lb, ub),
            cost + half_square,
            [*box, x >= 0, cp.sum(x) == 1],
        ),
        "L1 ball": (limit, 0, [within]),
        "L1 ball, box": (limit + prox.Box(lb, ub), 0, [within, *box]),
        "L1 ball, all": (
            limit + prox.Box(lb, ub) + ridge + prox.L1(w / 9, c),
            cost / 9 + half_square,
            [within, *box],
        ),
        "L2 ball": (prox.L2Ball(0.3, center=c), 0, [cp.norm2(x - c) <= 0.3]),
    }


NAMES = pytest.mark.parametrize("name", terms(np.random.default_rng(0), cp.Variable(N))[1])
TIGHT = {"solver": cp.CLARABEL, "tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}


@NAMES
@pytest.mark.parametrize("seed", range(4))
def test_the_prox(name, seed):
    rng, x = np.random.default_rng(seed), cp.Variable(N)
    term, penalty, constraints = terms(rng, x)[1][name]
    z, step = rng.normal(0.1, 0.1 * 3**seed, N), rng.uniform(0, 1)
    cp.Problem(cp.Minimize(step * penalty + cp.sum_squares(x - z) / 2), constraints).solve(**TIGHT)
    np.testing.assert_allclose(term.prox(torch.tensor(z), step), x.value, atol=1e-5)


def assert_solves(name, seed):
    rng, x = np.random.default_rng(seed), cp.Variable(N)
    c, table = terms(rng, x)
    term, penalty, constraints = table[name]
    X, y, a = rng.normal(size=(20, N)), rng.normal(size=20), rng.normal(size=N)
    row = a @ x <= a @ c + 0.02
    objective = cp.Minimize(cp.sum_squares(X @ x - y) / 10 + penalty)
    best = cp.Problem(objective, [row, *constraints]).solve(**TIGHT)

    w = torch.zeros(N, dtype=torch.float64, requires_grad=True)
    opt = UAPD([w], constraints=LinearConstraint(a, ub=a @ c + 0.02), prox=term)
    result = opt.solve(lambda: (torch.tensor(X) @ w - torch.tensor(y)).square().sum() / 10)
    assert result.converged
    assert result.objective == pytest.approx(best, rel=1e-6)
    assert opt.dual.item() == pytest.approx(row.dual_value, abs=1e-3)
    assert (w.detach().numpy() == c).tolist() == (np.abs(x.value - c) < 1e-6).tolist()


@NAMES
@pytest.mark.parametrize("seed", range(2))
def test_a_solve_beside_a_row_keeps_untraded_entries_exactly(name, seed):
    assert_solves(name, seed)


def test_the_barrier_method_knows_the_center(monkeypatch):
    monkeypatch.setattr(EntrywiseNewton, "_max_iterations", 0)
    rng = np.random.default_rng(0)
    term, penalty, constraints = terms(rng, x := cp.Variable(N))[1]["L1, ridge, box"]
    z, w = rng.normal(size=N), torch.zeros(N, dtype=torch.float64, requires_grad=True)
    objective = cp.Minimize(cp.sum_squares(x - z) + penalty)
    cp.Problem(objective, [cp.sum(x) == 1, *constraints]).solve(**TIGHT)
    opt = UAPD([w], [1] * N, 1, prox=term)
    opt.solve(lambda: (w - torch.tensor(z)).square().sum(), max_steps=6)
    np.testing.assert_allclose(w.detach(), x.value, atol=1e-5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: prox.L1(1, center=torch.nan), "center is nan"),
        (lambda: prox.L2Ball(1, center=[1, 2, 3]), "center has shape"),
        (lambda: prox.L1(1, center=1) + prox.L1(1), "one center"),
        (lambda: prox.L1Ball(1, center=1) + prox.L1(1), "one center"),
        (lambda: prox.L2Ball(1, center=1) + prox.NonNegative(), "with a center"),
        (lambda: prox.GroupL1(1) + prox.L1(1, center=1), "with a center"),
        (lambda: prox.Simplex(geometry="entropy") + prox.L1(1, center=1), "euclidean"),
        (lambda: prox.L1Ball(1, center=3) + prox.Box(0, 1), "is empty"),
    ],
)
def test_what_has_no_exact_prox_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        UAPD([torch.zeros(2, requires_grad=True)], prox=build())
