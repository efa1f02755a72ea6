"""What models really contain, and what users do to them between steps."""

import warnings

import pytest
import torch
from helpers.training import Fit, data, distance, flat, least_squares, run, sums_to_one
from torch import nn
from torch.testing import assert_close

from torch_uapd import UAPD, LinearConstraint, prox


def parameter(*shape, dtype=torch.float64):
    return nn.Parameter(torch.zeros(shape, dtype=dtype))


def assert_near(tensor, expected, tolerance=1e-5):
    expected = torch.as_tensor(expected, dtype=tensor.dtype).expand_as(tensor)
    assert_close(tensor.detach(), expected, atol=tolerance, rtol=0)


def test_frozen_parameters_have_no_columns():
    x, frozen = parameter(2), parameter(3).requires_grad_(False)
    assert UAPD([frozen, x], [1, 1], 1).solve(lambda: x @ x + frozen.sum()).converged
    assert_near(x, 0.5)
    assert not frozen.any()


def test_freezing_and_thawing_during_a_run():
    fit = Fit().run(2)
    bias = fit.model.bias.requires_grad_(False).clone()
    assert fit.run(5).model.bias.equal(bias)
    fit.model.bias.requires_grad_()
    assert fit.opt.solve(fit.loss).converged
    assert fit.error < 1e-5


def test_unused_parameters_stay_put():
    x, unused = parameter(2), nn.Parameter(torch.ones(3, dtype=torch.float64))
    assert UAPD([x, unused]).solve(lambda: (x - 2).square().sum()).converged
    assert_near(x, 2)
    assert_near(unused, 1, 0)


def test_tied_parameters_count_once():
    model = nn.Sequential(nn.Linear(1, 1, bias=False), nn.Linear(1, 1, bias=False))
    model[1].weight = model[0].weight
    with pytest.warns(UserWarning, match="duplicate"):
        opt = UAPD([layer.weight for layer in model], [1], 2)
    assert opt.solve(lambda: model(torch.ones(1)).sum()).objective == pytest.approx(4)
    opt.load_state_dict(opt.state_dict())


def test_non_contiguous_parameters_are_flattened_by_index():
    W = nn.Parameter(torch.zeros(3, 2, dtype=torch.float64).T)
    address = W.data_ptr()
    assert UAPD([W], [0, 1, 0, 0, 0, 0], 1).solve(lambda: W.square().sum()).converged
    assert_near(W, [[0, 1, 0], [0, 0, 0]])
    assert (W.stride(), W.data_ptr()) == ((1, 2), address)


def test_empty_and_scalar_parameters():
    empty, scalar, x = parameter(0, 3), parameter(), parameter(1)
    opt = UAPD([empty, scalar, x], [1, 1], 2, prox=prox.NonNegative())
    assert opt.solve(lambda: scalar**2 + x @ x + empty.sum()).converged
    assert_near(scalar, 1)
    opt.load_state_dict(opt.state_dict())


def test_sparse_gradients():
    table, rows = nn.Embedding(5, 2, sparse=True, dtype=torch.float64), torch.tensor([0, 3, 3])
    before = table.weight.detach().clone()
    assert UAPD(table.parameters()).solve(lambda: (table(rows) - 1).square().sum()).converged
    assert_near(table.weight, before.index_fill(0, rows, 1))


def test_mixed_float32_and_float64():
    narrow, wide = parameter(2, dtype=torch.float32), parameter(2)
    opt = UAPD([narrow, wide], [1, 1, 1, 1], 3)
    assert opt.solve(lambda: narrow @ narrow + 2 * wide @ wide).converged
    assert_near(narrow, 1, 1e-3)
    assert_near(wide, 0.5, 1e-3)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_parameters_keep_their_state_in_float32(dtype):
    X, y = data(dtype=torch.float32)
    model = nn.Linear(6, 1, dtype=dtype)
    opt = UAPD(model.parameters(), constraints=sums_to_one(model))
    run(opt, lambda: (model(X.to(dtype)).float() - y).square().mean(), 60)
    opt.load_state_dict(opt.state_dict())
    assert opt.state[model.weight]["v"].dtype == torch.float32
    assert distance(model, least_squares(X, y)) < 0.03


