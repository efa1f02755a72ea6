"""`infeasible` and `unbounded` are claims too: each is checked against HiGHS."""

import numpy as np
import pytest
import torch
from helpers.stopping import minimise
from scipy.optimize import linprog

from torch_uapd import UAPD, LinearConstraint, prox
from torch_uapd.common.oracle import Point
from torch_uapd.solver import unsolvable


def linear_program(kind, seed, m=20, n=30):
    """Return c, A, lb, ub, low and high, with ranges, bounds and badly scaled rows."""
    rng = np.random.default_rng(seed)
    A, point = rng.standard_normal((m, n)) * (rng.random((m, n)) < 0.5), rng.standard_normal(n)
    c, ray = rng.standard_normal(n), np.zeros(n)
    if kind == "unbounded":
        ray = rng.standard_normal(n) * (rng.random(n) < 0.6)
        A[: m // 2] -= np.outer(A[: m // 2] @ ray, ray) / (ray @ ray)
        c -= (c @ ray + 1) * ray / (ray @ ray)
    low = np.where(ray < 0, -np.inf, point - rng.random(n))
    high = np.where(ray > 0, np.inf, point + rng.random(n))
    width = rng.random((2, m)) * (rng.random(m) < 0.7)
    lb = np.where(A @ ray < -1e-9, -np.inf, A @ point - width[0])
    ub = np.where(A @ ray > 1e-9, np.inf, A @ point + width[1])
    if kind == "infeasible":  # One more row asks for more than a sum of rows and bounds allows.
        y, z = rng.random(m) * (rng.random(m) < 0.3), rng.random(n) * (rng.random(n) < 0.2)
        A = np.vstack([A, y @ A + z])
        lb, ub = np.append(lb, y @ ub + z @ high + 10 ** rng.uniform(-2, 0)), np.append(ub, np.inf)
        high[(z == 0) & (rng.random(n) < 0.3)] = np.inf
    scale = 10 ** rng.uniform(-3, 3, len(A))
    return c, A * scale[:, None], lb * scale, ub * scale, low, high


def highs(c, A, lb, ub, low, high):
    rows, bounds = np.vstack([A, -A]), np.concatenate([ub, -lb])
    finite, norms = np.isfinite(bounds), np.linalg.norm(rows, axis=1)
    rows, bounds = rows / norms[:, None], bounds / norms
    return linprog(
        c, rows[finite], bounds[finite], bounds=np.c_[low, high], options={"presolve": False}
    )


def solve(c, A, lb, ub, low, high, dtype=torch.float64):
    x, c = torch.zeros(len(c), dtype=dtype, requires_grad=True), torch.tensor(c, dtype=dtype)
    opt = UAPD([x], constraints=LinearConstraint(A, lb=lb, ub=ub), prox=prox.Box(low, high))
    return opt.solve(lambda: c @ x)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("kind", "code"), [("infeasible", 2), ("unbounded", 3)])
def test_random_programs_without_a_solution_are_recognised(kind, code, seed):
    program = linear_program(kind, seed)
    assert highs(*program).status == code
    assert solve(*program).status == kind


@pytest.mark.parametrize("seed", range(10))
def test_random_feasible_programs_are_solved(seed):
    program = linear_program("feasible", seed)
    result = solve(*program)
    assert result.converged
    assert result.objective == pytest.approx(highs(*program).fun, rel=1e-5)


SMALL = {
    "negative sum": {"A": [1, 1, 1], "b": -1, "prox": prox.NonNegative()},
    "equal rows": {"A": [[1, 2, 3], [1, 2, 3]], "b": [1, 2]},
    "box misses plane": {"A": [1, 1, 1], "b": 4, "prox": prox.Box(0, 1)},
    "ball misses plane": {"A": [1, 1, 1], "b": 4, "prox": prox.L2Ball(1)},
    "entropy": {"A": [1, 2, 3], "b": 4, "prox": prox.Simplex(geometry="entropy")},
    "zero row": {"A": [[0, 0, 0], [1, 1, 1]], "b": [1, 1]},
    "crossed ranges": {
        "constraints": LinearConstraint([[1, 1, 0]] * 2, lb=[2, -np.inf], ub=[np.inf, 1])
    },
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", SMALL)
def test_small_infeasible_problems(name, dtype):
    x = torch.zeros(3, dtype=dtype, requires_grad=True)
    result = UAPD([x], **SMALL[name]).solve(lambda: (x - 1).square().sum())
    assert result.status == "infeasible"
    assert x.isfinite().all()


def test_the_message_names_the_rows_in_conflict():
    x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    constraints = {
        "budget": LinearConstraint([[0, 0, 1], [1, 1, 0]], [5, 1]),
        "demand": LinearConstraint([1000, 1000, 0], lb=2000),
    }
    message = UAPD([x], constraints=constraints).solve(lambda: x @ x).message
    assert message.endswith("row 1 of 'budget', row 0 of 'demand'.")


def test_a_mended_problem_converges_after_infeasible():
    x, b = torch.zeros(2, dtype=torch.float64, requires_grad=True), torch.tensor([-1.0])
    opt = UAPD([x], [1, 1], b, prox=prox.NonNegative())
    assert opt.solve(lambda: x @ x).status == "infeasible"
    b.fill_(1)
    opt.restart()
    assert opt.solve(lambda: x @ x).converged
    assert x.tolist() == pytest.approx([0.5, 0.5])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("loss", "options"),
    [
        (lambda x: x[0], {"A": [1, 1, 1], "b": 1}),
        (lambda x: x.sum(), {}),
        (lambda x: (x[0] - 1) ** 2 - x[1], {"prox": prox.NonNegative()}),
        (lambda x: 2 * x[0], {"prox": prox.L1(1)}),
    ],
)
def test_small_unbounded_problems(loss, options, dtype):
    x = torch.zeros(3, dtype=dtype, requires_grad=True)
    assert UAPD([x], **options).solve(lambda: loss(x)).status == "unbounded"


