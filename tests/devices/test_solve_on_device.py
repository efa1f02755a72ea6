"""`solve` and `step(closure)` on the device of `--device`."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers import problems
from helpers.nearest import PROBLEMS, Run
from helpers.training import backward_closure, data, least_squares
from torch import nn

from torch_uapd import UAPD, LinearConstraint, NonlinearConstraint, prox


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("name", PROBLEMS)
def test_each_kind_of_constraint_and_prox(device, name, dtype):
    run = Run(name, device, dtype)
    assert run.opt.solve(run.loss, max_steps=2000).converged
    assert run.error < (2e-3 if dtype is torch.float32 else 2e-4)
    assert (run.opt.dual.device, run.opt.dual.dtype) == (device, dtype)


MODELS = {
    "logistic regression in raw units": lambda: problems.logistic(raw=True),
    "basis pursuit": problems.basis_pursuit,
    "lasso": problems.lasso,
    "portfolio": problems.portfolio,
    "transport": problems.transport,
    "absolute deviations": lambda: problems.power_regression(1),
}


@pytest.mark.parametrize("name", MODELS)
def test_models(device, name):
    problem = MODELS[name]()
    x, opt, closure = problem.build(device=device)
    assert opt.solve(closure).converged
    assert problem.error(x.cpu()) < 1e-5


def test_dual_steps_and_the_printed_method(device, either_step):
    for method, steps, error in ("adaptive", 2000, 1e-3), ("paper", 500, 0.04):
        x = torch.zeros(3, device=device, requires_grad=True)
        UAPD([x], A=[1, 2, 2], b=9, method=method).solve(lambda x=x: x @ x, max_steps=steps)
        assert x.tolist() == pytest.approx([1, 2, 2], abs=error)


def test_infeasible_and_unbounded(device):
    x = torch.zeros(3, device=device, requires_grad=True)
    assert UAPD([x], A=[1, 1, 1], b=-1, prox=prox.NonNegative()).solve().status == "infeasible"
    assert UAPD([x], A=[1, 1, 1], b=1).solve(lambda: x[0]).status == "unbounded"


def test_enforce_in_a_closure(device):
    x = torch.ones(4, dtype=torch.float64, device=device, requires_grad=True)
    sphere = NonlinearConstraint(b=1)
    result = UAPD([x], constraints=sphere).solve(lambda: x[0] - x[1] + sphere.enforce(x @ x))
    assert result.converged
    assert x.tolist() == pytest.approx([-(0.5**0.5), 0.5**0.5, 0, 0], abs=1e-5)


@pytest.mark.parametrize("second", [torch.bfloat16, torch.float16, torch.float64], ids=str)
def test_mixed_precisions(device, second):
    a = torch.zeros(4, device=device, requires_grad=True)
    b = torch.zeros(4, dtype=second, device=device, requires_grad=True)
    UAPD([a, b], A=[1] * 8, b=4).solve(lambda: (a - 1).square().sum() + (b - 2).square().sum())
    assert a.tolist() + b.tolist() == pytest.approx([0] * 4 + [1] * 4, abs=0.02)


@pytest.fixture
def tf32():
    torch.set_float32_matmul_precision("high")
    yield
    assert torch.get_float32_matmul_precision() == "high"
    assert torch.backends.cudnn.allow_tf32
    torch.set_float32_matmul_precision("highest")


@pytest.mark.usefixtures("tf32")
@pytest.mark.parametrize("engine", ["step()", "step(closure)", "solve"])
@pytest.mark.parametrize("lb", [1, 0], ids=["equalities", "ranges"])
def test_tf32_does_not_round_the_constraints(device, lb, engine):
    torch.manual_seed(0)
    A, target = (torch.randn(64, 256) / 16).to(device), torch.randn(256).to(device)
    x = torch.zeros_like(target, requires_grad=True)
    opt = UAPD([x], constraints=LinearConstraint(A, lb=lb, ub=1))

    def loss():
        return (x - target).square().sum()

    if engine == "solve":
        assert opt.solve(loss).converged
    for _ in range(30 * (engine != "solve")):
        backward_closure(opt, loss)()
        opt.step(loss if engine == "step(closure)" else None)
    values = A.cpu().double() @ x.detach().cpu().double()
    assert (values - values.clamp(lb, 1)).abs().max() < 1e-5


@pytest.mark.usefixtures("tf32")
def test_a_logistic_fit_meets_its_rows_under_tf32(device):
    problem = problems.logistic()
    x, opt, closure = problem.build(torch.float32, device=device)
    assert opt.solve(closure).converged
    assert np.abs(problem.A @ x.detach().cpu().double().numpy() - problem.b).max() < 1e-5


@pytest.mark.usefixtures("tf32")
def test_solve_turns_off_tf32(device):
    torch.manual_seed(0)
    X, Y = torch.randn(2000, 256).to(device), torch.randn(2000, 64).to(device)
    Y += X @ torch.randn(256, 64).to(device)
    W, settings = torch.zeros(256, 64, device=device, requires_grad=True), set()

    def loss():
        settings.add((torch.get_float32_matmul_precision(), torch.backends.cudnn.allow_tf32))
        return (X @ W - Y).square().mean()

    assert UAPD([W]).solve(loss, max_steps=100).converged
    assert settings == {("highest", False)}
    assert (W.cpu() - torch.linalg.lstsq(X.cpu(), Y.cpu()).solution).abs().max() < 1e-3


def test_lists_of_tensors(device):
    x = torch.zeros(3, device=device, requires_grad=True)
    A, b = torch.eye(2, 3, device=device), torch.ones((), device=device)
    assert UAPD([x], list(A), [b, 2]).solve(lambda: x @ x).converged
    assert x.tolist() == pytest.approx([1, 2, 0], abs=1e-4)


GROUPED_LOSSES = {
    "squares": lambda errors: errors.square().mean(),
    "squares less a constant": lambda errors: errors.square().mean() - 0.01,
    "absolute values": lambda errors: errors.abs().mean(),
}


@pytest.mark.filterwarnings("error:The closure gives different losses")
@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("name", GROUPED_LOSSES)
def test_sums_in_a_new_order_each_time_are_a_fixed_loss(device, name, noise):
    """A new permutation in each call stands for the order of a GPU's atomic additions."""
    rng = np.random.default_rng(0)
    X, groups = rng.normal(size=(3000, 4)), np.arange(3000) % 30
    totals = X.reshape(-1, 30, 4).sum(0)
    y = totals @ [1, -2, 3, 0.5] + noise * rng.normal(size=30)
    z = cp.Variable(4)
    norm = cp.norm(totals @ z - y, 1 if name == "absolute values" else 2)
    cp.Problem(cp.Minimize(norm)).solve(cp.CLARABEL)
    X, y = (torch.tensor(array, dtype=torch.float32, device=device) for array in (X, y))
    groups = torch.tensor(groups, device=device)
    w = torch.zeros(4, device=device, requires_grad=True)

    def loss():
        order = torch.tensor(rng.permutation(len(X)), device=device)
        sums = torch.zeros_like(y).index_add(0, groups[order], X[order] @ w)
        return GROUPED_LOSSES[name](sums - y)

    assert UAPD([w]).solve(loss, max_steps=400).converged
    assert w.tolist() == pytest.approx(z.value, abs=1e-3)


