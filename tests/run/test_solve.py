"""`solve`, its report, the step hooks and the checks of the options."""

import dataclasses
import io
import math
import sys

import pytest
import torch
from helpers.training import Fit, flat

from torch_uapd import UAPD, LinearConstraint, Status, prox


def zeros(size=2):
    return torch.zeros(size, dtype=torch.float64, requires_grad=True)


def test_converged():
    fit = Fit("ranges")
    result = fit.opt.solve(fit.loss)
    assert (result.converged, result.status, f"{result.status}") == (True, "converged", "converged")
    assert result.objective == pytest.approx(
        (fit.loss() + 0.05 * fit.model.weight.abs().sum()).item()
    )
    assert max(result.feasibility, result.stationarity) <= 1e-6
    assert result.stationarity == fit.opt.stats.stationarity


def test_no_closure_means_no_loss():
    x = zeros()
    result = UAPD([x], [1, 2], 2, prox=prox.L1(1.0)).solve()
    assert (result.converged, result.closure_calls) == (True, 0)
    assert x.tolist() == [0, pytest.approx(1)]


def test_max_steps_and_counts_are_for_one_call():
    fit = Fit()
    for steps in (0, 40, 3):
        calls = []
        result = fit.opt.solve(lambda c=calls: c.append(1) or fit.loss(), tol=0, max_steps=steps)
        assert (result.status, result.converged) == (Status.max_steps, False)
        assert (result.steps, result.closure_calls) == (steps, len(calls))
    assert fit.opt.stats.step == 43


def test_max_seconds():
    fit = Fit()
    result = fit.opt.solve(fit.loss, tol=0, max_steps=10**9, max_seconds=0.05)
    assert result.status == "max_seconds"
    assert 0.05 <= result.seconds < 5
    assert fit.opt.solve(fit.loss, max_seconds=math.inf).converged


def test_stopped_by_the_callback():
    fit, seen = Fit(), []
    result = fit.opt.solve(fit.loss, callback=lambda stats: seen.append(stats) or stats.step == 3)
    assert result.status == "stopped"
    assert [stats.step for stats in seen] == [1, 2, 3]


def test_stalled_where_no_step_is_finite():
    x = zeros()
    result = UAPD([x]).solve(lambda: x.sum() + (math.nan if x.any() else 0))
    assert result.status == "stalled"
    assert "NaN" in result.message
    assert "clipping" not in result.message


def test_infeasible_names_the_rows():
    x = zeros(3)
    rows = {
        "free": LinearConstraint([0, 0, 1], 1),
        "low": LinearConstraint([1, 1, 0], ub=0),
        "high": LinearConstraint([1, 1, 0], lb=1),
    }
    result = UAPD([x], constraints=rows).solve(lambda: x @ x)
    assert result.status == "infeasible"
    assert result.message.endswith("row 0 of 'low', row 0 of 'high'.")


def test_unbounded():
    x = zeros()
    assert UAPD([x], [1, -1], 0).solve(lambda: x.sum()).status == "unbounded"


@pytest.mark.parametrize("method", ["adaptive", "paper"])
def test_a_second_solve_with_another_closure(method):
    x = zeros()
    opt = UAPD([x], method=method)
    for target in (1, 5):
        assert opt.solve(lambda t=target: (x - t).square().sum(), tol=1e-4).converged
        assert x.tolist() == pytest.approx([target] * 2, rel=1e-3)


def test_a_callback_that_changes_the_problem_is_not_told_converged():
    x = zeros()
    opt = UAPD([x], constraints=(total := LinearConstraint([1, 1], 1)))

    def raise_b(stats):
        total.b = min(stats.step + 1, 6)

    assert opt.solve(lambda: x @ x, callback=raise_b).converged
    assert x.tolist() == pytest.approx([3, 3])


def test_the_result_prints_a_short_summary_and_stats_are_immutable():
    fit = Fit()
    assert fit.opt.stats.step == 0
    result = fit.opt.solve(fit.loss)
    first, _, last = str(result).splitlines()
    assert first.startswith("converged: ")
    assert f"{result.steps} steps" in last
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.opt.stats.M = 1


def test_solve_under_no_grad():
    fit = Fit()
    with torch.no_grad():
        assert fit.opt.solve(fit.loss).converged


