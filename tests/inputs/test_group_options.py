"""`step_scale`, decoupled weight decay, and what becomes of a learning rate."""

import pytest
import torch
from helpers.training import Fit, flat, parameters, pull

from torch_uapd import UAPD, prox


def test_step_scale_multiplies_the_step():
    def move(scale):
        (w,) = parameters(5, dtype=torch.float64)
        opt = pull(UAPD([w]), [w], 30)
        opt.param_groups[0]["step_scale"], v = scale, opt.state[w]["v"].clone()
        return pull(opt, [w], 1).state[w]["v"] - v

    torch.testing.assert_close(move(0.25), move(1) / 4)


@pytest.mark.parametrize("options", [{"step_scale": 0}, {"lr": 0.0}], ids=str)
@pytest.mark.parametrize("how", ["step", "closure", "solve"])
@pytest.mark.filterwarnings("error")
def test_a_group_that_is_held_stays_exactly(how, options):
    held, w = parameters(3, 3, dtype=torch.float64)
    groups = [{"params": [held], "prox": prox.L1(1.0), **options}, {"params": [w]}]
    opt, before = UAPD(groups, A=[1] * 6, b=2, weight_decay=0.1), held.detach().clone()

    def loss():
        return (held - w).square().sum()

    if how == "step":
        pull(opt, [held, w], 5)
    else:
        opt.step(loss) if how == "closure" else opt.solve(loss)
    assert held.equal(before)
    assert (held.sum() + w.sum()).item() == pytest.approx(2)


def test_a_warm_up_from_a_scale_of_zero():
    fit = Fit(step_scale=0.0)
    before = flat(fit.model)
    assert flat(fit.run(2).model).equal(before)
    with pytest.raises(ValueError, match="step_scale"):
        fit.opt.solve(fit.loss)
    for group in fit.opt.param_groups:
        group["step_scale"] = 1.0
    assert fit.opt.solve(fit.loss).converged


@pytest.mark.parametrize("term", [None, prox.NonNegative()], ids=repr)
def test_decoupled_decay_does_not_depend_on_the_scale_of_the_loss(term):
    def outcome(scale, decay):
        (w,) = parameters(50, dtype=torch.float64)
        opt = UAPD([w], prox=term, weight_decay=decay, decoupled_weight_decay=True)
        for _ in range(300):
            w.grad = scale * (w.detach() - 1 + torch.randn(50))
            opt.step()
        return w.detach()

    torch.testing.assert_close(outcome(1e-4, 0.3), outcome(1, 0.3))
    assert 0.6 < outcome(1, 0.3).mean() < 0.9 < outcome(1, 0.0).mean()


def test_a_search_refuses_decoupled_decay():
    fit = Fit(weight_decay=0.1, decoupled_weight_decay=True)
    for search in fit.opt.step, fit.opt.solve:
        with pytest.raises(ValueError, match="Decoupled"):
            search(fit.loss)


@pytest.mark.parametrize("name", ["OneCycleLR", "CyclicLR"])
def test_a_scheduler_of_momentum_gets_a_warning_and_has_no_effect(name):
    fit = Fit(line_search=False)
    arguments = (0.1, 20) if name == "OneCycleLR" else (0.01, 0.1)
    scheduler = getattr(torch.optim.lr_scheduler, name)(fit.opt, *arguments)
    with pytest.warns(UserWarning, match="no effect"):
        fit.run(1)
    scheduler.step()
    assert flat(fit.run(1).model).equal(flat(Fit(line_search=False).run(2).model))


def test_the_warning_about_a_new_rate_points_at_the_users_line():
    opt = UAPD(params := parameters(2))
    opt.param_groups[0]["lr"] = 0.5
    with pytest.warns(UserWarning, match="step_scale") as caught:
        pull(opt, params, 1)
    assert caught[0].filename == pull.__code__.co_filename
