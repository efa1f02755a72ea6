"""Each kind of factorisation, its limits, and exact steps on thousands of rows."""

import math
from unittest import mock

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
import torch
from helpers.own_terms import OwnBall
from helpers.rows import zeros

from torch_uapd import UAPD, LinearConstraint, prox
from torch_uapd.common import deadline
from torch_uapd.constraints.conversion import convert
from torch_uapd.constraints.factors import fill, normal_equations
from torch_uapd.constraints.operators import matrix


def band(n):
    return sp.diags([-1.0, 1.0], [0, 1], (n - 1, n))


def grid(k):
    """The differences between the neighbours of a square grid. Each cell's four are dependent."""
    return sp.vstack([sp.kron(band(k), sp.eye(k)), sp.kron(sp.eye(k), band(k))])


def scattered(m, n, each):
    rows = np.random.default_rng(0).integers(m, size=each * n)
    return sp.coo_matrix((np.ones(each * n), (rows, np.tile(np.arange(n), each))), (m, n))


def normal(A):
    return normal_equations(matrix(convert("A", A), torch.device("cpu")))


DRAW = np.random.default_rng(0).normal
MATRICES = {
    "DiagonalNormal": sp.kron(sp.eye(300), [[1.0, 2.0]]),
    "DenseNormal": DRAW(size=(20, 30)),
    "DenseNormal, tall": DRAW(size=(1100, 60)),
    "ScatteredNormal": scattered(100, 3000, 3),
    "SparseNormal": band(600),
    "SparseNormal, bordered": sp.bmat([[band(600), np.ones((599, 1))], [np.ones((1, 600)), None]]),
}


@pytest.mark.parametrize("some", [False, True])
@pytest.mark.parametrize("name", MATRICES)
def test_each_kind_solves_its_equations(name, some):
    equations, A = normal(MATRICES[name]), sp.csr_matrix(MATRICES[name]).toarray()
    assert type(equations).__name__ == name.split(",")[0]
    rng, (m, n) = np.random.default_rng(1), A.shape
    weights, ridge = rng.random(n) * (rng.random(n) < 0.8), rng.uniform(0.01, 1, m)
    rows, r, moves = (
        rng.random(m) < (0.7 if some else 1),
        rng.normal(size=m),
        rng.normal(size=(3, n)),
    )
    factor = equations.factor(*map(torch.tensor, (weights, ridge, rows)))
    equations.factor(*map(torch.tensor, (weights + 1, ridge))).solve(torch.tensor(r))  # in between
    G, images = (
        (A[rows] * weights) @ A[rows].T + np.diag(ridge[rows]),
        A[rows] @ (moves * weights).T,
    )
    expected = np.zeros(m)
    expected[rows] = np.linalg.solve(G, r[rows])
    np.testing.assert_allclose(factor.solve(torch.tensor(r)), expected, atol=1e-8)
    blocked = factor.normal_gram(torch.tensor(moves * weights))
    np.testing.assert_allclose(blocked, images.T @ np.linalg.solve(G, images), atol=1e-8)


def test_a_dense_row_and_a_dense_column_do_not_fill_a_band():
    n = 20_000
    bordered = sp.bmat([[band(n), np.ones((n - 1, 1))], [np.ones((1, n)), None]])
    assert normal(bordered).cost < 5 * normal(band(n)).cost


def test_the_fill_is_estimated_well_before_factoring():
    import qdldl

    graph = (grid(70).T @ grid(70) + sp.eye(4900)).tocsr()
    true = qdldl.Solver(graph.tocsc()).factors()[0].nnz
    assert fill.estimate(graph, math.inf, math.inf)[0] == pytest.approx(true, rel=0.5)
    assert fill.estimate(graph, true / 2, math.inf) == (math.inf, math.inf)


def test_rows_that_would_fill_in_get_dual_steps():
    w = zeros(30_000)
    with mock.patch("qdldl.Solver", side_effect=MemoryError):
        opt = UAPD([w], scattered(8000, 30_000, 3), 1)
        result = opt.solve(lambda: w @ w, max_steps=3)
    assert "in the limit, because the matrix is too large to factor" in repr(opt)
    assert "too large to factor" in result.message


def test_isotonic_regression_on_many_points():
    y, w = (
        np.linspace(0, 3, 20_000) ** 2 + np.random.default_rng(0).normal(size=20_000),
        zeros(20_000),
    )
    opt = UAPD([w], constraints=LinearConstraint(torch.diff, lb=0))
    assert opt.solve(lambda: (w - torch.tensor(y)).square().mean(), max_steps=10).converged
    np.testing.assert_allclose(w.detach(), scipy.optimize.isotonic_regression(y).x, atol=1e-9)


@pytest.mark.parametrize(("size", "order"), [(2000, 2), (300, 3)])
def test_higher_differences_hold_from_the_first_step(size, order):
    torch.manual_seed(0)
    t, x = torch.linspace(0, 1, size).double(), zeros(size)
    y = t**2 + 0.3 * (9 * t).sin() + 0.2 * torch.randn(size)
    opt = UAPD([x], constraints=LinearConstraint(lambda x: x.diff(n=order), lb=0))
    assert opt.solve(lambda: (x - y).square().sum() / 2, max_steps=20).converged
    # The residual is a sum of the active rows, with positive weights: the KKT conditions.
    slack, lam = x.detach().diff(n=order).numpy(), opt.dual.numpy()
    A = np.diff(np.eye(size), order, axis=0)
    assert slack.min() > -1e-10
    assert lam.max() <= 0
    assert lam @ slack == pytest.approx(0, abs=1e-5)
    assert A.T @ lam == pytest.approx((y - x.detach()).numpy(), abs=1e-5)


