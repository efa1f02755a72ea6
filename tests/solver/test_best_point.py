"""The iterates never rise above the first, and `solve` leaves the best feasible point."""

import contextlib
import copy
import math

import numpy as np
import pytest
import torch
from helpers.own_terms import OwnBall

from torch_uapd import UAPD, LinearConstraint, prox
from torch_uapd.solver.phases.bundle import phase as bundle

SHAPES = {
    "kinks": lambda z: z.abs().sum(),
    "max": lambda z: z.max() + z.abs().mean(),
    "exponential": lambda z: (z.exp() - z).mean(),
    "saturating": lambda z: z.tanh().square().mean(),
    "wavy": lambda z: (z.square() / 50 - z.cos()).mean(),
}
SETS = {
    "free": {},
    "plane": {"A": [1] * 4, "b": 1},
    "box": {"prox": prox.Box(-0.5, 2) + prox.L1(0.01)},
    "simplex": {"prox": prox.Simplex()},
}


def random_problem(seed):
    """Return x, an optimizer and a closure, for a feasible start and badly scaled data."""
    rng = np.random.default_rng(seed)
    dtype = [torch.float32, torch.float64][seed // 20 % 2]
    X = torch.tensor(rng.standard_normal((12, 4)) * 10 ** rng.uniform(-1, 1.3, 4), dtype=dtype)
    y = torch.tensor(rng.standard_normal(12), dtype=dtype)
    x = torch.tensor(rng.dirichlet(np.ones(4)), dtype=dtype, requires_grad=True)
    shape, options = list(SHAPES.values())[seed % 5], list(SETS.values())[seed % 4]
    penalty = 0.01 if options is SETS["box"] else 0

    def closure():
        return shape(X @ x - y)

    return x, UAPD([x], **options), closure, lambda: (closure() + penalty * x.abs().sum()).item()


@pytest.mark.parametrize("seed", range(24))
def test_no_iterate_rises_above_the_first_and_the_best_is_left(seed):
    x, opt, closure, objective = random_problem(seed)
    first, seen = objective(), []
    result = opt.solve(closure, max_steps=30 + seed, callback=lambda s: seen.append(s.objective))
    rounding = 50 * torch.finfo(x.dtype).eps * (1 + abs(first))
    assert all(map(math.isfinite, seen))
    assert max(seen) <= first + rounding
    assert result.objective == pytest.approx(objective(), abs=rounding)
    assert result.objective <= min(seen) + rounding


@pytest.fixture
def no_bundle(monkeypatch):
    """As on a large problem. Bundle steps never rise."""
    monkeypatch.setattr(bundle, "MAX_PARAMETERS", 0)


def wandering():
    """A max loss, whose iterates rise and fall."""
    x = torch.zeros(5, dtype=torch.float64, requires_grad=True)
    return x, UAPD([x], A=[1] * 5, b=1), lambda: (torch.arange(1, 6) * x).max()


def steps_to_a_rise():
    _, opt, closure = wandering()
    losses = [float(opt.step(closure))]
    while losses[-1] <= min(losses) * (1 + 1e-6):
        assert len(losses) < 300
        losses.append(float(opt.step(closure)))
    return len(losses), [*losses, float(opt.step(closure))]


@pytest.mark.parametrize("end", ["max_steps", "callback", "Ctrl-C"])
def test_however_it_ends_the_best_is_left_and_the_run_goes_on_unharmed(end, no_bundle):
    (steps, losses), (x, opt, closure) = steps_to_a_rise(), wandering()

    def callback(stats):
        if end == "Ctrl-C" and stats.step == steps:
            raise KeyboardInterrupt
        return end == "callback" and stats.step == steps

    with contextlib.suppress(KeyboardInterrupt):
        opt.solve(closure, tol=0, max_steps=steps if end == "max_steps" else 999, callback=callback)
    assert closure().item() == opt.stats.loss == min(losses[:steps]) < losses[steps - 1]
    twin, twin_opt = copy.deepcopy((x, opt))
    assert float(opt.step(closure)) == losses[steps]
    assert float(twin_opt.step(lambda: (torch.arange(1, 6) * twin).max())) == losses[steps]


def test_the_best_point_of_another_loss_is_not_brought_back(no_bundle):
    x, opt, closure = wandering()
    opt.solve(closure, max_steps=70)
    before = x.detach().clone()

    def other():
        return 100 + (x[0] + 3) ** 2

    assert opt.solve(other, max_steps=3).objective == other().item() < 100 + (before[0] + 3) ** 2


def test_under_dual_steps_the_best_is_a_feasible_point():
    x, seen = torch.zeros(3, dtype=torch.float64, requires_grad=True), []
    rows = LinearConstraint([1, 1, 1], ub=10)
    opt = UAPD([x], constraints=rows, prox=OwnBall(100), M0=50)
    result = opt.solve(
        lambda: (x - 9).square().sum(), callback=lambda s: seen.append(s) or s.feasibility > 0
    )
    assert len(seen) > 1
    assert (result.feasibility, result.objective) == (0, seen[-2].objective)
    assert opt.solve(lambda: (x - 9).square().sum()).converged


@pytest.mark.parametrize("term", [None, OwnBall(10)], ids=["quasi-Newton", "accelerated"])
def test_M_recovers_from_a_huge_value_in_a_few_steps(term):
    x = torch.ones(3, dtype=torch.float64, requires_grad=True)
    opt = UAPD([x], prox=term, M0=1e150)
    for _ in range(12):
        opt.step(lambda: (x - 2).square().sum())
    assert opt.stats.M < 1e6


@pytest.mark.parametrize("term", [None, OwnBall(1e3)], ids=["quasi-Newton", "accelerated"])
def test_a_step_that_overflows_is_never_accepted(term):
    x = torch.tensor([1.0, -1.0], dtype=torch.float64, requires_grad=True)
    opt, losses = UAPD([x], prox=term, M0=1e-3), []
    for _ in range(20):
        losses.append(float(opt.step(lambda: (400 * x).cosh().sum())))
    assert losses[-1] < losses[0] <= 2 * math.cosh(400)
