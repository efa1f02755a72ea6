"""Rows that conflict by less than the tolerance are solved as if they agreed."""

import copy

import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers.combinations import pairwise
from helpers.stopping import DTYPES, minimise, problem_and_state
from scipy.optimize import linprog

from torch_uapd import UAPD, LinearConstraint, prox
from torch_uapd.solver.stopping.feasibility import infeasibility

CAPS = np.array([0.02, 0.08, 0.2, 0.3, 0.4])
TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-6}


def caps_below_one(form, shortfall):
    """Return the arguments of UAPD for weights that sum to one, under caps that add up to less."""
    caps, total = CAPS * (1 - shortfall), LinearConstraint(np.ones(5), 1)
    return {
        "box": {"constraints": total, "prox": prox.Box(0, caps)},
        "rows": {"constraints": [total, LinearConstraint(np.eye(5), ub=caps)]},
        "simplex": {"constraints": LinearConstraint(np.eye(5), ub=caps), "prox": prox.Simplex()},
    }[form]


def distance(x):
    return (x - torch.arange(5)).square().sum()


@pairwise(form=["box", "rows", "simplex"], dtype=list(TOLERANCE), fraction=[1e-3, 0.03, 0.5])
def test_caps_that_miss_their_total_within_the_tolerance_converge(form, dtype, fraction):
    arguments = caps_below_one(form, fraction * TOLERANCE[dtype])
    result, x = minimise(torch.zeros(5, dtype=dtype), distance, 30, **arguments)
    assert result.converged
    assert x.tolist() == pytest.approx(CAPS, rel=2 * TOLERANCE[dtype])


@DTYPES
@pytest.mark.parametrize("form", ["box", "rows", "simplex"])
def test_caps_that_miss_it_by_more_are_infeasible(form, dtype):
    arguments = caps_below_one(form, 5 * TOLERANCE[dtype])
    assert (
        minimise(torch.zeros(5, dtype=dtype), distance, 30, **arguments)[0].status == "infeasible"
    )


def test_a_tighter_tolerance_is_judged_on_the_rows_as_given():
    x = torch.zeros(5, dtype=torch.float64, requires_grad=True)
    result = UAPD([x], **caps_below_one("box", 3e-7)).solve(lambda: distance(x), tol=1e-9)
    assert result.status == "infeasible"


def test_a_conflict_as_large_as_the_tolerance_ends_the_run():
    result, _ = minimise(torch.zeros(5), distance, 600, **caps_below_one("simplex", 1e-4))
    assert result.status != "max_steps"


def test_a_resumed_run_finds_the_same_repair():
    x = torch.zeros(6, dtype=torch.float64, requires_grad=True)
    rows = LinearConstraint([1] * 5 + [0], 1 + 3e-7)
    opt = UAPD([x], constraints=rows, prox=prox.Box(0, [*CAPS, 9]))

    def step(opt):
        w = opt.param_groups[0]["params"][0]
        opt.step(lambda: (w - 2).pow(4).sum())
        return w

    step(opt)
    resumed = copy.deepcopy(opt)
    assert step(opt).equal(step(resumed))
    assert "met exactly" in repr(resumed)


@pytest.mark.parametrize("excess", [1e-9, 1e-8, 2e-7])
@pytest.mark.parametrize("sides", [("b", "b"), ("ub", "b"), ("ub", "lb")], ids=str)
def test_marginals_whose_sums_differ(sides, excess):
    rng = np.random.default_rng(0)
    supply, demand = np.geomspace(1e-3, 1, 12), np.geomspace(1, 1e-3, 8)
    supply, demand, costs = supply / supply.sum(), demand / demand.sum(), rng.random(96)
    by_row, by_column = np.kron(np.eye(12), np.ones(8)), np.kron(np.ones(12), np.eye(8))
    best = linprog(costs, A_eq=np.vstack([by_row, by_column]), b_eq=np.r_[supply, demand]).fun
    rows = [
        LinearConstraint(by_row, **{sides[0]: supply}),
        LinearConstraint(by_column, **{sides[1]: demand * (1 + excess)}),
    ]
    costs = torch.tensor(costs)
    result, _ = minimise(0 * costs, costs.dot, 40, constraints=rows, prox=prox.NonNegative())
    assert result.converged
    assert result.objective == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_marginals_whose_entries_span_twelve_powers_of_ten(dtype):
    rng = np.random.default_rng(0)
    totals = np.exp(-28 * rng.random((2, 30)))
    totals /= totals.sum(1, keepdims=True)
    A = np.vstack([np.kron(np.eye(30), np.ones(30)), np.kron(np.ones(30), np.eye(30))])
    costs = torch.tensor(rng.random(30 * 30))
    plan = cp.Variable(len(costs), nonneg=True)
    best = cp.Problem(cp.Minimize(costs.numpy() @ plan), [A @ plan == totals.ravel()])
    b = totals.ravel().astype(dtype)
    result, _ = minimise(0 * costs, costs.dot, 60, A=A, b=b, prox=prox.NonNegative())
    assert result.converged
    assert result.feasibility < 1e-7
    assert result.objective == pytest.approx(best.solve("CLARABEL"), rel=1e-5)


