"""Non-linear constraints in a training loop."""

import copy
import io
import pickle
from unittest import mock

import pytest
import torch
from helpers.training import identical
from torch import nn

from torch_uapd import UAPD, LinearConstraint, NonlinearConstraint, TensorBoardLogger, prox

TARGET = torch.tensor([3.0, 0.0, -4.0])  # Its nearest unit vector has λ = 4.


def squared_norm(x):
    return x @ x


class Fit(nn.Module):
    """The mean of noisy points, within the unit ball."""

    def __init__(self, call="step", has_fun=False, units=(1, 1), **options):
        super().__init__()
        self.x, self.call, self.units = nn.Parameter(torch.full((3,), 0.1)), call, units
        self.rows = NonlinearConstraint(squared_norm if has_fun else None, ub=units[1])
        self.opt, self.has_fun = UAPD([self.x], constraints=self, **options), has_fun

    def loss(self, point):
        loss = self.units[0] * (self.x - point).square().sum()
        return loss if self.has_fun else loss + self.rows.enforce(self.units[1] * self.x @ self.x)

    def train_for(self, steps, noise=0.3):
        for _ in range(steps):
            draws = torch.Generator().manual_seed(self.opt.stats.step)
            point = TARGET + noise * torch.randn(3, generator=draws)
            if self.call == "closure":
                self.opt.step(lambda point=point: self.loss(point))
            else:
                self.opt.zero_grad()
                self.loss(point).backward()
                self.opt.step()
        return self

    def snapshot(self):
        return self.x.detach(), self.opt.dual, vars(self.opt.stats)


@pytest.mark.parametrize("has_fun", [False, True])
@pytest.mark.parametrize("call", ["step", "closure"])
def test_noisy_batches_reach_the_answer_and_its_multiplier(call, has_fun):
    fit = Fit(call, has_fun).train_for(400)
    assert fit.x.tolist() == pytest.approx([0.6, 0, -0.8], abs=0.1)
    assert fit.opt.dual.item() == pytest.approx(4, rel=0.1)
    assert fit.opt.stats.feasibility < 0.02
    assert fit.opt.solve(lambda: fit.loss(TARGET)).converged  # The batches come to an end.
    assert fit.x.tolist() == pytest.approx([0.6, 0, -0.8], abs=1e-3)


@pytest.mark.parametrize("units", [(1024, 1), (1 / 1024, 1024), (1, 1 / 1024)], ids=str)
def test_units_change_nothing(units):
    plain, scaled = Fit().train_for(60), Fit(units=units).train_for(60)
    torch.testing.assert_close(scaled.x, plain.x)
    torch.testing.assert_close(scaled.opt.dual, plain.opt.dual * units[0] / units[1])


def test_linear_rows_and_prox_terms_stay_exact():
    fit = Fit(A=[1, 1, 1], b=0.5, prox=prox.Box(-0.4, 1))
    for _ in range(30):
        fit.train_for(5)
        assert fit.x.sum().item() == pytest.approx(0.5, abs=1e-5)
        assert fit.x.min() >= -0.4
    assert fit.x.norm().item() == pytest.approx(1, abs=0.05)


def test_a_soft_row_pays_its_penalty():
    fit = Fit()
    fit.rows.penalty = 1.0
    assert fit.train_for(400).x.norm().item() == pytest.approx(2.5, rel=0.03)
    assert (fit.opt.dual.item(), fit.opt.stats.feasibility) == pytest.approx((1, 0), abs=0.01)


def test_a_changed_bound_is_followed():
    fit = Fit().train_for(100)
    fit.rows.ub = 4.0
    assert fit.train_for(400).x.norm().item() == pytest.approx(2, rel=0.03)


@pytest.mark.parametrize("first", [100.0, 16.0], ids=["had slack", "was active"])
def test_a_bound_that_is_tightened_late_is_followed_as_in_a_new_run(first):
    fit = Fit()
    fit.rows.ub = first
    fit.train_for(1000)
    fit.rows.ub = 1.0
    new = Fit()
    new.x.data.copy_(fit.x)
    excesses = [each.train_for(150).x.norm().item() - 1 for each in (fit, new)]
    assert excesses[0] < excesses[1] + 0.05


def test_a_row_that_cannot_be_met_warns_once_and_training_recovers():
    fit = Fit(has_fun=True)
    fit.rows.ub = -1.0
    with pytest.warns(UserWarning, match="does not meet the constraint 'rows'") as caught:
        duals = [fit.train_for(steps).opt.dual.item() for steps in (900, 600)]
    assert [warning.filename for warning in caught] == [__file__]
    assert duals[1] < 1.5 * duals[0] < 1e9
    assert fit.opt.stats.feasibility == pytest.approx(1, abs=0.05)
    fit.rows.ub = 1.0
    assert fit.train_for(1000).x.tolist() == pytest.approx([0.6, 0, -0.8], abs=0.1)
    assert fit.opt.dual.item() == pytest.approx(4, rel=0.2)


