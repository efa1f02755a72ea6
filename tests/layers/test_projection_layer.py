"""`Projection` as a layer of a network."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from torch_uapd import UAPD, LinearConstraint, NonlinearConstraint, Projection, argmin, prox


@pytest.mark.parametrize("shape", [(4,), (3, 4), (2, 3, 4), (0, 4)])
def test_it_is_the_projection_of_each_vector(shape):
    z = torch.randn(shape)
    assert_close(Projection([1] * 4, 1, prox=prox.NonNegative())(z), prox.Simplex().prox(z, 1.0))
    ball = NonlinearConstraint(lambda x: x.square().sum(-1), ub=1)
    assert_close(Projection(constraints=ball)(z), z / z.norm(dim=-1, keepdim=True).clamp(min=1))


@pytest.mark.parametrize(
    "make",
    [
        prox.L1,
        prox.Simplex,
        prox.L2Ball,
        prox.L1Ball,
        prox.GroupL1,
        lambda size: prox.Simplex(size, geometry="entropy") + prox.NonNegative(),
    ],
)
def test_a_term_alone_gives_what_argmin_gives(make):
    z = torch.tensor([[0.0, 0, 0], [1, 1, -2], [0.2, 0.9, 0.7]], requires_grad=True)
    size = torch.tensor([[0.5], [0.6], [0.8]], requires_grad=True)
    ours = Projection(prox=make(size))(z)
    found = argmin(lambda x: (x - z).square().sum(1) / 2, z, prox=make(size), tol=1e-9).x
    pull = torch.randn(3, 3)
    outcomes = [(x, *torch.autograd.grad(x, (z, size), pull)) for x in (ours, found)]
    assert_close(*outcomes, atol=1e-6, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("rows", [(), ([1] * 4, 1)])
def test_it_keeps_the_dtype_and_works_in_inference_mode(dtype, rows):
    layer = Projection(*rows, prox=prox.Simplex()).to(dtype)
    with torch.inference_mode():
        x = layer(torch.randn(50, 4).to(dtype))
    assert x.dtype is dtype
    assert x.min() == 0
    assert (x.double().sum(1) - 1).abs().max() < 2 * torch.finfo(dtype).eps


def test_parameters_in_its_data_are_its_own_also_in_a_copy():
    total = nn.Parameter(torch.tensor(1.0))
    cap = nn.Parameter(torch.tensor(0.8))
    layer = Projection([1, 1], total, prox=prox.Box(ub=cap))
    assert list(layer.parameters()) == [total, cap]
    for twin in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)), layer.float()):
        own_total, own_cap = twin.parameters()
        own_total.data += 0.25
        x = twin(torch.tensor([2.0, 0.0], dtype=own_cap.dtype))
        x[1].backward()
        assert [x[1].item(), own_total.grad, own_cap.grad] == pytest.approx([0.45, 1, -1])


def test_it_uses_the_data_that_are_loaded_or_lent():
    def layer(total, cap, floor):
        total, cap = (nn.Parameter(torch.tensor(value)) for value in (total, cap))
        return Projection([1, 1, 1], total, prox=prox.Box(torch.tensor(floor), cap))

    z = torch.tensor([9.0, 0.0, -9.0])
    saved = layer(2.0, 1.5, 0.1).state_dict()
    lent = {name: tensor.clone().requires_grad_() for name, tensor in saved.items()}
    x = torch.func.functional_call(layer(1.0, 1.0, 0.0), lent, z)
    x[1].backward()
    assert [lent[f"data{i}"].grad for i in range(3)] == pytest.approx([1, -1, -1])
    for assign in (False, True):
        other = layer(1.0, 1.0, 0.0)
        other.load_state_dict(saved, assign=assign)
        assert other(z).tolist() == x.tolist() == pytest.approx([1.5, 0.4, 0.1])


def test_its_constraints_are_saved_and_may_be_assigned():
    rows = LinearConstraint([1, 1], 1)
    layer = Projection(constraints={"budget": rows})
    rows.b = 4
    twin = Projection(constraints={"budget": LinearConstraint([1, 0], 0)})
    twin.load_state_dict(layer.state_dict())
    assert_close(twin(torch.zeros(2)), torch.full((2,), 2.0))


def test_a_network_learns_through_it_beside_a_constraint_on_its_weights():
    X = torch.randn(64, 3)
    Y = prox.Simplex().prox(X @ torch.randn(3, 4) / 3, 1.0)
    model = nn.Sequential(nn.Linear(3, 4), Projection([1] * 4, 1, prox=prox.NonNegative()))
    model[0].centred = LinearConstraint(torch.sum, 0, params=model[0].bias)
    opt = UAPD(model.parameters(), constraints=model)
    assert list(opt.duals) == ["0.centred"]
    for _ in range(150):
        opt.zero_grad()
        loss = (model(X) - Y).square().mean()
        loss.backward()
        opt.step()
    assert loss < 1e-3 * Y.var()


def test_constraints_that_conflict_raise():
    with pytest.raises(RuntimeError, match="infeasible"):
        Projection([1, 1], -1, prox=prox.NonNegative())(torch.zeros(2))
