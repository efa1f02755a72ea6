"""`loss.backward(); opt.step()`: the step that needs no closure."""

import copy
import io
import math

import pytest
import torch
from helpers.own_terms import OwnBall
from helpers.training import Fit, backward_closure, data, flat, identical, least_squares
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

from torch_uapd import UAPD, LinearConstraint, prox
from torch_uapd.constraints.factors import sparse
from torch_uapd.projection import barrier, on_host

each_kind = pytest.mark.parametrize(
    ("kind", "dtype"),
    [("equalities", torch.float32), ("ranges", torch.float64), ("ball", torch.float32)],
    ids=str,
)


def train(fit, steps, between=lambda: None):
    for _ in range(steps):
        fit.opt.zero_grad()
        fit.loss().backward()
        between()
        assert fit.opt.step() is None
    return fit


def solved(kind, dtype=torch.float64):
    fit = Fit(kind, dtype)
    assert fit.opt.solve(fit.loss).converged
    return fit


@each_kind
def test_a_full_batch_comes_near_its_answer_and_multipliers(kind, dtype):
    fit, answer = train(Fit(kind, dtype), 500), solved(kind, dtype)
    assert (flat(fit.model) - flat(answer.model)).abs().max() <= 1e-3
    assert fit.opt.duals["sum"].item() == pytest.approx(answer.opt.duals["sum"].item(), abs=0.01)


@pytest.mark.parametrize("kind", ["equalities", "ranges"])
def test_the_rows_hold_after_every_batch(kind):
    fit = Fit(kind, torch.float32, batches=True)
    for _ in range(150):
        assert train(fit, 1).opt.stats.feasibility <= 2e-6


@pytest.mark.parametrize(
    "term",
    [
        prox.NonNegative(),
        prox.L1(0.2),
        prox.Simplex(),
        prox.Simplex(geometry="entropy"),
        prox.GroupL1(0.2),
        prox.NuclearNorm(0.2),
        prox.L1Ball(1.0),
    ],
    ids=repr,
)
def test_every_prox_gives_what_solve_does(term):
    X, y = data()
    plain, answer = (torch.zeros(1, 6, dtype=X.dtype, requires_grad=True) for _ in range(2))
    best = UAPD([answer], prox=term).solve(lambda: (X @ answer.T - y).square().mean()).objective
    opt = UAPD([plain], prox=term)
    for _ in range(300):
        opt.zero_grad()
        (X @ plain.T - y).square().mean().backward()
        opt.step()
        assert (term._euclidean().prox(plain, 0.0) - plain).abs().max() <= 1e-12
    reached = (X @ plain.T - y).square().mean() + term.value(plain)
    assert reached.item() == pytest.approx(best, rel=2e-3)


def test_the_stats_describe_the_step():
    stats = train(Fit(batches=True), 88).opt.stats
    assert (stats.step, stats.trials, stats.closure_calls) == (88, 1, 0)
    assert stats.beta == pytest.approx(12 / 100)
    assert 0 < stats.M < math.inf
    assert all(map(math.isnan, (stats.loss, stats.objective, stats.stationarity)))


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_scale_of_the_loss_changes_nothing(scale):
    fit = Fit(batches=True)
    train(fit, 60, lambda: [p.grad.mul_(scale) for p in fit.model.parameters()])
    torch.testing.assert_close(flat(fit.model), flat(train(Fit(batches=True), 60).model))


def test_rare_large_gradients_do_not_feed_the_step_size():
    """Products of embeddings, on batches of 4: each overshoot makes the next gradient larger."""
    torch.manual_seed(0)
    table, weights = 0.3 * torch.randn(600, 8), torch.full((8,), 0.125)
    truth, popularity = torch.randn(600, 4), 1 / torch.arange(10.0, 610)
    opt = UAPD([table.requires_grad_(), weights.requires_grad_()])
    for _ in range(300):
        pairs = torch.multinomial(popularity, 8, True).view(4, 2)
        opt.zero_grad()
        (table[pairs].prod(1) @ weights - truth[pairs].prod(1).sum(1)).square().mean().backward()
        opt.step()
    assert table.abs().max() < 10


def test_the_gradients_are_left_as_they_were():
    w = torch.ones(3, requires_grad=True)
    w.grad = grad = torch.tensor([1.0, 2, 3])
    UAPD([w], [1, 1, 1], 1, weight_decay=0.1).step()
    assert (w.grad is grad, grad._version, grad.tolist()) == (True, 0, [1, 2, 3])


@pytest.mark.parametrize("steps", [0, 5])
@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_gradient_that_is_not_finite_raises_and_changes_nothing(bad, steps):
    fit = train(Fit(), steps)
    before = fit.snapshot()
    with pytest.raises(FloatingPointError, match="NaN"):
        train(fit, 1, lambda: fit.model.bias.grad.fill_(bad))
    assert identical(fit.snapshot(), before)


