"""Solutions at a vertex of inequalities whose columns are in mixed units, or nearly parallel."""

import numpy as np
import pytest
import torch
from helpers.stopping import DTYPES, problem_and_state

from torch_uapd import UAPD, LinearConstraint
from torch_uapd.common.oracle import Point
from torch_uapd.solver.scaling.metric import CurvatureEstimate
from torch_uapd.solver.stopping.feasibility import is_feasible
from torch_uapd.solver.stopping.smooth import SmoothTest


@DTYPES
@pytest.mark.parametrize("seed", [2, 14, 18, 26, 67, 94])
def test_a_first_projection_that_misses_the_rows_is_not_kept(seed, dtype):
    rng = np.random.default_rng(seed)
    A, unit, answer = rng.normal(size=(10, 10)), 10 ** rng.uniform(-3, 3, 10), rng.random(10)
    costs, A = torch.tensor(rng.normal(size=10) / unit, dtype=dtype), np.vstack([A, -A.sum(0)])
    x = torch.zeros(10, dtype=dtype, requires_grad=True)
    opt = UAPD([x], constraints=LinearConstraint(A / unit, ub=A @ answer))
    assert opt.solve(lambda: costs @ x).converged
    assert x.detach().numpy() / unit == pytest.approx(answer, abs=1e-3)


def test_a_large_entry_does_not_excuse_a_row_with_a_large_coefficient():
    x = torch.tensor([1e3, 1e-3], requires_grad=True)
    p, _ = problem_and_state(
        x, constraints=LinearConstraint([[1e-3, 1e3], [1e-3, -1e3]], ub=[2, 0])
    )
    assert is_feasible(p, x.detach(), 1e-4)
    assert not is_feasible(p, torch.tensor([1e3, 1.01e-3]), 1e-4)  # The first row is 2.01.
    assert not is_feasible(p, torch.tensor([1e3, 0.99e-3]), 1e-4)  # The second is 0.01.


@pytest.mark.parametrize(("error", "passes"), [(2e-5, True), (3e-4, False)])
def test_an_idle_run_may_be_a_rounding_away_from_a_narrow_vertex(error, passes):
    """The rows meet at (1, 1) at a small angle, so their rounding moves that point far more."""
    x = torch.tensor([1 - error, 1 + error], requires_grad=True)
    A, costs = torch.tensor([[1, 1], [1, 1.05]]), torch.tensor([-2, -2.05])
    p, s = problem_and_state(x, constraints=LinearConstraint(A, ub=A.sum(1)))

    def h(x):
        return Point(x, float(costs @ x), costs)

    s.iterate.move_to(h(x.detach()))
    test = SmoothTest(p, h, s, CurvatureEstimate(None, 0.0, torch.zeros(2)), 1e-4)
    assert test.measure(s.iterate.point, s.iterate.lam, is_idle=True).are_within(1e-4) == passes