def test_dropout_is_replayed_and_batch_norm_advances_once(device):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(6, 8), nn.BatchNorm1d(8), nn.Dropout(), nn.Linear(8, 1))
    X, y = (tensor.to(device) for tensor in data(dtype=torch.float32))
    opt, masks = UAPD(model.to(device).parameters()), []
    model[2].register_forward_hook(lambda _, __, output: masks.append(output == 0))
    for _ in range(10):
        earlier = masks[:1]
        masks.clear()
        opt.step(lambda: (model(X) - y).square().mean())
        assert all(mask.equal(masks[0]) for mask in masks)
        assert not any(mask.equal(masks[0]) for mask in earlier)
    assert model[1].num_batches_tracked == 10 < opt.stats.closure_calls


def test_the_dropout_of_a_recurrent_layer_is_replayed(device):
    torch.manual_seed(0)
    model, X = nn.LSTM(3, 8, num_layers=2, dropout=0.5).to(device), torch.randn(5, 4, 3).to(device)
    w, outputs = torch.zeros(8, device=device, requires_grad=True), []
    opt = UAPD([w])

    def loss():
        outputs.append(model(X)[0].detach())
        return (outputs[-1] @ w - 1).square().mean()

    for _ in range(6):
        earlier = outputs[:1]
        outputs.clear()
        opt.step(loss)
        assert all(output.equal(outputs[0]) for output in outputs)
        assert not any(output.equal(outputs[0]) for output in earlier)
    assert opt.stats.closure_calls >= 12


def test_a_model_that_holds_its_constraint_moves_with_it(device):
    model = nn.Linear(6, 1).double()
    model.total = LinearConstraint(torch.ones(6), 1, params=[model.weight])
    opt = UAPD(model.parameters(), constraints=model)
    model.to(device)
    X, y = (tensor.to(device) for tensor in data())
    assert opt.solve(lambda: (model(X) - y).square().mean()).converged
    found = model.weight[0].tolist() + model.bias.tolist()
    assert found == pytest.approx(least_squares(*data()).tolist(), abs=1e-5)
    assert model.total().device == device


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("count", [4, 500], ids=["SLSQP", "POUNCE"])
def test_non_linear_rows_through_each_library(device, count, dtype):
    target = data(count, 3, dtype)[0].to(device)
    x = torch.zeros_like(target, requires_grad=True)
    opt = UAPD([x], constraints=NonlinearConstraint(lambda x: x.square().sum(1), ub=1))
    result = opt.solve(lambda: (x - target).square().sum())
    assert result.converged
    assert result.steps < 100
    expected = target / target.norm(dim=1, keepdim=True).clamp(min=1)
    torch.testing.assert_close(x.detach(), expected, atol=5e-3, rtol=0)


SPARSE_PROGRAM = """
import sys, warnings, scipy.sparse, torch, torch_uapd
warnings.simplefilter("error", UserWarning)
x = torch.zeros(300, device=sys.argv[1], requires_grad=True)
A = scipy.sparse.diags([1.0, -0.5], [0, 1], (150, 300))
assert torch_uapd.UAPD([x], A, 1).solve(lambda: x @ x).converged
"""


def test_a_sparse_matrix_gives_no_warning(device):
    """PyTorch gives its warnings on sparse tensors once, so this needs a new process."""
    subprocess.run([sys.executable, "-c", SPARSE_PROGRAM, str(device)], check=True)
