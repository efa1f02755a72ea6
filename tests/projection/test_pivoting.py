"""The solvers of the dual: the active-set method, the line search, and Newton's damping."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy.optimize import nnls

from torch_uapd import UAPD, LinearConstraint, prox
from torch_uapd.constraints.bounds import Arrays
from torch_uapd.projection import ascent, pivoting
from torch_uapd.projection.dual_newton import MAX_FACTORS, DualNewton


@pytest.mark.parametrize("seed", range(6))
def test_the_multipliers_give_cvxpys_projection(seed):
    """More rows than columns: equalities, ranges, and soft rows that conflict."""
    rng = np.random.default_rng(seed)
    A, z, v = rng.normal(size=(24, 6)), 10 * rng.normal(size=6), cp.Variable(6)
    lb = np.r_[0, 0, -rng.random(10), rng.normal(size=12)]
    ub = lb + np.r_[0, 0, np.ones(8), np.inf, np.inf, rng.choice([0, 1], 12)]
    penalty = np.r_[np.full(12, np.inf), rng.uniform(0.1, 5, 12)]
    excess = cp.pos(A[12:] @ v - ub[12:]) + cp.pos(lb[12:] - A[12:] @ v)
    goal = cp.Minimize(cp.sum_squares(v - z) / 2 + penalty[12:] @ excess)
    cp.Problem(goal, [A[:12] @ v >= lb[:12], A[:10] @ v <= ub[:10]]).solve("CLARABEL")

    u = np.r_[np.zeros(12), penalty[12:] * rng.choice([-1, 0, 0.5, 1], 12)]
    values, bounds = A @ (z - u @ A), Arrays(lb, ub, penalty)
    step = pivoting.maximise(A @ A.T + 1e-12 * np.eye(24), values, u, bounds, 1.0, 1e-12)
    assert z - (u + step) @ A == pytest.approx(v.value, abs=1e-4)
    assert pivoting.first_order_gain(values, u, step, bounds) >= (step @ A) @ (step @ A) - 1e-6


def test_hundreds_of_free_multipliers_give_scipys_answer():
    """With so many, a factorisation is updated as they are freed and fixed."""
    rng = np.random.default_rng(0)
    X, y, zeros = rng.normal(size=(400, 300)), rng.normal(size=400), np.zeros(300)
    u = rng.random(300) * (rng.random(300) < 0.5)
    step = pivoting.maximise(
        X.T @ X, (y - X @ u) @ X, u, Arrays(zeros - np.inf, zeros, None), 1.0, 0
    )
    assert u + step == pytest.approx(nnls(X, y)[0], abs=1e-10)


def test_weights_on_the_simplex_give_the_nearest_point_of_a_hull():
    points = np.array([[2.0, 1], [-1, 1], [0, 3], [5, 5]])
    gram, start = points @ points.T + 1e-12 * np.eye(4), np.array([0.0, 0, 0.5, 0.5])
    weights = pivoting.maximise_on_simplex(gram, -gram @ start, start, 0.0)
    assert weights == pytest.approx([1 / 3, 2 / 3, 0, 0])


@pytest.mark.parametrize("kink", [1e-6, 0.01, 0.6])
def test_the_search_finds_a_maximum_just_past_a_kink_in_few_trials(kink):
    trials = []

    def at(t):
        trials.append(t)
        return (slope := 1 - 0.01 * t - 1e9 * max(0, t - kink)), slope

    _, slope = ascent.search(at, 1.0)
    assert -0.1 <= slope <= 0.3
    assert len(trials) <= 10


@pytest.mark.parametrize("seed", range(3))
def test_steep_soft_rows_beside_a_ball_are_projected_exactly(seed):
    """Their multipliers must travel far along directions that hardly move v."""
    rng = np.random.default_rng(seed)
    A, b, z = rng.normal(size=(30, 6)), rng.normal(size=30), cp.Variable(6)
    cp.Problem(cp.Minimize(cp.norm1(A @ z - b)), [cp.norm(z) <= 5]).solve("CLARABEL")
    x = torch.zeros(6, dtype=torch.float64, requires_grad=True)
    opt = UAPD([x], constraints=LinearConstraint(A, b, penalty=1e5), prox=prox.L2Ball(5))
    assert opt.solve(lambda: (x - 1).square().sum(), max_steps=15).converged
    assert x.tolist() == pytest.approx(z.value, abs=1e-4)


def test_a_costly_direction_that_does_not_ascend_is_tried_again_with_more_damping(monkeypatch):
    direction, slopes = DualNewton._direction, iter([-1.0])

    def spoilt_once(*arguments):
        found = direction(*arguments)
        return found._replace(slope=next(slopes, found.slope), factors=MAX_FACTORS)

    monkeypatch.setattr(DualNewton, "_direction", spoilt_once)
    x = torch.tensor([3.0, 2, 1], dtype=torch.float64, requires_grad=True)
    # Without a prox term, another projector would take these rows.
    opt = UAPD([x], constraints=LinearConstraint(torch.diff, lb=0), prox=prox.NonNegative())
    found = opt._run.problem.unscaled.v_step.nearest_feasible(x.detach())
    assert found.v.tolist() == pytest.approx([2, 2, 2])
    assert not found.took_barrier
    assert not list(slopes)