def test_without_gradients_the_step_is_skipped():
    fit = Fit()
    before = fit.snapshot()
    fit.opt.step()
    assert identical(fit.snapshot(), before)


def test_a_zero_gradient_at_a_zero_start():
    w = torch.zeros(2, requires_grad=True)
    opt = UAPD([w])
    for step in range(300):
        opt.zero_grad()
        ((w - 50).square().sum() * (step > 2)).backward()
        opt.step()
    assert w.tolist() == pytest.approx([50, 50], rel=1e-3)


def test_edits_freezing_and_a_new_right_side_during_a_run():
    fit = train(Fit(), 100)
    fit.model.weight.data.fill_(7)
    assert train(fit, 1).opt.stats.feasibility <= 1e-12
    assert fit.model.weight.std() < 0.5
    for total in torch.linspace(3, 1, 100):
        fit.constraints["sum"].b = total
        assert train(fit, 1).model.weight.sum().item() == pytest.approx(total.item())
    bias = fit.model.bias.requires_grad_(False).clone()
    assert train(fit, 20).model.bias.equal(bias)
    fit.model.bias.requires_grad_()
    assert train(fit, 400).error <= 1e-3


@pytest.mark.parametrize("kind", ["equalities", "ranges", "ball"])
def test_the_three_kinds_of_call_mix(kind):
    fit = train(Fit(kind, batches=True), 40).run(5)
    train(fit, 40).batches = False
    assert fit.opt.solve(fit.loss).converged
    assert (flat(train(fit, 3).model) - flat(solved(kind).model)).abs().max() <= 5e-3


@each_kind
def test_resuming_at_any_step_is_bit_identical(kind, dtype):
    whole, broken = (Fit(kind, dtype, batches=True) for _ in range(2))
    for _ in range(45):
        torch.save((broken.model.state_dict(), broken.opt.state_dict()), file := io.BytesIO())
        model, opt = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
        broken = Fit(kind, dtype, batches=True, seed=1)
        broken.model.load_state_dict(model)
        broken.opt.load_state_dict(opt)
        assert flat(train(broken, 1).model).equal(flat(train(whole, 1).model))
    assert identical(train(copy.deepcopy(whole), 3).snapshot(), train(whole, 3).snapshot())


def test_a_gradient_scaler_autocast_and_clipping():
    fit, scaler = Fit(dtype=torch.float32), torch.amp.GradScaler("cpu", init_scale=1e38)
    for _ in range(400):
        fit.opt.zero_grad()
        with torch.autocast("cpu"):
            scaler.scale(fit.loss() * 10).backward()
            scaler.unscale_(fit.opt)
            nn.utils.clip_grad_norm_(fit.model.parameters(), 20)
            scaler.step(fit.opt)
        scaler.update()
    assert 300 < fit.opt.stats.step < 400  # It skipped the steps that overflowed.
    assert fit.opt.stats.feasibility <= 1e-6
    assert fit.error <= 0.02


def test_half_precision_parameters():
    X, y = data(dtype=torch.float32)
    model = nn.Linear(6, 1, dtype=torch.bfloat16)
    opt = UAPD(model.parameters(), constraints=LinearConstraint([1] * 6, 1, params=[model.weight]))
    for _ in range(400):
        opt.zero_grad()
        (model(X.bfloat16()).float() - y).square().mean().backward()
        opt.step()
    assert (flat(model) - least_squares(X, y)).abs().max() <= 0.02


@pytest.mark.parametrize("wrap", [backward_closure, lambda _, loss: loss])
def test_without_a_line_search_a_closure_is_called_once(wrap):
    fit = Fit(line_search=False)
    for _ in range(20):
        before = fit.loss().item()
        assert fit.opt.step(wrap(fit.opt, fit.loss)).item() == fit.opt.stats.loss == before
    assert fit.opt.stats.closure_calls == 20
    assert flat(fit.model).equal(flat(train(Fit(), 20).model))
    assert fit.opt.solve(fit.loss).converged


def test_paper_mode_refuses():
    with pytest.raises(TypeError, match="needs a closure"):
        train(Fit(method="paper"), 1)