def test_a_change_of_dtype_during_a_run():
    fit = Fit(dtype=torch.float32).run(3)
    fit.model.double()
    fit.X, fit.y = fit.X.double(), fit.y.double()
    assert fit.opt.solve(fit.loss).converged
    assert fit.error < 1e-5


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize("shape", [(6,), (2, 2)])
def test_a_change_of_shape_during_a_run(shape, restart):
    opt = UAPD([x := parameter(4)])
    run(opt, lambda: ((x - 1) * torch.logspace(0, 2, 4)).square().sum(), 6)
    x.data = x.new_zeros(shape)
    if restart:
        opt.restart()
    assert opt.solve(lambda: (x - 2).square().sum()).converged
    assert_near(x, 2)


def test_complex_parameters_with_a_complex_matrix():
    z, row = parameter(2, dtype=torch.complex128), torch.tensor([1, 1j], dtype=torch.complex128)
    opt = UAPD([z], row, 2j)
    assert opt.solve(lambda: (z * z.conj()).real.sum()).converged
    assert_near(z, [1j, 1])
    assert_near(opt.dual, -2j)
    opt.load_state_dict(opt.state_dict())


def test_add_param_group_during_a_run():
    fit, extra = Fit().run(3), parameter(2)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit.opt.add_param_group({"params": [extra], "prox": prox.Box(0, 1)})
        assert fit.opt.solve(lambda: fit.loss() + (extra - 3).square().sum() / 100).converged
    assert_near(extra, 1)
    assert fit.error < 1e-4


def test_a_refused_param_group_is_not_added():
    fit = Fit().run(1)
    with pytest.raises(TypeError, match="must be a Prox"):
        fit.opt.add_param_group({"params": [parameter(2)], "prox": "l1"})
    assert len(fit.run(1).opt.param_groups) == 2


def test_register_constraint_during_a_run():
    fit = Fit().run(8)
    fit.opt.register_constraint(LinearConstraint([1], 0.5, params=[fit.model.bias]), "bias")
    assert fit.opt.solve(fit.loss).converged
    assert_near(fit.model.bias, 0.5)
    assert list(fit.opt.duals) == ["sum", "bias"]


@pytest.mark.parametrize("size", [3, 5000])
@pytest.mark.parametrize("method", ["adaptive", "paper"])
@pytest.mark.parametrize("change", ["in place", "through data", "by rebinding data"])
def test_parameters_that_the_user_changes_between_steps(change, method, size):
    x = parameter(size)
    opt = UAPD([x], method=method)
    run(opt, lambda: (x[0] - 1) ** 2, 3)
    if change == "by rebinding data":
        x.data = x.data.clone()
    (x.detach() if change == "in place" else x.data)[-1] = 7
    run(opt, lambda: (x[0] - 1) ** 2, 3)
    assert x[-1] == 7


def test_a_right_side_that_the_user_replaces_between_steps():
    x = parameter(2)
    opt = UAPD([x], constraints=(total := LinearConstraint([1, 1], 1)))
    for b in range(2, 8):
        total.b = 0
        total.b = b
        opt.step(lambda: x @ x)
        assert_near(x.sum(), b)


def test_sparse_parameters_are_refused():
    with pytest.raises(TypeError, match="sparse parameters"):
        UAPD([nn.Parameter(torch.eye(2).to_sparse())])


def test_unusable_parameters_are_refused():
    x = parameter(2)
    with pytest.raises(ValueError, match="share their memory"):
        UAPD([x, nn.Parameter(x.data)])
    with pytest.raises(ValueError, match="nothing to optimise"):
        UAPD([x.detach()])
    with pytest.raises(ValueError, match="Run the model once"):
        UAPD(nn.LazyLinear(2).parameters())


def test_a_scheduler_gets_one_warning_and_has_no_effect():
    fit = Fit()
    scheduler = torch.optim.lr_scheduler.ExponentialLR(fit.opt, 0.5)

    def train():
        for _ in range(5):
            fit.run(1)
            scheduler.step()

    with pytest.warns(UserWarning, match="has no effect") as caught:
        train()
    assert len(caught) == 1
    assert flat(fit.model).equal(flat(Fit().run(5).model))


def test_lr_is_the_first_guess_and_then_reports_the_step():
    fit = Fit(lr=0.25, method="paper")
    assert fit.opt.stats.M == 4
    assert [group["lr"] for group in fit.run(3).opt.param_groups] == [1 / fit.opt.stats.M] * 2
