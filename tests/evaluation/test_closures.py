"""The kinds of closure, and what makes all its calls within one step alike."""

import random
from functools import partial

import pytest
import torch
from helpers.training import Fit, backward_closure, data, flat, network, run
from torch import nn

from torch_uapd import UAPD

X, y = data(dtype=torch.float32)


def mse(model):
    return nn.functional.mse_loss(model(X), y)


def test_both_kinds_of_closure_take_the_same_steps():
    plain, other = Fit().run(10), Fit()
    run(other.opt, backward_closure(other.opt, other.loss), 10)
    assert flat(plain.model).equal(flat(other.model))


def test_step_returns_the_loss_at_the_new_parameters():
    fit = Fit("ranges")
    for _ in range(10):
        assert fit.opt.step(fit.loss) == fit.loss()


def test_a_closure_that_returns_a_python_number():
    fit = Fit()
    closure = backward_closure(fit.opt, fit.loss)
    assert fit.opt.solve(lambda: closure().item()).converged
    assert fit.error < 1e-5


def test_a_closure_without_zero_grad_survives_a_restart_and_a_reload():
    fit = Fit()

    def closure():
        (loss := fit.loss()).backward()
        return loss

    for between in (fit.opt.restart, lambda: fit.opt.load_state_dict(fit.opt.state_dict())):
        fit.opt.step(closure)
        between()
    assert fit.opt.solve(closure).converged


def test_gradients_zeroed_in_place():
    fit = Fit()

    def closure():
        fit.opt.zero_grad(set_to_none=False)
        return fit.loss()

    assert fit.opt.solve(closure).converged
    fit.opt.zero_grad(set_to_none=False)
    assert not fit.model.weight.grad.any()


@pytest.mark.parametrize(
    ("closure", "error", "message"),
    [
        (torch.tensor(1.0), TypeError, "must be a function"),
        (lambda: torch.ones(3, requires_grad=True), ValueError, r"scalar.*shape \(3,\)"),
        (lambda: torch.tensor(1j), ValueError, "real scalar"),
        (lambda: (1.0, 2.0), TypeError, "returned tuple"),
        (lambda: 1.0, RuntimeError, "no parameter a gradient"),
    ],
)
def test_a_wrong_closure_is_explained(closure, error, message):
    with pytest.raises(error, match=message):
        Fit().opt.step(closure)


def test_a_forgotten_return_is_explained():
    fit = Fit()
    with pytest.raises(TypeError, match="return loss"):
        fit.opt.step(lambda: fit.loss().backward())
    with pytest.warns(UserWarning, match="return loss") as caught:
        fit.opt.step(lambda: None)
    assert caught[0].filename == __file__


def test_a_batch_skipped_at_random_is_not_skipped_for_ever():
    fit = Fit().run(1)
    losses = [fit.opt.step(lambda: fit.loss() if torch.rand(()) < 0.5 else None) for _ in range(30)]
    assert 5 < losses.count(None) < 25
    assert fit.opt.stats.step == 31 - losses.count(None)


@pytest.mark.parametrize("method", ["adaptive", "paper"])
def test_dropout_draws_once_a_step(method):
    model, masks = network(nn.Dropout(0.5)), {}
    opt = UAPD(model.parameters(), method=method)
    model[1].register_forward_hook(
        lambda _, __, out: masks.setdefault(opt.stats.step, []).append(out == 0)
    )
    run(opt, lambda: mse(model), 8)
    assert all(mask.equal(step[0]) for step in masks.values() for mask in step)
    assert not any(masks[k][0].equal(masks[k + 1][0]) for k in range(7))


def test_dropout_inside_solve_draws_as_a_plain_loop_does():
    model = network(nn.Dropout(0.2))
    start = torch.get_rng_state()
    result = UAPD(model.parameters()).solve(lambda: mse(model), max_steps=40)
    assert "dropout" in result.message
    end = torch.get_rng_state()
    torch.set_rng_state(start)
    for _ in range(40):
        mse(model)
    assert torch.get_rng_state().equal(end)


def test_randomness_that_cannot_be_replayed_gets_a_warning():
    fit, rng = Fit(), random.Random(0)
    with pytest.warns(UserWarning, match="different losses"):
        run(fit.opt, lambda: fit.loss() * rng.uniform(0.5, 1.5), 10)


def test_batch_norm_advances_once_a_step():
    model = network(norm := nn.BatchNorm1d(8), nn.Tanh())
    opt = UAPD(model.parameters())
    for step in range(1, 9):
        before = norm.running_var.clone()
        opt.step(lambda: mse(model))
        assert norm.num_batches_tracked == step
    torch.testing.assert_close(norm.running_var, before.lerp(model[0](X).var(0), 0.1))


def test_batch_norm_inside_solve():
    model = network(norm := nn.BatchNorm1d(8))
    result = UAPD(model.parameters()).solve(lambda: mse(model), max_steps=300)
    assert result.converged
    assert norm.num_batches_tracked == result.steps


def test_batch_norm_that_starts_in_evaluation_mode():
    model = network(norm := nn.BatchNorm1d(8)).eval()
    opt = UAPD(model.parameters())
    run(opt, lambda: mse(model), 2)
    run(opt, lambda: mse(model.train()), 3)
    assert norm.num_batches_tracked == 3


def test_batch_norm_in_a_module_that_joins_later():
    first, late = network(), network(norm := nn.BatchNorm1d(8))
    opt = UAPD([*first.parameters(), *late.parameters()])
    run(opt, lambda: mse(first), 3)
    opt.restart()
    run(opt, lambda: mse(first) + mse(late), 3)
    assert norm.num_batches_tracked == 3


def test_a_buffer_of_ones_own_advances_once_a_step():
    class Counter(nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("count", torch.zeros(()))

        def forward(self, x):
            self.count = self.count + 1
            return x

    model = network(counter := Counter())
    run(UAPD(model.parameters()), lambda: mse(model), 4)
    assert counter.count == 4


@pytest.mark.parametrize("compiled", ["model", "function"])
def test_a_compiled_model_with_dropout_and_batch_norm(compiled):
    def train(compile):
        torch.manual_seed(0)
        model = network(nn.BatchNorm1d(8), nn.Dropout(0.2))
        opt = UAPD(model.parameters())
        if compiled == "model":
            closure = partial(mse, compile(model))
        else:  # Compiled code hides its modules, so the first step has to show them.
            closure = partial(compile(mse), model)
            with torch.compiler.set_stance("force_eager"):
                opt.step(closure)
        run(opt, closure, 2)
        opt.restart()
        run(opt, closure, 2)
        return model.state_dict()

    fast = train(partial(torch.compile, backend="eager", fullgraph=True))
    torch.testing.assert_close(fast, train(lambda same: same), atol=1e-3, rtol=1e-3)