def test_a_tiny_row_must_hold_if_it_decides_the_objective():
    """The first row is violated by little beside x, but its multiplier is huge."""
    x = torch.tensor([1.0001, 1e7, 1e7], dtype=torch.float64, requires_grad=True)
    rows = LinearConstraint([[1, 0, 0], [0, -1, 1]], ub=[1, 0])
    p, _ = problem_and_state(x, constraints=rows)
    assert infeasibility(p, x.detach()) < 1e-6
    assert infeasibility(p, x.detach(), lam=x.new_tensor([1e7, 1])) > 1e-5


def test_equalities_alone_put_their_disagreement_on_the_large_totals():
    first, second = np.array([1e-3, 0.4, 0.599]), np.array([0.5, 0.499, 1e-3]) * (1 + 2e-7)
    A = np.vstack([np.kron(np.eye(3), np.ones(3)), np.kron(np.ones(3), np.eye(3))])
    table = torch.tensor(np.outer(first, second).ravel())
    b = np.r_[first, second]
    result, x = minimise(0 * table, lambda x: (x - table).square().sum(), 60, A=A, b=b)
    assert result.converged
    assert A @ x.numpy() == pytest.approx(b, rel=1e-6)


def test_flows_whose_supplies_are_bounds():
    """Two sources and two sinks, each balanced by a row with a bound of zero."""
    edges = np.array([[1, 1, 0, 0], [0, 0, 1, 1], [1, 0, 1, 0], [0, 1, 0, 1]])
    fixed = np.array([30, 70, 60 + 1e-6, 40])
    box = prox.Box(np.r_[np.zeros(4), fixed], np.r_[np.full(4, np.inf), fixed])
    costs = torch.tensor([1.0, 2, 3, 1, 0, 0, 0, 0]).double()
    result, x = minimise(0 * costs, costs.dot, 40, A=np.c_[edges, -np.eye(4)], b=0, prox=box)
    assert result.converged
    assert x[:4].tolist() == pytest.approx([30, 0, 30, 40], abs=1e-5)


@pytest.mark.parametrize("term", [None, prox.NonNegative()])
@pytest.mark.parametrize("is_homogeneous", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_rounded_inequalities_with_no_slack_converge_in_float32(seed, is_homogeneous, term):
    rng = np.random.default_rng(seed)
    A, inside, target = rng.normal(size=(3, 12)), rng.random(12), 1 + rng.normal(size=12)
    A -= is_homogeneous * np.outer(A @ inside, inside) / (inside @ inside)
    b, z = (not is_homogeneous) * A @ inside, cp.Variable(12, nonneg=term is not None)
    best = cp.Problem(cp.Minimize(cp.sum_squares(z - target)), [A @ z == b]).solve("CLARABEL")
    rows = LinearConstraint(np.vstack([A, -A.sum(0)]), ub=np.append(b, -b.sum()))
    target = torch.tensor(target).float()
    result, _ = minimise(
        0 * target, lambda x: (x - target).square().sum(), 60, constraints=rows, prox=term
    )
    assert result.converged
    assert result.objective == pytest.approx(best, rel=1e-4)


def test_an_ordering_holds_exactly_beside_a_rounded_row():
    rng = np.random.default_rng(0)
    y = torch.tensor(rng.normal(size=30)).float() + 5
    rows = [LinearConstraint(torch.diff, lb=0), LinearConstraint(rng.normal(size=30), ub=0)]
    result, x = minimise(0 * y, lambda x: (x - y).square().sum(), constraints=rows)
    assert result.converged
    assert x.diff().min() >= 0


@DTYPES
@pytest.mark.parametrize(("growth", "periods"), [(1.2, 50), (1.3, 36), (1.5, 26)])
def test_the_small_entries_of_a_chain_meet_their_own_rows(growth, periods, dtype):
    rows = LinearConstraint(lambda x: torch.cat([x[:1] - 1, x[1:] - growth * x[:-1]]), ub=0)
    start = torch.zeros(periods, dtype=dtype)
    result, x = minimise(start, lambda x: -x[-1], 40, constraints=rows, prox=prox.NonNegative())
    assert result.converged
    assert x.tolist() == pytest.approx(growth ** np.arange(periods), rel=1e-4)
