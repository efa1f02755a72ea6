"""Projections that Newton's method on the dual does not solve without the barrier method."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
import torch

from torch_uapd import UAPD, LinearConstraint, prox


def project(z, rows, term=None):
    x = torch.tensor(z, requires_grad=True)
    problem = UAPD([x], constraints=rows, prox=term)._run.setup.problem
    return problem.unscaled.v_step.nearest_feasible(x.detach())


def test_a_far_point_is_projected_onto_the_best_assignment():
    """The vertex is degenerate: it has n positive entries, for 2n rows."""
    n = 80
    cost = np.random.default_rng(0).random((n, n))
    A = sp.vstack([sp.kron(sp.eye(n), np.ones((1, n))), sp.kron(np.ones((1, n)), sp.eye(n))])
    found = project(-1e5 * cost.ravel(), LinearConstraint(A, np.ones(2 * n)), prox.NonNegative())
    expected = np.eye(n)[scipy.optimize.linear_sum_assignment(cost)[1]]
    assert found.solved
    assert found.v.numpy() == pytest.approx(expected.ravel(), abs=1e-6)


def test_the_convex_curve_nearest_to_a_concave_one_is_scipys():
    """Second differences are ill-conditioned: the multipliers are far above the violations."""
    n = 2000
    t = np.linspace(0, 1, n)
    z = np.sqrt(t) + 0.1 * np.sin(np.arange(n))
    second_differences = sp.diags([1.0, -2, 1], [0, 1, 2], (n - 2, n))
    found = project(z, LinearConstraint(second_differences, lb=0))
    # A convex curve is a line of either sign, plus hinges with positive weights.
    basis = np.c_[np.ones(n), -np.ones(n), t, -t, np.maximum(t[:, None] - t[1:-1], 0)]
    expected = basis @ scipy.optimize.nnls(basis, z)[0]
    assert found.solved
    assert found.v.numpy() == pytest.approx(expected, abs=1e-4)