def test_one_outlier_leaves_the_multiplier_where_it_was():
    fit = Fit().train_for(300)
    fit.opt.zero_grad()
    fit.rows.enforce(1e6 * fit.x @ fit.x).backward()
    fit.opt.step()
    assert fit.opt.stats.feasibility > 1e3  # The report hides nothing.
    assert fit.train_for(100).opt.dual.item() == pytest.approx(4, rel=0.2)
    assert fit.x.tolist() == pytest.approx([0.6, 0, -0.8], abs=0.1)


DISCARDS = {
    "opt.zero_grad": lambda fit: fit.opt.zero_grad(),
    "model.zero_grad": lambda fit: fit.zero_grad(),
    "in place": lambda fit: fit.zero_grad(set_to_none=False),
}


@pytest.mark.parametrize("how", DISCARDS)
def test_a_discarded_batch_does_not_count(how):
    fit = Fit().train_for(30)
    fit.rows.enforce(2 * fit.x @ fit.x).backward()
    loss = fit.loss(TARGET)
    DISCARDS[how](fit)
    loss.backward()
    fit.opt.step()
    assert identical(fit.snapshot(), Fit().train_for(30).train_for(1, noise=0).snapshot())


def test_two_terms_in_one_backward_pass_both_count():
    fit = Fit()
    (fit.rows.enforce(fit.x.sum() + 2) + fit.rows.enforce(fit.x.sum() + 4)).backward()
    fit.opt.step()
    assert fit.opt.stats.feasibility == pytest.approx(2.3)


def test_all_constraints_share_the_norms_of_a_step(monkeypatch):
    xs = [torch.ones(2, requires_grad=True) for _ in range(30)]
    opt = UAPD(xs, constraints=[NonlinearConstraint(squared_norm, ub=1, params=x) for x in xs])
    norm = mock.Mock(wraps=torch.linalg.vector_norm)
    monkeypatch.setattr(torch.linalg, "vector_norm", norm)
    for _ in range(3):
        opt.step()
    assert len(xs) <= norm.call_count <= 20 * len(xs)


def train_outputs(values_of, seed):
    torch.manual_seed(seed)
    model = nn.Linear(8, 20)
    positive = NonlinearConstraint(lb=0)
    opt = UAPD(model.parameters(), constraints={"positive": positive})
    for X in torch.randn(30, 32, 8):
        opt.zero_grad()
        (model(X).square().mean() + positive.enforce(values_of(model(X)))).backward()
        opt.step()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("values_of", [lambda out: out, lambda out: out.sum(1)])
def test_a_row_for_each_sample_gets_a_warning(values_of, seed):
    with pytest.warns(UserWarning, match="'positive' seem to have one row for each sample"):
        train_outputs(values_of, seed)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("values_of", [lambda out: out.mean(0), lambda out: out.softmax(1).mean(0)])
def test_a_row_for_each_output_gets_none(values_of, seed):
    train_outputs(values_of, seed)


def test_the_aim_stays_among_values_that_can_occur():
    """The noise of this mean square is far above its bound, and so would the margin be."""
    torch.manual_seed(0)
    w = torch.ones(3, requires_grad=True)
    small = NonlinearConstraint(ub=1e-4)
    opt = UAPD([w], constraints=small)
    for X in torch.randn(200, 4, 3):
        opt.zero_grad()
        ((w - 1).square().sum() + small.enforce((X @ w).square().mean())).backward()
        opt.step()
        assert opt._run.lagrangian.state.rows["constraint0"].averages.upper > 0


def test_accumulation_a_scaler_and_evaluation_change_nothing():
    plain, other, scaler = Fit(), Fit(), torch.amp.GradScaler("cpu")
    for _ in range(30):
        plain.train_for(1, noise=0)
        other.opt.zero_grad()
        for shift in -0.5, 0.5:
            scaler.scale(other.loss(TARGET + shift) / 2).backward()
        with torch.no_grad():
            assert other.rows.enforce(torch.ones(7)) == 0
        scaler.step(other.opt)
        scaler.update()
    torch.testing.assert_close(other.snapshot()[:2], plain.snapshot()[:2], rtol=1e-3, atol=1e-4)


def test_a_compiled_loss_takes_the_same_steps_and_is_compiled_once():
    fit, graphs = Fit(), []
    fit.loss = torch.compile(fit.loss, backend=lambda graph, _: graphs.append(graph) or graph)
    fit.train_for(2)
    graphs.clear()
    assert identical(fit.train_for(18).snapshot(), Fit().train_for(20).snapshot())
    assert not graphs


def test_the_term_is_zero_and_a_batch_may_skip_it():
    fit = Fit().train_for(50)
    assert fit.rows.enforce(fit.x @ fit.x) == 0
    before = fit.train_for(1).opt.dual
    fit.x.grad = torch.ones(3)
    fit.opt.step()
    assert fit.opt.dual.equal(before)


