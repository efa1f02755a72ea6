"""Losses with kinks are solved and certified, and a non-convex one never passes for convex."""

import copy

import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers.combinations import pairwise
from helpers.training import identical

from torch_uapd import UAPD, LinearConstraint, prox
from torch_uapd.checkpoint import schema
from torch_uapd.solver import restarts
from torch_uapd.solver.phases.bundle import cutting_planes
from torch_uapd.solver.phases.bundle import phase as bundle
from torch_uapd.solver.phases.bundle.phase import Bundle

# Each loss of the residuals, in PyTorch and in CVXPY.
LOSSES = {
    "deviations": (lambda r: r.abs().mean(), lambda r: cp.mean(cp.abs(r))),
    "largest": (lambda r: r.abs().max(), cp.norm_inf),
    "worst five": (lambda r: r.abs().topk(5).values.sum(), lambda r: cp.sum_largest(cp.abs(r), 5)),
    "hinge and ridge": (
        lambda r: (r.relu() + r.square() / 100).sum(),
        lambda r: cp.sum(cp.pos(r) + cp.square(r) / 100),
    ),
}
# UAPD's arguments, and the penalty and the constraints in CVXPY.
SETTINGS = {
    "free": lambda w: ({}, 0, []),
    "plane": lambda w: ({"A": [1] * w.size, "b": 1}, 0, [cp.sum(w) == 1]),
    "simplex": lambda w: ({"prox": prox.Simplex()}, 0, [w >= 0, cp.sum(w) == 1]),
    "entropy": lambda w: ({"prox": prox.Simplex(geometry="entropy")}, 0, [w >= 0, cp.sum(w) == 1]),
    "ranges": lambda w: (
        {"constraints": LinearConstraint(torch.diff, lb=-0.3), "prox": prox.L1(0.05)},
        0.05 * cp.norm1(w),
        [cp.diff(w) >= -0.3],
    ),
}


class Problem:
    def __init__(self, loss, setting, seed, dtype=torch.float64):
        rng = np.random.default_rng(seed)
        n, self.ours = int(rng.integers(2, 9)), LOSSES[loss][0]
        X = rng.normal(size=(40, n)) * 10 ** rng.uniform(-1.5, 1.5, n)
        y = X @ rng.normal(size=n) + rng.standard_t(3, 40)
        arguments, penalty, rows = SETTINGS[setting](w := cp.Variable(n))
        conic = cp.Problem(cp.Minimize(LOSSES[loss][1](X @ w - y) + penalty), rows)
        self.best = conic.solve(cp.CLARABEL)
        self.X, self.y = torch.tensor(X, dtype=dtype), torch.tensor(y, dtype=dtype)
        self.w = torch.zeros(n, dtype=dtype, requires_grad=True)
        self.opt = UAPD([self.w], **arguments)
        self.rows, self.offset = rows, 0.0

    def __getstate__(self):
        return {name: part for name, part in vars(self).items() if name != "rows"}

    def loss(self):
        return self.ours(self.X @ self.w - self.y) + self.offset

    def into_the_bundle(self, steps=5):
        for _ in range(200):
            self.opt.step(self.loss)
            if not (steps := steps - is_in_bundle(self.opt)):
                return self
        raise AssertionError("It has found no kinks.")


def is_in_bundle(opt):
    return "bundle" in schema.encode(opt._run.state)


@pairwise(loss=LOSSES, setting=SETTINGS, dtype=[torch.float64, torch.float32])
def test_a_convex_loss_with_kinks_converges(loss, setting, dtype):
    error = 1e-5 if dtype == torch.float64 else 1e-3
    problem = Problem(loss, setting, len(loss) + len(setting), dtype)
    result = problem.opt.solve(problem.loss, max_steps=400)
    assert result.converged
    assert result.objective == pytest.approx(problem.best, rel=error)


@pytest.mark.parametrize("seed", range(4))
def test_an_entry_in_tiny_units_is_not_left_behind(seed):
    problem = Problem("deviations", "free", seed, torch.float32)
    problem.X[:, 0] *= 1e-7
    result = problem.opt.solve(problem.loss, max_steps=400)
    assert result.converged
    assert result.objective == pytest.approx(problem.best, rel=1e-3)


