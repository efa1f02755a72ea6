"""`solve` and `step(closure)` under non-linear constraints, against closed forms and CVXPY."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers.combinations import pairwise

from benchmarks.nonlinear.problems import Portfolio
from torch_uapd import UAPD, LinearConstraint, NonlinearConstraint, prox
from torch_uapd.nonlinear.proposal import steps

TARGET = torch.tensor([3.0, 0.0, -4.0], dtype=torch.float64)  # Its nearest unit vector has λ = 4.


@pytest.fixture(params=["libraries", "multipliers alone"])
def either_way(request, monkeypatch):
    """Run a small problem also as if its Jacobian were too large."""
    if request.param != "libraries":
        monkeypatch.setattr(steps, "_MOST_PARAMETERS", 0)
    return request.param


def ball(start=0.0, **options):
    x = torch.full((3,), start, dtype=torch.float64, requires_grad=True)
    rows = NonlinearConstraint(lambda x: x @ x, **(options or {"ub": 1}))
    return x, rows, UAPD([x], constraints={"ball": rows}), lambda: (x - TARGET).square().sum()


def solved_in_units(bound, loss_unit, row_unit):
    x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    rows = NonlinearConstraint(lambda x: row_unit * x @ x, **{bound: row_unit})
    opt = UAPD([x], constraints=rows)
    return x, rows, opt, opt.solve(lambda: loss_unit * (x - TARGET).square().sum())


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("bound", ["b", "ub"])
def test_extreme_units_take_few_calls(bound, direction, either_way):
    """Rounding doubles the calls of about one run in twenty, so the median is tested."""
    units = [10.0 ** (direction * power) for power in range(4, 9)]
    calls = [solved_in_units(bound, unit, 1 / unit)[-1].closure_calls for unit in units]
    assert np.median(calls) < 200


@pytest.mark.parametrize(("loss_unit", "row_unit"), [(1, 1), (1e6, 1e-6), (1e-6, 1e6)])
@pytest.mark.parametrize("bound", ["b", "ub"])
def test_the_nearest_point_of_a_ball_in_any_units(bound, loss_unit, row_unit, either_way):
    x, rows, opt, result = solved_in_units(bound, loss_unit, row_unit)
    assert result.converged
    # The one case that rounding can make slow is left to the test of the median.
    if not (either_way == "multipliers alone" and bound == "ub" and loss_unit != 1):
        assert result.closure_calls < 200
    assert x.tolist() == pytest.approx([0.6, 0, -0.8], abs=1e-6)
    assert opt.dual.item() == pytest.approx(4 * loss_unit / row_unit, rel=1e-4)
    assert result.objective == opt.stats.loss == pytest.approx(16 * loss_unit)
    assert result.feasibility == rows().abs().item() <= 1e-6 * row_unit


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)
@pytest.mark.parametrize("assets", [50, 1000])
def test_a_portfolio_agrees_with_cvxpy(assets, dtype):
    problem = Portfolio(assets)
    (x, opt), model = problem.uapd(dtype), problem.model()
    best, (*caps, above, below) = model.solve(cp.CLARABEL), model.constraints
    assert opt.solve(lambda: problem.loss(x)).converged
    assert problem.error(x.detach().double().numpy(), best) <= (
        1e-6 if dtype == torch.float64 else 1e-4
    )
    np.testing.assert_allclose(opt.duals["rows"], [cap.dual_value[0] for cap in caps], rtol=3e-3)
    np.testing.assert_allclose(opt.duals["linear"], above.dual_value - below.dual_value, atol=1e-4)
    assert x.min() == 0


@pairwise(seed=range(2), penalty=[None, 0.3], term=["L1", "simplex"])
def test_rows_of_every_kind_together_agree_with_cvxpy(seed, penalty, term, either_way):
    draw, z = np.random.default_rng(seed), cp.Variable(6)
    goal, B, a = draw.normal(size=6) * 2, draw.normal(size=(2, 4, 6)), draw.normal(size=6)
    caps, rows = np.square(B.mean(2)).sum(1) + 0.1, cp.hstack([cp.sum_squares(C @ z) for C in B])
    objective, constraints = cp.sum_squares(z - goal), [a @ z <= a.mean() + 0.1]
    if penalty:
        objective += penalty * cp.sum(cp.pos(rows - caps))
    objective += 0.2 * cp.norm1(z) * (term == "L1")
    constraints += [z >= 0, cp.sum(z) == 1] * (term == "simplex") + [rows <= caps] * (not penalty)
    best = cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)

    x = torch.zeros(6, dtype=torch.float64, requires_grad=True)
    own = NonlinearConstraint(
        lambda x: (torch.tensor(B) @ x).square().sum(1), ub=caps, penalty=penalty
    )
    opt = UAPD(
        [x],
        constraints=[own, LinearConstraint(a, ub=a.mean() + 0.1)],
        prox=prox.L1(0.2) if term == "L1" else prox.Simplex(),
    )
    result = opt.solve(lambda: (x - torch.tensor(goal)).square().sum())
    assert result.converged
    assert result.objective == pytest.approx(best, rel=1e-5)
    assert opt.dual.shape == (3,)


def test_hock_and_schittkowskis_problem_71(either_way):
    x = torch.tensor([1.0, 5, 5, 1], dtype=torch.float64, requires_grad=True)
    rows = NonlinearConstraint(lambda x: torch.stack([x.prod(), x @ x]), lb=[25, 40], ub=[None, 40])
    opt = UAPD([x], constraints=rows, prox=prox.Box(1, 5))
    result = opt.solve(lambda: x[0] * x[3] * x[:3].sum() + x[2])
    assert result.converged
    assert result.objective == pytest.approx(17.0140173, rel=1e-6)


def test_a_loss_with_no_minimum_of_its_own(either_way):
    x = torch.tensor([0.3, 0.2, 0.1], dtype=torch.float64, requires_grad=True)
    opt = UAPD([x], constraints=NonlinearConstraint(lambda x: x @ x, 3))
    result = opt.solve(lambda: -x.prod() * 100)
    assert result.converged
    assert result.objective == pytest.approx(-100)


def test_a_loss_with_kinks(either_way):
    x, _, opt, _ = ball()
    result = opt.solve(lambda: (x - TARGET).abs().sum(), max_steps=500)
    assert result.converged
    assert result.objective == pytest.approx(7 - 2**0.5, rel=1e-5)


@pytest.mark.parametrize("calls_backward", [False, True])
@pytest.mark.parametrize("call", ["solve", "step"])
def test_enforce_within_a_closure(call, calls_backward):
    x, rows = torch.zeros(3, dtype=torch.float64, requires_grad=True), NonlinearConstraint(ub=1)
    opt = UAPD([x], constraints=rows)

    def closure():
        opt.zero_grad()
        loss = (x - TARGET).square().sum() + rows.enforce(x @ x)
        if calls_backward:
            loss.backward()
        return loss

    if call == "solve":
        assert opt.solve(closure).converged
    else:
        assert [opt.step(closure) for _ in range(80)][-1].item() == pytest.approx(16)
        assert not opt._run.state.phase.is_stochastic
    assert x.tolist() == pytest.approx([0.6, 0, -0.8], abs=1e-5)
    assert opt.dual.item() == pytest.approx(4, rel=1e-3)


def test_an_update_costs_the_solver_neither_its_factors_nor_its_history(monkeypatch):
    monkeypatch.setattr(steps, "_MOST_PARAMETERS", 0)
    x, rows = (
        torch.zeros(3, dtype=torch.float64, requires_grad=True),
        NonlinearConstraint(torch.norm, 1),
    )
    opt, seen = UAPD([x], A=[0, 1, 0], b=0.1, constraints=rows), []

    def note(_):
        s, p = opt._run.state, opt._run.problem
        pairs = 0 if s.history.moves is None else len(s.history.moves)
        seen.append((opt._run.lagrangian.state.updates.k, s.metric.T, p.v_step.projector, pairs))

    assert opt.solve(lambda: (x - TARGET).square().sum(), callback=note).converged
    updates = [(old, new) for old, new in itertools.pairwise(seen) if old[0] != new[0]]
    kept = [new[1] is old[1] and new[2] is old[2] and new[3] > 2 for old, new in updates]
    assert len(kept) >= 2
    assert all(kept)


def test_a_changed_bound_and_a_warm_start(either_way):
    x, rows, opt, loss = ball()
    opt.solve(loss)
    rows.ub = 4
    assert opt.solve(loss).converged
    assert (x.norm().item(), opt.dual.item()) == pytest.approx((2, 1.5), rel=1e-4)
    rows.ub = 100
    assert opt.solve(loss).converged
    assert (x.norm().item(), opt.dual.item()) == pytest.approx((5, 0), rel=1e-4)


def test_a_constraint_added_during_a_run_keeps_its_place_among_the_duals():
    *_, opt, loss = ball()
    opt.solve(loss)
    opt.register_constraint(LinearConstraint([0, 1, 0], 0.0), "plane")
    opt.register_constraint(NonlinearConstraint(lambda x: x[0].exp(), ub=1), "left")
    assert opt.solve(loss).converged
    assert list(opt.duals) == ["ball", "plane", "left"]
    assert opt.dual.tolist() == pytest.approx([3, 0, 6], abs=1e-3)


def test_rows_that_conflict_stall_by_name_and_do_not_spoil_the_next_solve(either_way):
    x, centres = (
        torch.zeros(2, requires_grad=True),
        torch.tensor([[0, 0], [3, 0], [1, 0]]),
    )
    rows = NonlinearConstraint(lambda x: (x - centres).square().sum(1), ub=[1, 1, 9])
    opt = UAPD([x], constraints={"discs": rows})
    result = opt.solve(lambda: x[1], max_steps=1000)
    assert result.status == "stalled"
    assert result.message.endswith("row 0 of 'discs', row 1 of 'discs'.")
    rows.ub = [4, 4, 9]
    assert opt.solve(lambda: x[1]).objective == pytest.approx(-(1.75**0.5), rel=1e-3)


def test_a_ray_of_the_augmented_lagrangian_is_no_proof():
    x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    opt = UAPD([x], constraints=NonlinearConstraint(lambda x: x[1].square(), ub=1))
    assert opt.solve(lambda: x[0], max_steps=1000).status == "stalled"


def test_going_far_away_does_not_buy_feasibility():
    x = torch.ones(2, dtype=torch.float64, requires_grad=True)
    rows = NonlinearConstraint(lambda x: (x[0] ** 2 - x[1] ** 2).repeat(2), [0, 1])
    result = UAPD([x], constraints=rows).solve(lambda: (x - 1e3).square().sum(), max_steps=70)
    assert not result.converged


def test_linear_rows_that_conflict_are_still_infeasible():
    *_, opt, loss = ball()
    opt.register_constraint(LinearConstraint([[1, 0, 0], [1, 0, 0]], [0, 1]))
    assert opt.solve(loss, max_steps=500).status == "infeasible"


def test_a_run_that_is_cut_short_leaves_the_best_point_that_meets_the_rows(monkeypatch):
    monkeypatch.setattr(steps, "_MOST_PARAMETERS", 0)
    (x, rows, opt, _), seen = ball(0.1), []
    result = opt.solve(lambda: (x - TARGET / 4).square().sum(), max_steps=10, callback=seen.append)
    assert seen[-1].feasibility > 1e-4
    assert result.feasibility == rows().item() == 0
    assert result.objective == min(stats.objective for stats in seen if not stats.feasibility)


@pytest.mark.parametrize(
    ("dtype", "centre", "start"),
    [(torch.float64, 1e3, 1e3), (torch.float64, 1e6, 0.0), (torch.float32, 1e3, 0.0)],
)
@pytest.mark.parametrize("has_libraries", [True, False])
def test_a_small_ball_far_from_the_origin(dtype, centre, start, has_libraries, monkeypatch):
    monkeypatch.setattr(steps, "_MOST_PARAMETERS", 400 * has_libraries)
    slope = torch.tensor(np.random.default_rng(0).normal(size=10), dtype=dtype)
    x = torch.full_like(slope, start, requires_grad=True)
    ball = NonlinearConstraint(lambda x: (x - centre).square().sum() - 1, ub=0)
    result = UAPD([x], constraints=ball).solve(lambda: slope @ (x - centre))
    assert result.converged
    error = 1e-3 if dtype is torch.float32 else 2e-5
    assert result.objective == pytest.approx(-slope.norm().item(), rel=error)


def test_a_warm_start_whose_multiplier_is_far_too_large(either_way):
    x, _, opt, loss = ball(1.0, b=1)
    assert opt.solve(loss).converged
    assert opt.solve(lambda: 1e-6 * loss(), max_steps=500).converged
    assert x.tolist() == pytest.approx([0.6, 0, -0.8], abs=1e-5)
