"""Failure is safe, wrong gradients are named, and right ones are left in peace."""

import contextlib
import gc
import itertools
import math
import sys

import pytest
import torch
from helpers.training import Fit, backward_closure, data, flat, identical, network, run
from torch import nn
from torch.utils._pytree import tree_leaves

import torch_uapd
from torch_uapd import UAPD, prox

X, y = data(dtype=torch.float32)
CAUSES = "clipping, gradient accumulation, a gradient scaler"


def failing(closure, call, error):
    count = itertools.count()

    def wrapped():
        loss = closure()
        if next(count) == call:
            raise error
        return loss

    return wrapped


@pytest.mark.parametrize(
    "options", [{}, {"kind": "ranges"}, {"kind": "ball"}, {"method": "paper"}, {"batches": True}]
)
def test_an_exception_at_any_closure_call_changes_nothing(options):
    fit = Fit(**options)
    for _ in range(8):
        before = fit.snapshot()
        for call, error in enumerate(itertools.cycle([KeyboardInterrupt, OSError])):
            with contextlib.suppress(error):
                fit.opt.step(failing(fit.loss, call, error))
                break
            assert identical(fit.snapshot(), before)
    assert identical(fit.snapshot(), Fit(**options).run(8).snapshot())


@contextlib.contextmanager
def interrupt_at(line):
    """Raise KeyboardInterrupt at the `line`-th line that the package runs."""
    count, previous = itertools.count(), sys.gettrace()

    def trace(frame, event, _):
        if event == "line" and next(count) == line:
            raise KeyboardInterrupt
        return trace if frame.f_code.co_filename.startswith(torch_uapd.__path__[0]) else None

    sys.settrace(trace)
    try:
        with torch.enable_grad():
            yield
    finally:
        sys.settrace(previous)


@pytest.mark.parametrize(("kind", "stride"), [("equalities", 1), ("ranges", 17)])
def test_ctrl_c_at_any_line_leaves_a_whole_step_or_none(kind, stride):
    fit = Fit(kind).run(2)
    before = flat(fit.model)
    for line in itertools.count(0, stride):
        with contextlib.suppress(KeyboardInterrupt), interrupt_at(line):
            fit.opt.step(fit.loss)
        if fit.opt.stats.step == 3:
            break
        assert flat(fit.model).equal(before)
    assert line > 100
    assert identical(fit.run(3).snapshot(), Fit(kind).run(6).snapshot())


def test_ctrl_c_in_solve_lets_it_go_on():
    for call in range(0, 30, 3):
        fit = Fit()
        with contextlib.suppress(KeyboardInterrupt):
            fit.opt.solve(failing(fit.loss, call, KeyboardInterrupt))
        assert fit.opt.solve(fit.loss).converged
        assert fit.error < 1e-5


@pytest.mark.parametrize("call", [0, 2])
def test_a_failed_step_restores_buffers_and_random_state(call):
    model = network(nn.BatchNorm1d(8), nn.Dropout())
    model.register_buffer("broadcast", torch.zeros(1).expand(3))
    before = [b.clone() for b in model.buffers()], torch.get_rng_state()
    with pytest.raises(OSError, match="disk"):
        UAPD(model.parameters()).step(failing(lambda: model(X).std(), call, OSError("disk")))
    assert identical((list(model.buffers()), torch.get_rng_state()), before)
    assert not nn.modules.module._global_forward_pre_hooks


@pytest.mark.parametrize("method", ["adaptive", "paper"])
def test_nan_trials_are_rejected_so_a_logarithm_works(method):
    w, counts = torch.full((3,), 1 / 3, requires_grad=True), torch.tensor([1.0, 9.0, 90.0])
    opt = UAPD([w], [1, 1, 1], 1, method=method, M0=1e-3)
    assert all(map(math.isfinite, run(opt, lambda: -counts @ w.log() / 100, 200)))
    tolerance = 1e-3 if method == "adaptive" else 0.1
    torch.testing.assert_close(w.detach(), counts / 100, atol=tolerance, rtol=0)


def test_a_trial_with_a_nan_gradient_is_rejected():
    w = torch.ones(1, dtype=torch.float64, requires_grad=True)
    opt = UAPD([w], M0=1e-3)
    run(opt, lambda: (w - torch.where(w > 0, w.sqrt(), 0)).sum(), 50)
    assert w.item() == pytest.approx(0.25)


