"""A jump of the second derivative is no kink, and a jump of the first is found at any x."""

import numpy as np
import pytest
import torch
from scipy import optimize

from torch_uapd import UAPD
from torch_uapd.common.oracle import Point
from torch_uapd.solver.line_search import kinks
from torch_uapd.solver.line_search.secant import secant

# Each is flat on the left of zero and has a slope of 1 soon after. True means that it is a kink.
CORNERS = {
    "relu": (lambda r: r.relu(), True),
    "relu and a parabola": (lambda r: r.relu() + r * r, True),
    "many kinks": (lambda r: (r - torch.linspace(0, 1e-3, 7)).relu().mean(), True),
    "huber": (lambda r: torch.nn.functional.smooth_l1_loss(r.relu(), 0 * r, beta=1e-3), False),
    "squared relu": (lambda r: 100 * r.relu().square(), False),
    "softplus": (lambda r: torch.nn.functional.softplus(r, beta=1e3), False),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", CORNERS)
def test_only_a_jump_of_the_gradient_is_a_kink(name, dtype):
    corner, is_kink = CORNERS[name]

    def h(x):
        x = x.clone().requires_grad_()
        value = corner(x - 1).sum()
        return Point(x.detach(), value.item(), torch.autograd.grad(value, x)[0])

    run = UAPD([torch.ones(1, dtype=dtype, requires_grad=True)])._run
    start, end = (h(torch.tensor([x], dtype=dtype)) for x in (0.9987, 1.008))
    s = run.state
    s.norms.measure(run.problem, start)
    assert kinks.verify(run.problem, h, s, secant(start, end)) is is_kink


def calls_of_scipy(loss, start):
    """Return a value near the minimum, and the calls that L-BFGS-B needs to reach it."""
    values = []

    def both(x):
        x = torch.tensor(x).view_as(start).requires_grad_()
        value = loss(x)
        values.append(value.item())
        return values[-1], torch.autograd.grad(value, x)[0].flatten().numpy()

    options = {"maxfun": 1500, "ftol": 0, "gtol": 0}
    optimize.minimize(both, start.flatten().numpy(), jac=True, method="L-BFGS-B", options=options)
    target = min(values) * (1 + 1e-6)
    return target, int(np.argmax(np.array(values) <= target)) + 1


def points_near_balls(rng):
    goals = torch.tensor(rng.normal(0, 4, (200, 3)))
    weights = torch.tensor(10 ** rng.uniform(-1, 1, 200))

    def loss(x):
        excess = (x.square().sum(1) - 1).relu()
        return weights @ (x - goals).square().sum(1) + 150 * excess @ excess

    return loss, torch.zeros_like(goals)


def narrow_huber(rng):
    X = torch.tensor(rng.normal(size=(1000, 100)))
    y = X.sum(1) + torch.tensor(rng.normal(size=1000))
    return lambda w: torch.nn.functional.huber_loss(X @ w, y, delta=1e-3), torch.zeros_like(X[0])


@pytest.mark.parametrize("problem", [points_near_balls, narrow_huber])
def test_a_smooth_penalty_takes_about_as_many_calls_as_in_scipy(problem):
    loss, start = problem(np.random.default_rng(0))
    target, calls = calls_of_scipy(loss, start)
    x = start.clone().requires_grad_()
    UAPD([x]).solve(lambda: loss(x), callback=lambda stats: stats.closure_calls > 1.7 * calls)
    assert loss(x) <= target


def test_no_message_blames_kinks_for_a_huber_loss():
    loss, start = narrow_huber(np.random.default_rng(0))
    x = start.clone().requires_grad_()
    result = UAPD([x]).solve(lambda: loss(x), max_steps=150)
    assert not result.converged
    assert "jumps" not in result.message


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("dtype", "start", "centre"),
    [
        (torch.float32, [0.0, 0.0], [0.1, 2.0]),
        (torch.float64, [0.3], [0.1]),
        (torch.float64, [0.0, 0.0], [0.1, -0.6]),
        (torch.float32, [0.0], [0.5]),
    ],
)
def test_soft_thresholding_written_in_the_loss_converges(dtype, start, centre):
    x = torch.tensor(start, dtype=dtype, requires_grad=True)
    centre = torch.tensor(centre, dtype=dtype)

    def loss():
        assert x.isfinite().all()
        return ((x - centre).square() / 2 + x.abs()).sum()

    assert UAPD([x]).solve(loss).converged
    assert torch.allclose(x, torch.nn.functional.softshrink(centre, 1.0), atol=1e-3)