@pytest.mark.parametrize(
    ("progress", "terminal", "long", "shown"),
    [
        (True, False, False, True),
        (False, True, True, False),
        (None, True, True, True),
        (None, True, False, False),
        (None, False, True, False),
    ],
)
def test_progress_bar(monkeypatch, progress, terminal, long, shown):
    class Screen(io.StringIO):
        def isatty(self):
            return terminal

    monkeypatch.setattr(sys, "stderr", screen := Screen())
    monkeypatch.setattr("torch_uapd.run.solve._PROGRESS_DELAY", 0 if long else 60)
    fit = Fit()
    fit.opt.solve(fit.loss, progress=progress)
    assert ("UAPD" in screen.getvalue()) == ("objective" in screen.getvalue()) == shown


def test_step_hooks_run_once_a_step_also_in_solve():
    fit, seen = Fit(), []
    fit.opt.register_step_pre_hook(lambda opt, *_: seen.append(opt.stats.step))
    fit.opt.register_step_post_hook(lambda opt, *_: seen.append(opt.stats.step))
    fit.run(1).opt.solve(fit.loss, max_steps=2)
    assert seen == [0, 1, 1, 2, 2, 3]


def test_reading_the_optimizer_does_not_change_the_run():
    fit = Fit("ranges")
    for _ in range(10):
        opt = fit.run(1).opt
        opt.dual.zero_()
        assert opt.state[fit.model.weight]["v"].shape == (1, 6)
        assert "UAPD" in repr(opt)
    assert flat(fit.model).equal(flat(Fit("ranges").run(10).model))


def test_dual0_for_all_rows_or_by_name():
    for dual0 in ([2, 0, 0, 0, 0, 0], {"sum": 2}):
        assert Fit("ranges", dual0=dual0).opt.dual.tolist() == [2, 0, 0, 0, 0, 0]


@pytest.mark.parametrize(
    "options",
    [
        {"method": "fast"},
        {"mu": -1},
        {"M0": 0},
        {"M0": torch.ones(2)},
        {"gamma0": math.inf},
        {"delta": math.nan},
        {"A_norm": "1"},
        {"lr": -0.1},
        {"lr": 0.1, "M0": 1},
        {"stochastic": "yes"},
        {"method": "paper", "stochastic": True},
        {"line_search": "no"},
        {"method": "paper", "line_search": False},
        {"weight_decay": -1},
        {"step_scale": -1},
        {"decoupled_weight_decay": "yes"},
        {"process_group": True},
        {"dual0": [1, 2]},
        {"dual0": [math.nan]},
        {"dual0": {"other": 1}},
    ],
    ids=str,
)
def test_a_bad_option_is_named(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        Fit(**options)


@pytest.mark.parametrize(
    "limit",
    [{"tol": -1}, {"max_steps": 1.5}, {"max_steps": -1}, {"max_seconds": -1}, {"callback": 1}],
    ids=str,
)
def test_a_bad_limit_is_named(limit):
    with pytest.raises((ValueError, TypeError), match=next(iter(limit))):
        Fit().opt.solve(**limit)


@pytest.mark.parametrize("option", ["constraints", "A", "mu", "maximize", "line_search"])
def test_a_group_option_that_would_be_ignored_is_refused(option):
    x, y = (torch.zeros(2, requires_grad=True) for _ in range(2))
    opt = UAPD([{"params": [x], "name": "first", "weight_decay": 0}])
    with pytest.raises(ValueError, match=option):
        UAPD([{"params": [x], option: 1}])
    with pytest.raises(ValueError, match=option):
        opt.add_param_group({"params": [y], option: 1})
    assert len(opt.param_groups) == 1


def test_a_loss_that_overflows_downwards_is_not_blamed_on_the_tolerance():
    x = torch.ones(3, requires_grad=True)
    result = UAPD([x]).solve(lambda: -(x - 2).square().sum())
    assert not result.converged
    assert "check the loss's sign" in result.message


def test_a_number_in_place_of_a_matrix_names_the_usual_mistakes():
    x = zeros()
    with pytest.raises(ValueError, match="learning rate, drop it"):
        UAPD([x], 1e-3)
    with pytest.raises(ValueError, match=r"as a function, such as `lambda x: x\.sum\(\)`"):
        LinearConstraint(x.sum(), b=1)
