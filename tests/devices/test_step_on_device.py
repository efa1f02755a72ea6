"""`step()` on the device of `--device`."""

import pytest
import torch
from helpers.nearest import PROBLEMS, Run
from helpers.training import data, least_squares, sums_to_one
from torch import nn

from torch_uapd import UAPD, LinearConstraint, NonlinearConstraint, prox


@pytest.mark.parametrize("name", PROBLEMS)
def test_each_kind_of_constraint_and_prox(device, name):
    run = Run(name, device).train(30)
    if PROBLEMS[name].holds_at_each_step:
        assert run.opt.stats.feasibility < 1e-4
    assert run.train(570).error < 0.1
    assert {t.device for t in run.opt.state[run.x].values() if torch.is_tensor(t)} == {device}


def test_many_tensors_take_the_steps_that_they_take_on_the_cpu(device):
    def outcome(device):
        generator = torch.Generator().manual_seed(0)
        shapes = [(300, 200), (3,), (), (2, 3, 4), (70000,), (5, 5), (9,), (4, 2)]
        starts = [torch.randn(shape, generator=generator, dtype=torch.float64) for shape in shapes]
        starts[5] = starts[5].T
        params = [nn.Parameter(start.to(device)) for start in starts]
        groups = [
            {"params": params[:4], "weight_decay": 0.1, "decoupled_weight_decay": True},
            {"params": params[4:6], "weight_decay": 0.1},
            {"params": params[6:], "prox": prox.L1(0.1)},
        ]
        opt = UAPD(groups, constraints=LinearConstraint(torch.sum, 1, params=params[3]))
        for step in range(80):
            for index, p in enumerate(params):
                noise = torch.randn(p.shape, generator=generator, dtype=p.dtype).to(device)
                p.grad = None if (step, index) == (5, 1) else p.detach() - 1 + 0.1 * noise
            opt.step()
        return [p.detach().cpu() for p in params]

    found = outcome(device)
    assert (found[0] - 1).abs().mean() < 0.2
    torch.testing.assert_close(found, outcome("cpu"), atol=1e-7, rtol=0)


@pytest.mark.parametrize("how", ["parameters", "autocast"])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
def test_16_bits(device, dtype, how):
    torch.manual_seed(0)
    stored = dtype if how == "parameters" else torch.float32
    model = nn.Linear(6, 1).to(device, stored)
    X, y = (tensor.to(device, stored) for tensor in data())
    opt = UAPD(model.parameters(), constraints=sums_to_one(model))
    scaler = torch.amp.GradScaler(device.type, enabled=stored != dtype == torch.float16)
    for _ in range(300):
        opt.zero_grad()
        with torch.autocast(device.type, dtype, enabled=how == "autocast"):
            loss = nn.functional.mse_loss(model(X), y)
        scaler.scale(loss).backward()
        scaler.step(opt)
        scaler.update()
    found = model.weight[0].tolist() + model.bias.tolist()
    assert found == pytest.approx(least_squares(*data()).tolist(), abs=0.02)
    assert abs(sum(found[:6]) - 1) < 4 * torch.finfo(stored).eps


@pytest.mark.parametrize("term", [None, prox.NonNegative()], ids=repr)
@pytest.mark.parametrize("is_tied", [False, True])
def test_tensors_of_three_precisions(device, term, is_tied):
    dtypes = torch.float32, torch.float64, torch.bfloat16
    params = [torch.ones(3, dtype=dtype, device=device, requires_grad=True) for dtype in dtypes]
    opt = UAPD(params, constraints=LinearConstraint([1] * 9, 18) if is_tied else None, prox=term)
    for _ in range(300):
        for target, p in enumerate(params, 1):
            p.grad = p.detach() - target
        opt.step()
    assert [p.mean().item() for p in params] == pytest.approx([1, 2, 3], abs=0.02)


def test_sparse_gradients(device):
    torch.manual_seed(0)
    table, truth = nn.Embedding(40, 3, sparse=True).to(device), torch.randn(40, 3).to(device)
    opt = UAPD(table.parameters())
    for rows in torch.randint(40, (600, 8)).to(device):
        opt.zero_grad()
        (table(rows) - truth[rows]).square().sum().backward()
        opt.step()
    assert (table.weight - truth).abs().max() < 0.05


def test_enforce_on_batches(device):
    torch.manual_seed(0)
    w = torch.zeros(5, device=device, requires_grad=True)
    power = NonlinearConstraint(b=1)
    opt = UAPD([w], constraints=power)
    for X in torch.randn(600, 128, 5).to(device):
        opt.zero_grad()
        loss = (X @ w - X.sum(1)).square().mean()
        (loss + power.enforce((X @ w).square().mean())).backward()
        opt.step()
    assert w.tolist() == pytest.approx([5**-0.5] * 5, abs=0.05)
    assert opt.dual.device == device


def test_a_gradient_that_is_not_finite_changes_nothing(device):
    run = Run("one row", device).train(5)
    before = run.x.detach().clone()
    run.x.grad = torch.full_like(run.x, torch.nan)
    with pytest.raises(FloatingPointError):
        run.opt.step()
    assert run.x.equal(before)