@pytest.mark.parametrize("how", ["frozen", "held"])
def test_a_function_of_tensors_that_cannot_move_waits_for_them(how):
    x, other = (torch.ones(3, requires_grad=True) for _ in range(2))
    rows = NonlinearConstraint(squared_norm, ub=1, params=x)
    opt = UAPD([{"params": [x]}, {"params": [other]}], constraints=rows)
    x.requires_grad_(how == "held")
    opt.param_groups[0]["step_scale"] = float(how == "frozen")
    other.grad = torch.ones(3)
    opt.step()
    assert (x.tolist(), opt.stats.feasibility) == ([1, 1, 1], 2)
    assert other.max() < 1


def test_a_function_leaves_the_users_gradients_as_they_were():
    fit = Fit(has_fun=True).train_for(50)
    fit.x.grad = gradient = torch.ones(3)
    fit.opt.step()
    assert fit.x.grad is gradient
    assert gradient.tolist() == [1, 1, 1]


@pytest.mark.parametrize("has_fun", [False, True])
@pytest.mark.parametrize("dual0", [4, [0, 4.0], {"rows": [4]}], ids=str)
def test_first_multipliers(dual0, has_fun):
    fit = Fit(has_fun=has_fun, A=[0, 1, 0], b=0, dual0=dual0)
    assert fit.opt.duals["rows"].tolist() == [4]
    assert fit.train_for(1).opt.duals["rows"].tolist() == [4]


@pytest.mark.parametrize(("call", "noise"), [("step", 0.3), ("closure", 0.3), ("closure", 0)])
def test_resuming_at_any_step_is_bit_identical(call, noise):
    whole, broken = Fit(call), Fit(call)
    for _ in range(20):
        torch.save((broken.state_dict(), broken.opt.state_dict()), file := io.BytesIO())
        model, opt = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
        (broken := Fit(call)).load_state_dict(model)
        broken.opt.load_state_dict(opt)
        assert identical(
            broken.train_for(1, noise).snapshot(), whole.train_for(1, noise).snapshot()
        )
    twins = copy.deepcopy(whole), pickle.loads(pickle.dumps(whole))
    expected = whole.train_for(3, noise).snapshot()
    assert all(identical(twin.train_for(3, noise).snapshot(), expected) for twin in twins)


def test_a_checkpoint_for_other_constraints_is_refused():
    saved, other = Fit().train_for(3).opt.state_dict(), Fit(units=(1, 2))
    with pytest.raises(ValueError, match="bounds of 'rows' differ"):
        other.opt.load_state_dict(saved)
    with pytest.raises(ValueError, match="non-linear constraints"):
        UAPD([other.x]).load_state_dict(saved)


def test_tensorboard_gets_each_constraints_violation_and_multiplier():
    class Writer(dict):
        def add_scalar(self, tag, value, _):
            self[tag] = value

    fit, log = Fit(), Writer()
    fit.opt.register_constraint(soft := LinearConstraint([0, 1, 0], 2, penalty=0.1), "soft")
    with TensorBoardLogger(fit.opt, log):
        fit.train_for(40)
    assert log["uapd/violation/rows"] == log["uapd/feasibility"]
    assert log["uapd/violation/soft"] == soft().abs().item() > 0
    assert [
        log[f"uapd/multiplier/{name}"] for name in ("rows", "soft")
    ] == fit.opt.dual.abs().tolist()


def test_a_start_on_the_bound_finds_the_multiplier():
    """The first steps hardly change the values, so the first penalty is far too high."""
    torch.manual_seed(0)
    x, rows = torch.tensor([0.0, 0.6, -0.8], requires_grad=True), NonlinearConstraint(ub=1)
    opt = UAPD([x], constraints=rows)
    for _ in range(600):
        opt.zero_grad()
        ((x - TARGET - 0.2 * torch.randn(3)).square().sum() + rows.enforce(x @ x)).backward()
        opt.step()
    assert opt.dual.item() == pytest.approx(4, rel=0.1)


def test_a_row_that_was_idle_beside_active_ones_is_soon_met_again():
    """Its slack is hidden in the noise, so its penalty would fall for as long as that lasts."""
    torch.manual_seed(0)
    x = torch.full((2, 3), 0.1, requires_grad=True)
    rows = NonlinearConstraint(ub=1)
    opt = UAPD([x], constraints=rows)
    for step in range(1500):
        radii = torch.tensor([[0.84 if 100 < step < 1400 else 3], [3]])
        points = radii * TARGET / 5 + 0.3 * torch.randn(2, 3)
        values = x.square().sum(1) + 0.2 * torch.randn(2)
        opt.zero_grad()
        ((x - points).square().sum() + rows.enforce(values)).backward()
        opt.step()
    assert x[0].norm().item() < 1.3