def test_an_entry_in_tiny_units_is_not_excused_by_the_kinks_of_the_others():
    rng = np.random.default_rng(110)
    X = rng.normal(size=(30, n := rng.integers(2, 7)))
    y = X @ rng.normal(size=n) + rng.standard_t(3, 30)
    best = cp.Problem(cp.Minimize(cp.norm1(X @ cp.Variable(n) - y) / 30)).solve(cp.CLARABEL)
    X, y = torch.tensor(X * 10 ** rng.uniform(-4, 4, n)).float(), torch.tensor(y).float()
    w = torch.zeros(n, requires_grad=True)
    assert UAPD([w]).solve(lambda: (X @ w - y).abs().mean()).objective == pytest.approx(best, 1e-3)


def test_an_entry_that_only_a_ridge_holds_may_end_near_zero():
    problem = Problem("deviations", "free", 0)
    problem.X[:, 0], problem.w.data[0] = 0, 1
    assert problem.opt.solve(lambda: problem.loss() + problem.w[0] ** 2, max_steps=400).converged
    assert problem.w[0].abs() < 1e-2


def test_the_multipliers_are_cvxpys():
    problem = Problem("deviations", "plane", 0)
    assert problem.opt.solve(problem.loss).converged
    assert problem.opt.dual.item() == pytest.approx(problem.rows[0].dual_value, rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_a_constant_in_the_loss_does_not_hasten_the_verdict(seed):
    problem = Problem("deviations", "free", seed)
    problem.offset = 1e6
    result = problem.opt.solve(problem.loss, max_steps=400)
    assert result.converged
    assert result.objective - 1e6 == pytest.approx(problem.best, rel=1e-3)


@pytest.mark.parametrize("answer", [0.0, 1.0])
def test_a_least_loss_of_zero(answer):
    X = torch.randn(20, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    w = X[0].clone().requires_grad_()
    assert UAPD([w]).solve(lambda: (X @ (w - answer)).abs().sum(), max_steps=300).converged
    assert (w - answer).abs().max() <= 1e-6


def test_a_checkpoint_resumes_the_bundle_bit_for_bit():
    whole = Problem("largest", "ranges", 0, torch.float32).into_the_bundle()
    whole.opt.zero_grad()  # A copied gradient would cost the twin a call, to see whose it is.
    twin = copy.deepcopy(whole)
    for each in whole, twin:
        each.into_the_bundle()
    assert identical(twin.opt.state_dict(), whole.opt.state_dict())


def test_the_tangents_of_another_loss_are_dropped():
    problem, other = Problem("deviations", "free", 0), Problem("deviations", "free", 0)
    problem.opt.solve(problem.loss)
    problem.y = other.y = problem.y.flip(0)
    warm, cold = (each.opt.solve(each.loss) for each in (problem, other))
    assert warm.converged
    assert warm.objective == pytest.approx(cold.objective, rel=1e-5)


def test_steps_past_the_answer_stay_there_until_the_loss_changes():
    problem = Problem("largest", "plane", 0)
    losses = [problem.opt.step(problem.loss).item() for _ in range(300)]
    assert losses[150:] == pytest.approx([problem.best] * 150)
    problem.offset = 1.0
    assert problem.opt.step(problem.loss).item() == pytest.approx(problem.best + 1)


def game():
    payoff = torch.randn(8, 20, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    problem = Problem("largest", "entropy", 0)
    problem.w = torch.full((20,), 0.05, dtype=torch.float64, requires_grad=True)
    problem.X, problem.y, problem.ours = payoff, 0, torch.max
    problem.opt = UAPD([problem.w], prox=prox.Simplex(geometry="entropy"))
    return problem


def test_no_step_rises_above_a_bundle_that_has_run_out_of_patience(monkeypatch):
    problem = game().into_the_bundle(steps=3)
    monkeypatch.setattr(bundle.Bundle, "_patience", -1)
    last = problem.loss().item()
    assert max(problem.opt.step(problem.loss) for _ in range(30)) <= last + 1e-12
    assert not is_in_bundle(problem.opt)


def test_entropy_geometry_keeps_every_entry_positive():
    assert 0 < game().into_the_bundle(steps=40).w.min() < 1e-20


def test_the_bundle_keeps_to_its_bound(monkeypatch):
    monkeypatch.setattr(bundle, "MAX_TANGENTS", 12)
    problem = Problem("deviations", "free", 0).into_the_bundle(steps=15)
    assert len(problem.opt._run.state.phase.slopes) == 12


def test_a_smooth_loss_never_enters_the_phase():
    problem = Problem("deviations", "plane", 0)
    problem.ours = lambda r: torch.nn.functional.softplus(r).mean() + r.square().mean() / 100
    result = problem.opt.solve(problem.loss, callback=lambda _: is_in_bundle(problem.opt))
    assert result.converged


@pytest.mark.parametrize("seed", range(5))
def test_a_difference_of_maxima_converges_only_where_nothing_nearby_is_lower(seed):
    generator = torch.Generator().manual_seed(seed)
    U, V, w = (torch.randn(m, 3, generator=generator, dtype=torch.float64) for m in (12, 6, 1))

    def loss(w):
        convex = (w @ U[:, :2].T - U[:, 2]).abs().sum(-1)
        return convex - (w @ V[:, :2].T - V[:, 2]).abs().sum(-1) / 2 + w.square().sum(-1) / 10

    w = (3 * w[0, :2]).requires_grad_()
    if UAPD([w]).solve(lambda: loss(w), max_steps=150).converged:
        angles = torch.linspace(0, 2 * torch.pi, 3600, dtype=torch.float64)
        around = w + 1e-3 * torch.stack([angles.cos(), angles.sin()], 1)
        assert loss(around).min() >= loss(w) - 1e-5


def test_a_tangent_that_cuts_through_the_loss_is_no_kink():
    """The tangent at 3 meets the loss at 1, where it passes for a minimum. The true one is at 2."""
    w = torch.tensor([1.0], dtype=torch.float64, requires_grad=True)
    opt = UAPD([w])

    def loss():
        return ((1 - w).maximum((5 * w - 11).minimum(w - 1))).sum() + 5

    opt.step(loss)
    s = opt._run.state
    origins, slopes, values = (s.x.new_tensor(v) for v in ([[1], [3]], [[-1], [1]], [5, 7]))
    w.data.fill_(1)
    s.iterate.move_to(s.iterate.point._replace(x=origins[0], value=5.0, gradient=slopes[0]))
    s.phase = bundle.Bundle(origins, slopes, values, values * 0 + 0.5, values * 0, s.k)
    s.metric.kinks, s.metric.convex, s.checks.is_confirmed = 9, True, True
    s.metric.probed(1.0, s.k)
    s.best.forget()
    opt.solve(loss, max_steps=100)
    assert w.item() == pytest.approx(2, abs=0.01)


def test_a_step_too_long_for_the_model_to_be_solved_is_shortened(monkeypatch):
    problem = Problem("deviations", "free", 0).into_the_bundle(steps=3)
    monkeypatch.setattr(cutting_planes, "_MAX_ITERATIONS", 0)
    step_sizes = problem.opt._run.state.step_sizes
    step_sizes.set_constants(M=(low := step_sizes.M / 100))
    problem.opt.solve(problem.loss, tol=0, max_steps=12)
    assert is_in_bundle(problem.opt)
    assert 30 * low < problem.opt.stats.M


def test_a_spent_bundle_hands_over_when_the_metric_changes():
    X, x = torch.randn(40, 5).double(), torch.zeros(5, dtype=torch.float64, requires_grad=True)
    opt, y = UAPD([x]), torch.randn(40).double()
    run = opt._run
    opt.solve(
        lambda: (X @ x - y).abs().sum(), callback=lambda _: isinstance(run.state.phase, Bundle)
    )
    for idle_steps, stays in (0, True), (1000, False):
        s = run.state.copy()
        s.phase.k_progress = s.k - idle_steps
        restarts.with_metric(run.problem, s, torch.ones_like(s.x), 1.0)
        assert isinstance(s.phase, Bundle) == stays
