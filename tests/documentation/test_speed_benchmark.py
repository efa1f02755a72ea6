"""The speed benchmark's references are optimal, and its error measure can tell."""

import numpy as np
import pytest
import torch

from benchmarks.speed import tuning
from benchmarks.speed.instances import BUILDERS, TINY, build
from benchmarks.speed.solvers import SOLVERS
from benchmarks.speed.solvers.cvxpy import model

CONVEX = [name for name in BUILDERS if name != "network"]


@pytest.mark.parametrize("name", CONVEX)
def test_reference_agrees_with_cvxpy(name):
    problem = build(name, TINY)
    program, x = model(problem)
    program.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    assert problem.violation(problem.solution) < 1e-12
    assert problem.error(x.value) < 1e-7
    assert problem.error(x.value * 1.01) > 1e-6


@pytest.mark.parametrize("name", [name for name in CONVEX if name != "basis-pursuit"])
def test_numpy_and_torch_solvers_get_the_same_problem(name):
    problem = build(name, TINY)
    point = problem.solution + np.random.default_rng(0).normal(0, 0.01, len(problem.solution))
    x, tensors = torch.tensor(point, requires_grad=True), problem.to_torch()
    (loss := tensors.loss(x)).backward()
    value, gradient = problem.loss_and_gradient(point)
    assert loss.item() == pytest.approx(value)
    assert x.grad.numpy() == pytest.approx(gradient)
    assert tensors.residual(x.detach()).numpy() == pytest.approx(problem.A @ point - problem.b)


def test_every_tuned_peer_has_settings():
    tuned = {key: solver for key, solver in SOLVERS.items() if solver.tuned}
    assert set(tuning.load()) == {f"{name}/{key}" for key in tuned for name in tuned[key].problems}
