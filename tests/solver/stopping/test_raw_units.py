"""Fits in which an intercept, or another entry, has units far from those of the rest."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers.stopping import DTYPES, problem_and_state

from torch_uapd import UAPD, LinearConstraint, prox
from torch_uapd.common.oracle import Point
from torch_uapd.solver import driver
from torch_uapd.solver.phases import accelerated
from torch_uapd.solver.phases.quasi_newton import search
from torch_uapd.solver.scaling.metric import CurvatureEstimate
from torch_uapd.solver.stopping.smooth import ResidualScale, SmoothTest

LOSSES = {
    "mean": (lambda e: e.abs().mean(), lambda e: cp.mean(cp.abs(e))),
    "largest": (lambda e: e.abs().max(), cp.norm_inf),
}


def fit(seed, loss, dtype, unit, offset, weights_at_least=-np.inf, intercept=3):
    """Solve a regression whose features and targets are in this unit, and compare with CVXPY."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(60, 10)) + offset
    y = X @ rng.normal(size=10) + intercept + rng.normal(size=60)
    z, shift, (ours, theirs) = cp.Variable(10), cp.Variable(), LOSSES[loss]
    is_bounded = np.isfinite(weights_at_least)
    bounds = [z >= weights_at_least] if is_bounded else []
    best = cp.Problem(cp.Minimize(theirs(X @ z + shift - y)), bounds).solve("CLARABEL")
    X, y = (torch.tensor(unit * part, dtype=dtype) for part in (X, y))
    x = torch.zeros(11, dtype=dtype, requires_grad=True)
    box = prox.Box([weights_at_least] * 10 + [-np.inf], np.inf) if is_bounded else None
    opt = UAPD([x], prox=box)
    result = opt.solve(lambda: ours(X @ x[:10] + x[10] - y), max_steps=400)
    assert opt._run.state.metric.convex
    assert result.converged
    assert result.objective / unit == pytest.approx(best, rel=1e-3)


@DTYPES
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("seed", range(3))
def test_an_intercept_that_has_hardly_moved_is_not_converged(seed, loss, dtype):
    fit(seed, loss, dtype, unit=2e4, offset=20)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("seed", range(3))
def test_large_gradients_on_a_bound_do_not_shorten_the_other_steps(seed, loss):
    fit(seed, loss, torch.float32, unit=3e4, offset=20, weights_at_least=0, intercept=-300)


@pytest.mark.parametrize("seed", range(4))
def test_simplex_weights_and_an_intercept_fit_incomes_in_float32(seed):
    rng = np.random.default_rng(seed)
    donors = rng.lognormal(0, 0.4, 50) * 1.03 ** np.arange(14)[:, None]
    donors += rng.normal(size=donors.shape).cumsum(0) / 100
    treated = donors[:, :4].mean(1) + rng.normal(size=14) / 200 + 0.15
    z, shift = cp.Variable(50, nonneg=True), cp.Variable()
    goal = cp.Minimize(cp.mean(cp.abs(donors @ z + shift - treated)))
    best = 2e4 * cp.Problem(goal, [cp.sum(z) == 1]).solve("CLARABEL")
    donors, treated = (torch.tensor(2e4 * part).float() for part in (donors, treated))
    w, shift = torch.full((50,), 0.02, requires_grad=True), torch.zeros(1, requires_grad=True)
    opt = UAPD([{"params": [w], "prox": prox.Simplex()}, {"params": [shift]}])
    result = opt.solve(lambda: (donors @ w + shift - treated).abs().mean(), max_steps=5000)
    assert result.status in ("converged", "stalled")
    assert result.objective == pytest.approx(best, rel=1e-2)


def test_entries_with_a_linear_cost_must_be_stationary_beside_a_curved_one():
    """Raising the first two together lowers the cost, though their row opposes each of them."""
    x = torch.tensor([1e9, 1e9, 1.0], requires_grad=True)
    p, s = problem_and_state(x, constraints=LinearConstraint([1, -1, 0], ub=0))

    def h(x):
        gradient = torch.stack([x.new_tensor(-1), x.new_tensor(0.5), 2 * (x[2] - 1)])
        return Point(x, float(x[1] / 2 - x[0] + (x[2] - 1) ** 2), gradient)

    s.iterate.move_to(h(x.detach()))
    test = SmoothTest(p, h, s, CurvatureEstimate(None, 2.0, torch.tensor([0, 0, 1e7])), 1e-4)
    test.scale = ResidualScale(size=1e7, gradient=2e7)  # The norm passes on this scale.
    residuals = test.measure(s.iterate.point, s.iterate.lam, is_idle=False)
    assert residuals.stationarity < 1e-4
    assert not residuals.are_within(1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_a_kink_that_the_line_search_has_not_counted_still_leads_to_the_bundle(seed, monkeypatch):
    monkeypatch.setattr(search, "note_shape", lambda *_: None)
    monkeypatch.setattr(accelerated, "note_shape", lambda *_: None)
    monkeypatch.setattr(driver, "_looks_piecewise_linear", lambda *_: False)
    fit(seed, "mean", torch.float64, unit=1, offset=0)