def test_rows_that_sum_to_one_beside_a_bound_are_a_simplex():
    target = torch.randn(3000, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    W = zeros(3000, 5)
    opt = UAPD([W], constraints=LinearConstraint(lambda W: W.sum(1), 1), prox=prox.NonNegative())
    assert opt.solve(lambda: (W - 100 * target).square().sum(), max_steps=10).converged
    torch.testing.assert_close(W.detach(), prox.Simplex().prox(100 * target, 0.0))


def test_a_tall_system_of_hard_rows():
    t = np.linspace(-1, 1, 1500)
    A, w, z = np.vander(t, 6), zeros(6), cp.Variable(6)
    cp.Problem(cp.Minimize(cp.sum_squares(z - 3)), [cp.abs(A @ z) <= 1]).solve("CLARABEL")
    opt = UAPD([w], constraints=LinearConstraint(A, lb=-1, ub=1))
    assert opt.solve(lambda: (w - 3).square().sum(), max_steps=10).converged
    np.testing.assert_allclose(w.detach(), z.value, atol=1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("term", [None, prox.Box(-9, 9)], ids=["projection", "Newton"])
def test_sparse_dependent_rows(term, dtype):
    A, rng = grid(18).tocsr(), np.random.default_rng(0)
    surface, w = rng.random(324), zeros(324, dtype=dtype)
    rows = LinearConstraint(A, A @ surface)
    opt = UAPD([w], constraints=rows, prox=term)
    assert opt.solve(lambda: w @ w, max_steps=30).converged
    np.testing.assert_allclose(w.detach(), surface - surface.mean(), atol=1e-5)
    np.testing.assert_allclose(A.T @ opt.dual.numpy(), -2 * w.detach(), atol=1e-4)
    assert opt.dual.abs().max() < 3
    rows.b = A @ surface + 0.1 * (np.arange(A.shape[0]) == 400)
    assert opt.solve(lambda: w @ w).status == "infeasible"


def test_rows_that_are_parallel_only_in_their_units_keep_their_right_side():
    opt = UAPD([zeros(3)], [[1e7, 1, 0], [1e7, 0, 1]], [5, -5], prox=prox.Box(-9, 9))
    assert opt._run.problem.system.consistent.lb.tolist() == [5, -5]


def test_the_time_limit_abandons_a_long_step_but_the_next_call_finishes_it():
    w, target = zeros(500), torch.linspace(0, 30, 500).double().sin()
    opt = UAPD([w], constraints=LinearConstraint(lambda w: w.diff(n=2), lb=0))
    with mock.patch.object(deadline, "time", **{"perf_counter.return_value": 1e300}):
        first = opt.solve(lambda: (w - target).square().sum(), max_seconds=0)
        assert (first.status, first.steps, w.count_nonzero()) == ("max_seconds", 0, 0)
        assert opt.solve(lambda: (w - target).square().sum(), max_seconds=0).steps == 1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "Rows: 1, met exactly, after every step"),
        ({"method": "paper"}, "in the limit, because method='paper'"),
        ({"prox": OwnBall(1)}, "in the limit, because OwnBall couples"),
    ],
)
def test_repr_says_how_the_rows_are_met(options, words):
    assert words in repr(UAPD([zeros(2)], [1, 1], 1, **options))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_dual_steps_finish_with_a_solve_on_their_sparse_support(dtype):
    rng, truth = np.random.default_rng(0), np.zeros(1000)
    A, truth[:20] = rng.normal(size=(250, 1000)), rng.choice([-1, 1], 20) * np.logspace(-3, 0, 20)
    x = torch.zeros(1000, dtype=dtype, requires_grad=True)
    opt = UAPD([x], A, A @ truth, prox=prox.L1())
    assert "in the limit" in repr(opt)
    assert opt.solve(max_steps=80).converged
    np.testing.assert_allclose(x.detach(), truth, atol=1e-5)


def test_a_linear_program_takes_a_few_long_steps():
    rng = np.random.default_rng(0)
    A, cost = np.r_[rng.normal(size=(30, 400)), np.ones((1, 400))], rng.random(400)
    b, x = A @ rng.random(400), zeros(400)
    result = UAPD([x], A, b, prox=prox.NonNegative()).solve(lambda: torch.tensor(cost) @ x)
    assert result.converged
    assert result.objective == pytest.approx(scipy.optimize.linprog(cost, A_eq=A, b_eq=b).fun)
    assert result.steps <= 8


def test_a_transport_plan_needs_the_barrier_method_only_to_find_its_first_vertex():
    rng, n = np.random.default_rng(0), 60
    sources, sinks = rng.random((2, n, 2))
    cost = ((sources[:, None] - sinks) ** 2).sum(2).ravel()
    masses = rng.random((2, n)) + 0.5
    b = (masses / masses.sum(1, keepdims=True)).ravel()
    A = sp.vstack([sp.kron(sp.eye(n), np.ones((1, n))), sp.kron(np.ones((1, n)), sp.eye(n))])
    plan = torch.zeros(n * n, dtype=torch.float64, requires_grad=True)
    opt = UAPD([plan], A=A, b=b, prox=prox.NonNegative())
    result = opt.solve(lambda: torch.tensor(cost) @ plan)
    assert result.converged
    assert result.objective == pytest.approx(scipy.optimize.linprog(cost, A_eq=A, b_eq=b).fun)
    assert opt._run.state.counts.barrier_solves <= 1