@pytest.mark.parametrize("how", ["solve", "plain"])
@pytest.mark.parametrize("term", [None, prox.NonNegative(), OwnBall(10)], ids=repr)
def test_weight_decay_is_a_ridge_on_its_groups(term, how):
    a, b = (torch.zeros(2, dtype=torch.float64, requires_grad=True) for _ in range(2))
    opt = UAPD([{"params": [a]}, {"params": [b], "weight_decay": 3}], prox=term, weight_decay=1)

    def loss():
        return ((a - 2).square() + (b - 2).square()).sum() / 2

    if how == "solve":
        assert opt.solve(loss).objective == pytest.approx(5)
        assert opt.step(loss).item() == pytest.approx(opt.stats.loss) == loss().item()
    for _ in range(300 * (how == "plain")):
        opt.zero_grad()
        loss().backward()
        opt.step()
    assert [*a.tolist(), *b.tolist()] == pytest.approx([1, 1, 0.5, 0.5], abs=1e-3)


def test_a_checkpoint_restores_the_weight_decay():
    fit, twin = train(Fit(weight_decay=0.5), 9), Fit()
    twin.model.load_state_dict(fit.model.state_dict())
    twin.opt.load_state_dict(fit.opt.state_dict())
    assert identical(train(twin, 5).snapshot(), train(fit, 5).snapshot())


class Waits(TorchDispatchMode):
    """Counts the operations that would wait for a GPU. `tolist` is none of torch's own."""

    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += any(
            name in str(function) for name in ("_local_scalar", "equal", "nonzero", "svd")
        )
        return function(*args, **(kwargs or {}))


def sums(params):
    return [LinearConstraint(lambda W: W.sum(0), 0, params=[W]) for W in params[:2]]


@pytest.mark.parametrize(
    "constraints", [lambda _: None, sums, lambda _: LinearConstraint(torch.randn(1000), 1)]
)
def test_a_step_waits_at_most_twice(monkeypatch, constraints):
    params, tolist = (
        [torch.randn(10, 5, requires_grad=True) for _ in range(20)],
        torch.Tensor.tolist,
    )
    opt, counts = UAPD(params, constraints=constraints(params)), []

    def counted(tensor):
        waits.count += 1
        return tolist(tensor)

    monkeypatch.setattr(torch.Tensor, "tolist", counted)
    for _ in range(70):
        for param in params:
            param.grad = torch.randn(10, 5)
        with Waits() as waits:
            opt.step()
        counts.append(waits.count)
    assert max(counts[1:]) <= 2


@pytest.mark.parametrize("size", [10, 10_000, 10_001])
def test_one_changed_entry_is_seen_in_a_tensor_of_any_size(size):
    x = torch.zeros(size, requires_grad=True)
    x.data[-1], x.grad = torch.nan, torch.ones(size)
    opt = UAPD([x])
    with pytest.raises(FloatingPointError):
        opt.step()
    x.data[-1] = 0.0
    opt.step()
    x.data[-1] = 5.0
    opt.step()
    assert x[-1].item() == pytest.approx(5, abs=0.1)


@pytest.mark.parametrize("scale", [1e-25, 1.0, 1e25])
@pytest.mark.filterwarnings("error:The steps do not meet")
def test_one_row_holds_in_any_units(scale):
    x, row = torch.zeros(50, requires_grad=True), torch.randn(50)
    opt = UAPD([x], scale * row, scale)
    for _ in range(30):
        x.grad = torch.randn(50)
        opt.step()
        assert row.dot(x).item() == pytest.approx(1, abs=1e-5)


def test_sparse_equalities_are_corrected_only_after_an_edit_or_some_drift(monkeypatch):
    solves, solve = [], sparse._Bordered.solve
    monkeypatch.setattr(sparse._Bordered, "solve", lambda *a: solves.append(1) or solve(*a))
    torch.manual_seed(0)
    w = torch.randn(3000, requires_grad=True)
    rows = LinearConstraint(lambda w: w.unfold(0, 4, 2).sum(1), 1, params=w)
    opt, counts = UAPD([w], constraints=rows), []
    for k in range(50):
        w.data[7] += k == 45
        w.grad = w.detach() + torch.randn(3000)
        solves.clear()
        opt.step()
        counts.append(len(solves))
        assert rows().abs().max() < 1e-5
    assert min(counts) == 1 < counts[45]


@pytest.mark.parametrize("is_on_host", [True, False])
def test_many_monotone_tensors_need_no_barrier_method(monkeypatch, is_on_host):
    monkeypatch.setattr(on_host, "is_suitable", lambda _: is_on_host)
    torch.manual_seed(0)
    params = [torch.randn(40, requires_grad=True) for _ in range(50)]
    opt = UAPD(params, constraints=[LinearConstraint(torch.diff, lb=0, params=p) for p in params])
    solves, solve = [], barrier.solve
    monkeypatch.setattr(barrier, "solve", lambda path: solves.append(1) or solve(path))
    for _ in range(35):
        for param in params:
            param.grad = param.detach() + torch.randn(40)
        opt.step()
    assert min(param.diff().min() for param in params) > -1e-6
    assert len(solves) <= 2
