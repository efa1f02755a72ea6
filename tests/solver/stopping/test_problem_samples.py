"""The verdict is right on random hard problems, and on a sample of statistical fits."""

import numpy as np
import pytest
import torch
from helpers.stopping import DTYPES, check_random_problem, data, minimise
from scipy.optimize import linprog

from benchmarks.fits import cases
from torch_uapd import prox


@DTYPES
@pytest.mark.parametrize("term", [None, prox.NonNegative()])
def test_a_start_whose_projection_leaves_the_domain(term, dtype):
    weights = data(dtype)[1].abs()
    start = torch.linspace(0.01, 2, 10, dtype=dtype)
    result, x = minimise(
        start, lambda x: -weights @ x.log(), A=[1] * 10, b=1, prox=term, max_steps=2000
    )
    assert result.converged
    torch.testing.assert_close(x, weights / weights.sum(), rtol=1e-2, atol=0)


@pytest.mark.parametrize("seed", range(8))
def test_random_hard_problems_converge_to_the_right_answer(seed):
    result, error = check_random_problem(seed, torch.float64)
    assert result.converged
    assert error <= 1e-5


@DTYPES
@pytest.mark.parametrize("scale", [1e-6, 1e-3, 1, 1e3, 1e6, 1e9])
@pytest.mark.parametrize("seed", range(3))
def test_a_bounded_linear_program_is_never_unbounded_or_infeasible(seed, scale, dtype):
    """The outputs have no bounds of their own: only the rows tie them to the capped inputs."""
    rng = np.random.default_rng(seed)
    inputs, outputs = rng.integers(2, 6, 2)
    A = np.c_[rng.random((outputs, inputs)), -np.eye(outputs)]
    high = np.r_[rng.uniform(0.1, 1, inputs), np.full(outputs, np.inf)]
    cost = np.r_[rng.uniform(0, 0.5, inputs), -rng.random(outputs)]
    best = linprog(cost, A_eq=A, b_eq=np.zeros(outputs), bounds=[(0, ub) for ub in high]).fun
    cost = torch.tensor(cost, dtype=dtype)
    result, _ = minimise(0 * cost, lambda x: cost @ x, A=A, b=0, prox=prox.Box(0, high * scale))
    assert result.converged
    assert result.objective == pytest.approx(best * scale, rel=1e-4)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_sample_of_the_benchmarks_fits():
    every = cases.all_cases()
    outcomes = {str(case): case.run(seed=0) for case in every[::23]}
    assert len(every) >= 300
    assert {k: o for k, o in outcomes.items() if o.status != "converged" or o.error > 0.1} == {}
