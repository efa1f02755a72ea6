"""Input that would otherwise give a wrong answer without a word."""

import pytest
import torch
from helpers.nearest import PROBLEMS, Run
from helpers.training import parameters, pull
from torch import nn
from torch.overrides import TorchFunctionMode
from torch.utils.checkpoint import checkpoint

from torch_uapd import UAPD, LinearConstraint, NonlinearConstraint, prox

VIEWS = {
    "center": lambda w: {"prox": prox.L1Ball(0.2, center=w.detach()) + prox.NonNegative()},
    "array": lambda w: {"prox": prox.Box(ub=w.detach().numpy())},
    "one entry": lambda w: {"prox": prox.Box(lb=w[2])},
    "bound": lambda w: {"constraints": LinearConstraint(torch.eye(4), lb=w.data)},
    "non-linear bound": lambda w: {"constraints": NonlinearConstraint(torch.sin, ub=w.detach())},
}


@pytest.mark.parametrize("name", VIEWS)
def test_data_in_a_parameters_memory_are_refused(name):
    w = nn.Parameter(torch.ones(4))
    with pytest.raises(ValueError, match="shares memory with a parameter"):
        UAPD([w], **VIEWS[name](w))


def test_data_beside_a_parameter_in_one_buffer_are_taken():
    buffer = torch.arange(6.0)
    w = nn.Parameter(buffer[2:4])
    assert UAPD([w], prox=prox.Box(buffer[:2], buffer[4:])).solve(lambda: -w.sum()).converged
    assert w.tolist() == [4, 5]


def test_data_that_require_a_gradient_get_one_warning():
    (w,) = parameters(3)
    weight = torch.tensor(0.1, requires_grad=True)
    opt = UAPD([w], A=[1, 1, 1], b=2 * weight, prox=prox.L1(weight))
    with pytest.warns(UserWarning, match="L1.weight, b of 'A'") as caught:
        assert all(opt.solve(lambda: w @ w).converged for _ in range(2))
    assert len(caught) == 1


@pytest.mark.parametrize("is_in_place", [False, True])
def test_solve_notices_a_new_weight(is_in_place):
    torch.manual_seed(0)
    X = torch.randn(60, 20, dtype=torch.float64)
    y = X[:, :3].sum(1) + torch.randn(60)
    w, fresh = parameters(20, 20, dtype=torch.float64)
    lasso = prox.L1(torch.tensor(1.0))
    opt = UAPD([w], prox=lasso)
    for weight in 1, 0.5, 0.25, 0.125, 0.25:
        lasso.weight = lasso.weight.fill_(weight) if is_in_place else weight
        assert opt.solve(lambda: (X @ w - y).square().mean()).converged
    UAPD([fresh], prox=prox.L1(0.25)).solve(lambda: (X @ fresh - y).square().mean())
    torch.testing.assert_close(w, fresh, atol=1e-5, rtol=0)


def test_a_constraint_whose_tensor_is_swapped_out_is_refused():
    old, new = parameters(3, 3)
    opt = UAPD([old], A=[1, 1, 1], b=1)
    opt.param_groups[0]["params"] = [new]
    with pytest.raises(ValueError, match="no longer holds a tensor of constraint 'A'"):
        pull(opt, [new], 1)


CONFLICTS = {
    "equalities": {"A": [[1, 1, 1, 1]] * 2, "b": [1, 2]},
    "a box": {"A": [1, 1, 1, 1], "b": 1, "prox": prox.Box(0, 0.2)},
}


@pytest.mark.parametrize("name", CONFLICTS)
def test_rows_that_conflict_from_the_start_get_one_warning(name):
    (w,) = parameters(4)
    with pytest.warns(UserWarning, match="may conflict") as caught:
        opt = pull(UAPD([w], **CONFLICTS[name]), [w], 60)
    assert len(caught) == 1
    assert "exactly" not in repr(opt)


@pytest.mark.parametrize("has_closure", [False, True])
def test_a_function_through_a_reentrant_checkpoint_is_refused(has_closure):
    layer = nn.Linear(4, 1)
    X = torch.ones(8, 4, requires_grad=True)
    cap = NonlinearConstraint(lambda *_: checkpoint(layer, X, use_reentrant=True).mean(), ub=1)
    opt = UAPD(layer.parameters(), constraints=cap)
    layer(X).sum().backward()
    with pytest.raises(RuntimeError, match="use_reentrant=False"):
        opt.step((lambda: layer(X).square().sum()) if has_closure else None)


def test_a_checkpoint_with_a_negative_square_is_refused():
    (w,) = parameters(3)
    opt = pull(UAPD([w]), [w], 3)
    opt.state[w]["squares"].neg_()
    with pytest.raises(ValueError, match="squares has a negative entry"):
        opt.load_state_dict(opt.state_dict())


@pytest.mark.filterwarnings("error:The steps do not meet")
@pytest.mark.parametrize("name", PROBLEMS)
def test_float32_under_a_default_of_float64(name):
    run = Run(name, torch.device("cpu"))
    torch.set_default_dtype(torch.float64)
    try:
        result = run.train(30).opt.solve(run.loss, max_steps=2000)
    finally:
        torch.set_default_dtype(torch.float32)
    assert result.converged
    assert run.error < 2e-3


def test_a_fit_in_raw_units_under_a_default_of_float64():
    torch.manual_seed(0)
    X = torch.randn(30, 3) * torch.tensor([1, 30, 0.1])
    w = torch.zeros(3, requires_grad=True)
    torch.set_default_dtype(torch.float64)
    try:
        assert UAPD([w]).solve(lambda: (X @ (w - 1) - 1).square().mean()).converged
    finally:
        torch.set_default_dtype(torch.float32)


def test_no_fused_copy_has_targets_of_several_dtypes():
    """CUDA's kernel writes all of them in the first one's dtype."""

    class Watch(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            if function.__name__ == "_foreach_copy_":
                assert len({target.dtype for target in args[0]}) == 1
            return function(*args, **kwargs or {})

    a = torch.zeros(2, requires_grad=True)
    b = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    opt = UAPD([a, b], A=[1] * 4, b=4)
    with Watch():
        pull(opt, [a, b], 3).solve(lambda: a @ a + b @ b)
    assert a.tolist() + b.tolist() == pytest.approx([1] * 4, abs=1e-3)
