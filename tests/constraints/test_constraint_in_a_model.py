"""A constraint that is a part of a model, and the tools that go through a model's tensors."""

import copy

import pytest
import torch
from torch import nn
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

from torch_uapd import UAPD, LinearConstraint

INF = torch.inf


def holding(A, *args, named=True, **bounds):
    model = nn.Linear(2, 1, bias=False)
    model.rule = LinearConstraint(A, *args, **bounds, params=[model.weight] if named else None)
    return model


def test_weight_averaging_keeps_infinite_bounds():
    model = holding(torch.eye(2), lb=[0, -INF], ub=[INF, 1])
    average = AveragedModel(model, multi_avg_fn=get_ema_multi_avg_fn(0.9), use_buffers=True)
    for _ in range(2):
        average.update_parameters(model)
    for tensor in average.module.state_dict().values():
        tensor.lerp_(tensor, 0.5)
    assert average.module.rule.lb.tolist() == [0, -INF]
    assert average.module.rule.ub.tolist() == [INF, 1]


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64], ids=str)
def test_a_sparse_matrix_is_saved_in_dense_tensors_and_loads_in_either_form(dtype):
    A = torch.tensor([[0, 0.1], [3, 0]], dtype=dtype).to_sparse()
    saved = holding(A, 1).state_dict()
    assert list(saved) == ["weight", "rule.A", "rule.b"]
    assert not any(tensor.is_sparse for tensor in saved.values())
    for form in saved, saved | {"rule.A": A}:
        (other := holding(torch.eye(2, dtype=dtype).to_sparse(), 0)).load_state_dict(form)
        assert other.rule.A.to_dense().equal(A.to_dense())
        assert not any(buffer.is_sparse for buffer in other.buffers())


def test_all_the_data_follow_the_model_and_the_optimizer_follows_them():
    model = holding(torch.eye(2).to_sparse(), lb=[1, -INF]).double()
    assert model.rule.A.dtype == model.rule.lb.dtype == torch.float64
    opt = UAPD(model.parameters(), constraints=model)

    def answer():
        assert opt.solve(lambda: model.weight.square().sum()).converged
        return model.weight[0].tolist()

    assert answer() == pytest.approx([1, 0])
    model.rule.lb[0] = 2
    assert answer() == pytest.approx([2, 0])
    model.load_state_dict(holding(torch.eye(2).to_sparse(), lb=[3, 4]).state_dict())
    assert answer() == pytest.approx([3, 4])
    model.rule.lb = [-INF, 5]
    assert answer() == pytest.approx([0, 5])
    assert copy.deepcopy(model).rule.lb.tolist() == [-INF, 5]


@pytest.mark.parametrize("named", [True, False])
def test_python_numbers_take_the_models_precision_and_lose_none(named):
    model = holding([1, 0.3], 0.7, named=named)
    UAPD(model.parameters(), constraints=model)
    model.rule.b = 0.1
    assert {buffer.dtype for buffer in model.buffers()} == {torch.float32}
    UAPD(model.double().parameters(), constraints=model).solve()
    first, second = model.weight[0].tolist()
    assert first + 0.3 * second == pytest.approx(0.1, abs=1e-14)
    model.rule.b.fill_(2)
    assert model.rule().item() == pytest.approx(-1.9)
