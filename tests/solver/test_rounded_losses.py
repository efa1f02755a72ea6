"""The rounding of a loss at a kink is not taken for a concavity, or for a wrong gradient."""

from contextlib import nullcontext

import pytest
import torch
from torch.nn.functional import binary_cross_entropy_with_logits

from torch_uapd import UAPD
from torch_uapd.common.oracle import Point
from torch_uapd.solver.line_search.secant import audit, secant
from torch_uapd.solver.state.tangents import Tangents


def at_one(value, slope):
    """Return a problem and a state at x = 1 in float32, and the point there."""
    run = UAPD([torch.ones(1, requires_grad=True)])._run
    run.state.iterate.move_to(point := Point(torch.ones(1), value, torch.tensor([slope])))
    run.state.norms.measure(run.problem, point)
    return run.problem, run.state, point


@pytest.mark.parametrize(("move", "is_concave"), [(2.5e-7, False), (1e-4, True)])
def test_a_slope_that_falls_within_rounding_of_x_is_no_concavity(move, is_concave):
    p, s, start = at_one(1.0, 1.0)
    s.checks.allow_audit(1)  # Only record a concavity.
    audit(p, None, s, secant(start, Point(start.x + move, 1.0, -start.gradient)))
    assert s.metric.convex is not is_concave


@pytest.mark.parametrize(("excess", "is_concave"), [(1e-3, False), (0.1, True)])
def test_a_tangent_above_h_by_the_rounding_of_steeper_terms_is_no_concavity(excess, is_concave):
    """The terms of size 100 show in the second tangent, and cancel in the first."""
    ones = torch.ones(2, 1).double()
    slopes, values = torch.tensor([[0.0], [100]]).double(), torch.tensor([1 + excess, 1]).double()
    tangents = Tangents(ones, slopes, values, ones[:, 0] / 2)
    assert tangents.disprove_convexity(at_one(1.0, 0.0)[2], 2**-23, 0.0) is is_concave


def test_a_rise_that_does_not_shrink_with_the_step_is_no_wrong_gradient():
    """A steep penalty is one rounding error off at each point, however near."""
    p, s, start = at_one(1.0, 0.0)

    def h(x):
        return start if x == 1 else Point(x, 2.0, 0.04 / (x - 1))

    audit(p, h, s, secant(start, h(start.x + 1)))
    assert s.checks.k_audit > 0  # It was audited, and not found wrong.


@pytest.mark.parametrize("is_detached", [False, True])
@pytest.mark.parametrize("move", [1e-6, 5e-5])
def test_a_term_that_is_rounded_coarsely_is_no_wrong_gradient(move, is_detached):
    """Adding 10¹² rounds x to multiples of 10⁻⁴, while autograd's slope stays exact."""

    def h(x):
        x = x.clone().requires_grad_()
        term = x.detach() if is_detached else (x + 1e12) - 1e12
        value = (x - 3 * term).sum()
        return Point(x.detach(), value.item(), torch.autograd.grad(value, x)[0])

    x = torch.ones(1, dtype=torch.float64)
    run = UAPD([x.clone().requires_grad_()])._run
    s = run.state
    start = h(x)
    s.iterate.move_to(start)
    s.norms.measure(run.problem, start)
    error = pytest.raises(RuntimeError, match="disagrees") if is_detached else nullcontext()
    with error:
        audit(run.problem, h, s, secant(start, h(x + move)))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)
@pytest.mark.parametrize("seed", range(4))
def test_a_logistic_loss_on_separable_data_has_no_wrong_gradient(seed, dtype):
    """Far out, PyTorch rounds the loss of one class to zero, and the gradient of the other."""
    X = torch.randn(100, 3, dtype=dtype, generator=torch.Generator().manual_seed(seed))
    y = (X[:, 0] + X[:, 1] / 2 > 0).to(dtype)
    w = torch.zeros(3, dtype=dtype, requires_grad=True)
    result = UAPD([w]).solve(lambda: binary_cross_entropy_with_logits(X @ w, y), max_steps=300)
    assert result.objective < torch.finfo(dtype).eps
