"""Solutions that are zero, or have tiny entries, where a relative test has no scale."""

import pytest
import torch
from helpers.combinations import pairwise
from helpers.stopping import DTYPES, data, minimise, problem_and_state

from torch_uapd import prox
from torch_uapd.common.oracle import Point
from torch_uapd.solver.refinement import lower_points
from torch_uapd.solver.scaling.metric import CurvatureEstimate
from torch_uapd.solver.stopping.decision import Residuals


@DTYPES
@pytest.mark.parametrize("at_solution", [False, True])
@pytest.mark.parametrize("size", [0, 1], ids=["b = 0", "b ≠ 0"])
def test_an_optimum_of_zero(size, at_solution, dtype, either_step):
    X, w, A = data(dtype)
    w, y = size * w, X @ (size * w)
    start = w if at_solution else w + 1
    result, x = minimise(start, lambda x: (X @ x - y).square().sum(), A=A, b=A @ w, max_steps=2000)
    assert result.converged
    torch.testing.assert_close(x, w, atol=1e-5, rtol=0)


@DTYPES
def test_a_solution_of_zero_with_multipliers(dtype, either_step):
    X, w, A = data(dtype)
    result, x = minimise(
        0 * w, lambda x: (X @ x).square().sum() + (A @ x).sum(), A=A, b=0, max_steps=2000
    )
    assert result.converged
    assert x.abs().max() <= 1e-6


@DTYPES
def test_a_feasibility_problem(dtype, either_step):
    _, w, A = data(dtype)
    result, x = minimise(0 * w, None, A=A, b=0.1, prox=prox.NonNegative(), max_steps=2000)
    assert result.converged
    assert x.min() >= 0
    assert (A @ x).tolist() == pytest.approx([0.1] * 3, rel=1e-3)


def test_a_tiny_entry_does_not_look_stationary_in_entropy_geometry():
    start, cost = torch.tensor([1.0, 1e-200], dtype=torch.float64), torch.tensor([2.0, 1.0])
    result, x = minimise(
        start, lambda x: cost.double() @ x, prox=prox.Simplex(geometry="entropy"), max_steps=2000
    )
    assert result.converged
    assert x.tolist() == pytest.approx([0, 1], abs=1e-5)


def test_a_tiny_entry_beside_a_pole_is_not_stationary():
    start = torch.tensor([1, 1e-40], dtype=torch.float64)
    result, x = minimise(start, lambda x: x @ (x.log() - 1), prox=prox.NonNegative())
    assert result.converged
    assert x.tolist() == pytest.approx([1, 1])


@DTYPES
def test_a_flat_minimum_is_converged(dtype):
    result, _ = minimise(
        torch.tensor([9.0, 5], dtype=dtype), lambda x: (x - 1).relu().square().sum()
    )
    assert (result.converged, result.objective) == (True, pytest.approx(0, abs=1e-9))


@pairwise(
    power=[2, 4, 8], answer=[(0, 0, 0), (0, 0, 2), (1, -1, 2)], dtype=[torch.float32, torch.float64]
)
def test_an_optimum_of_zero_is_recognised_soon(answer, power, dtype):
    answer = torch.tensor(answer, dtype=dtype)
    result, x = minimise(answer + torch.tensor([1, 2, 3]), lambda x: (x - answer).pow(power).sum())
    assert result.converged
    assert result.steps <= 300
    assert (x - answer).abs().max() <= 0.01


@DTYPES
def test_a_solution_at_which_the_loss_is_undefined_is_reached_by_underflow(dtype):
    def loss(x):
        return x.square().sum() * (2 + (x[0] / x.norm()) / 10)

    result, x = minimise(torch.tensor([3.0, 1.0], dtype=dtype), loss)
    assert result.converged
    assert x.norm() < torch.finfo(dtype).tiny ** 0.5


def test_a_negligible_entry_is_not_zeroed_at_the_cost_of_its_row():
    target = torch.tensor([5e-5, 100, *[1e4] * 6], dtype=torch.float64)
    result, x = minimise(
        0 * target,
        lambda x: ((x - target) / 1e4).cosh().sum(),
        A=[1, 1] + [0] * 6,
        b=100 + 5e-5,
        prox=prox.NonNegative(),
    )
    assert result.converged
    assert x[0] + x[1] == pytest.approx(100 + 5e-5, abs=1e-9)


def test_rounding_that_misses_the_rows_does_not_refute_a_minimum_at_zero():
    """The rows force x₀ = 0. A point of size 1e-18 that misses them slightly has a lower loss."""
    x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    p, s = problem_and_state(x, A=[[1, 1, 1], [0, 1, 1]], b=[0, 0])

    def h(x):
        return Point(x, -float(x[0]), x.new_tensor([-1, 0, 0]))

    at_zero = Residuals(h(x.detach()), x.new_tensor([1, -1]), 0.0, 0.0, True, gap=0.0, R=0.0)
    s.best.watching(p, h)(x.new_tensor([1e-28, 1e-18, -1e-18]))
    estimate = CurvatureEstimate(None, 0.0, torch.zeros_like(x))
    assert not lower_points.refutes(p, h, s, at_zero, estimate, 1e-6)
    s.best.watching(p, h)(x.new_tensor([1e-19, 1e-18, -1e-18]))  # This is no rounding.
    assert lower_points.refutes(p, h, s, at_zero, estimate, 1e-6)


def test_a_flat_valley_of_zeros_is_not_said_to_run_away():
    """Himmelblau's function BB, which is zero on both axes."""

    def loss(x):
        return (x[0] * x[1] * (1 - x[0]) * (1 - x[1] - x[0] * (1 - x[0]) ** 5)) ** 2

    result, _ = minimise(torch.tensor([-1.2, 1], dtype=torch.float64), loss)
    assert result.converged
    assert result.objective < 1e-20