def test_nan_at_the_start_is_explained():
    fit = Fit()
    with pytest.raises(FloatingPointError, match="NaN or infinite at the current"):
        fit.opt.step(lambda: fit.loss() * math.nan)
    assert fit.opt.solve(fit.loss).converged


@pytest.mark.parametrize("batches", [False, True])
def test_a_nan_batch_takes_few_trials_and_changes_nothing(batches):
    fit, calls = Fit(batches=batches).run(5), []
    before = fit.snapshot()
    with pytest.raises((RuntimeError, FloatingPointError), match="NaN"):
        fit.opt.step(lambda: calls.append(1) or fit.loss() * math.nan)
    assert len(calls) <= 250
    assert identical(fit.snapshot(), before)


@pytest.mark.parametrize("batches", [False, True])
@pytest.mark.parametrize("method", ["adaptive", "paper"])
def test_gradient_clipping_is_named(method, batches):
    fit = Fit(method=method, batches=batches)

    def closure():
        loss = backward_closure(fit.opt, fit.loss)()
        nn.utils.clip_grad_norm_(fit.model.parameters(), 0.1)
        return loss

    with pytest.raises(RuntimeError, match=CAUSES):
        run(fit.opt, closure, 20)


def test_gradient_accumulation_is_named():
    fit = Fit().run(2)
    fit.loss().backward()

    def closure():
        (loss := fit.loss()).backward()
        return loss

    with pytest.raises(RuntimeError, match=r"zero_grad\(\)\. To keep gradient accumulation"):
        fit.opt.step(closure)


def test_accumulation_inside_the_closure_works():
    fit = Fit()

    def closure():
        fit.opt.zero_grad()
        parts = zip(fit.X.chunk(4), fit.y.chunk(4), strict=True)
        losses = [(fit.model(X) - y).square().mean() / 4 for X, y in parts]
        for loss in losses:
            loss.backward()
        return sum(losses)

    assert fit.opt.solve(closure).converged


def test_a_stale_gradient_is_no_false_alarm():
    for wrap in (backward_closure, lambda _, loss: loss):
        fit = Fit()
        fit.model.weight.sum().backward()
        run(fit.opt, wrap(fit.opt, fit.loss), 3)
        assert flat(fit.model).equal(flat(Fit().run(3).model))


def test_a_gradient_scaler_is_named():
    fit, scaler = Fit(dtype=torch.float32), torch.amp.GradScaler("cpu")

    def closure():
        fit.opt.zero_grad()
        scaler.scale(loss := fit.loss()).backward()
        return loss

    closure()
    with pytest.raises(RuntimeError, match=CAUSES):
        scaler.step(fit.opt, closure)


def test_autocast_around_step_is_named():
    fit = Fit(dtype=torch.float32)
    with torch.autocast("cpu"), pytest.raises(RuntimeError, match="autocast inside the closure"):
        fit.run(1)


@pytest.mark.parametrize("batches", [False, True])
@pytest.mark.parametrize("autocast", [False, True])
def test_no_false_alarm_on_a_relu_network(autocast, batches):
    torch.manual_seed(0)
    model = network(nn.ReLU())
    opt, losses = UAPD(model.parameters()), []
    for step in range(150):
        rows = slice(step % 4, None, 4) if batches else slice(None)

        def closure(rows=rows):
            with torch.autocast("cpu", enabled=autocast):
                return nn.functional.mse_loss(model(X[rows]), y[rows])

        losses.append(opt.step(closure))
    assert losses[-1] < 0.05


def soak(term, steps):
    """Step on past convergence in float32, and check the answer, the state and the memory."""

    def tensors():
        return sum(type(item) is torch.Tensor for item in gc.get_objects())

    w = torch.zeros(6, 1, requires_grad=True)
    opt = UAPD([w], torch.ones(6), 1, prox=term)

    def closure():
        return (X @ w - y).square().mean()

    assert opt.solve(closure).converged
    gc.collect()
    answer, before = w.detach().clone(), tensors()
    for _ in range(steps):
        opt.step(closure)
        assert (w.detach() - answer).abs().max() < 1e-3
    assert tensors() < before + 30
    assert all(map(math.isfinite, vars(opt.stats).values()))
    assert all(t.isfinite().all() for t in tree_leaves(opt.state_dict()) if torch.is_tensor(t))
    return opt.stats, float((w.detach() - answer).abs().max())


@pytest.mark.parametrize("term", [None, prox.L1(0.05)])
def test_steps_past_convergence_leave_the_answer_intact(term):
    soak(term, 600)