@pytest.mark.parametrize(
    ("loss", "options", "answer"),
    [
        (lambda x: -x[0], {"prox": prox.Box(0, 1e12)}, 1e12),
        (lambda x: 1e-12 * x @ x / 2 - x[0], {}, 1e12),
        (lambda x: -x[0], {"constraints": LinearConstraint([1, 0], ub=1e12)}, 1e12),
        (lambda x: x @ x, {"A": [[1, 1], [1, 1 + 1e-6]], "b": [1, 0]}, 1e6 + 1),
    ],
)
@pytest.mark.parametrize("start", [0, 1e-20])
def test_a_distant_solution_is_neither_unbounded_nor_infeasible(loss, options, answer, start):
    x = torch.full((2,), start, dtype=torch.float64, requires_grad=True)
    assert UAPD([x], **options).solve(lambda: loss(x)).converged
    assert x[0].item() == pytest.approx(answer, rel=1e-5)


@pytest.mark.parametrize("term", [prox.GroupL1(0.1), prox.SquaredL1(0.0)], ids=repr)
def test_a_ray_is_followed_beyond_where_float32_squares_overflow(term):
    x = torch.zeros(3, requires_grad=True)
    assert UAPD([x], prox=term).solve(x.sum, max_steps=100).status == "unbounded"


def test_a_ray_shows_beside_an_entry_with_a_far_larger_gradient():
    """In float32, long steps along a ray throw the curved entries far off their minimum."""
    x = torch.tensor([1e12, 1e9], requires_grad=True)
    run = UAPD([x])._run
    p, s, earlier = run.problem, run.state, run.state.iterate.copy()
    earlier.place(torch.tensor([1.0, 1e9]))
    s.iterate.move_to(Point(x.detach(), 1e18, torch.tensor([-1, 2e9])))
    s.norms.measure(p, s.iterate.point)
    end = unsolvable._ray(p, s, earlier, steps=0)
    assert end[0] > 1e20
    assert end[1] == 1e9


@pytest.mark.parametrize(
    ("powers", "dtype"),
    [((1, 6), torch.float32), ((1, 10), torch.float64), ((1, 2, 2), torch.float64)],
)
@pytest.mark.parametrize("seed", range(2))
def test_a_valley_with_steep_walls_that_falls_without_end_does_not_converge(seed, powers, dtype):
    rng = np.random.default_rng(seed)
    axes = torch.tensor(rng.normal(size=(len(powers), len(powers))), dtype=dtype)
    start = torch.ones(len(powers), dtype=dtype)
    result, _ = minimise(start, lambda x: (axes @ x).pow(torch.tensor(powers)).sum(), 250)
    assert not result.converged
    assert result.objective < -1e3
    assert ("float64" in result.message) == (result.status == "stalled" and dtype == torch.float32)


VALLEYS = {
    "logarithmic": lambda y: y[1] ** 2 - (1 + y[0] ** 2).log(),
    "squares on a row": lambda y: y[0] + y[1:].square().sum(),
    "a power on a row": lambda y: y[0] + y[1:].pow(6).sum(),
}


@pytest.mark.parametrize(
    ("kind", "size", "dtype", "seeds"),
    [
        ("logarithmic", 2, torch.float32, [13]),
        ("logarithmic", 2, torch.float64, [15]),
        ("squares on a row", 3, torch.float32, [1, 17]),
        ("squares on a row", 3, torch.float64, [14]),
        ("a power on a row", 2, torch.float32, [1, 10]),
        ("a power on a row", 2, torch.float64, [11, 18]),
    ],
)
def test_rounding_far_down_a_valley_proves_no_minimum(kind, size, dtype, seeds):
    """There it can pass for an exact fit, a short Newton step, or terms that cancel on the row."""
    for seed in seeds:
        rng = np.random.default_rng(seed)
        axes = torch.tensor(rng.normal(size=(size, size)), dtype=dtype)
        start = torch.tensor(rng.normal(size=size), dtype=dtype)
        rows = {"A": axes[1], "b": 2} if "row" in kind else {}
        result, _ = minimise(start, lambda x, axes=axes: VALLEYS[kind](axes @ x), 120, **rows)
        assert not result.converged


@pytest.mark.parametrize(("weight", "start"), [(1.0, 1e17), (1.0, 1.8e19), (1e-3, 1.0)])
def test_a_logarithm_does_not_converge_where_its_squared_slope_underflows(weight, start):
    x = torch.tensor([0.0, start], requires_grad=True)
    result = UAPD([x]).solve(
        lambda: 1e8 * x[0] ** 2 - weight * (1 + x[1] ** 2).log(), max_steps=150
    )
    assert result.status in ("unbounded", "stalled", "max_steps")
