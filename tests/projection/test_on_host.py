"""The active-set method for sparse inequalities, and its fall-back."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import torch

from torch_uapd import UAPD, LinearConstraint
from torch_uapd.projection import on_host
from torch_uapd.projection.dual_newton import DualNewton


def project(z, A, lb, ub, T=None):
    """Return the projection of z in the metric T."""
    x = torch.tensor(z, requires_grad=True)
    problem = UAPD([x], constraints=LinearConstraint(A, lb=lb, ub=ub))._run.setup.problem
    v_step = problem.variant(None if T is None else torch.tensor(T), exact=True).v_step
    assert isinstance(v_step.projector, on_host.ActiveSetOnHost)
    return v_step.nearest_feasible(x.detach())


@pytest.fixture
def no_fall_back(monkeypatch):
    monkeypatch.delattr(DualNewton, "_ascend")


@pytest.mark.usefixtures("no_fall_back")
@pytest.mark.parametrize("seed", range(4))
def test_an_ordering_in_a_metric_gives_scipys_isotonic_regression(seed):
    draw = np.random.default_rng(seed)
    z, T = draw.normal(size=60) + np.arange(60) / 20, 10 ** draw.uniform(-2, 2, 60)
    found = project(z, np.diff(np.eye(60), axis=0), 0, None, T)
    expected = scipy.optimize.isotonic_regression(z, weights=1 / T).x
    assert found.solved
    assert found.v.numpy() == pytest.approx(expected, abs=1e-10)


@pytest.mark.usefixtures("no_fall_back")
@pytest.mark.parametrize("seed", range(4))
def test_ranges_equalities_and_an_empty_row_give_cvxpys_point_and_multipliers(seed):
    z, A = np.random.default_rng(seed).normal(size=30), np.diff(np.eye(30), axis=0)
    lb, ub = np.full(29, -0.3), np.full(29, 0.5)
    lb[4] = ub[4] = 0.1
    A[9] = 0
    x = cp.Variable(30)
    rows = [A @ x <= ub, A @ x >= lb]
    cp.Problem(cp.Minimize(cp.sum_squares(x - z) / 2), rows).solve("CLARABEL")
    found = project(z, A, lb, ub)
    assert found.v.numpy() == pytest.approx(x.value, abs=1e-4)
    assert found.lam.numpy() == pytest.approx(rows[0].dual_value - rows[1].dual_value, abs=1e-4)


def test_newtons_method_takes_over_after_a_failure(monkeypatch):
    monkeypatch.setattr(on_host, "_MAX_ITERATIONS", 1)
    z = np.random.default_rng(0).normal(size=40)
    found = project(z, np.diff(np.eye(40), axis=0), 0, None)
    assert found.v.numpy() == pytest.approx(scipy.optimize.isotonic_regression(z).x, abs=1e-10)


def test_rows_that_conflict_are_not_solved():
    A = np.array([[1.0, -1, 0], [0, 1, -1], [-1, 0, 1]])
    assert not project(np.array([1.0, 2, 4]), A, 0.1, None).solved
