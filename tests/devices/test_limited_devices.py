"""Another default device, and a device that lacks float64, sparse matrices and the SVD."""

import copy
import functools

import pytest
import scipy.sparse as sp
import torch
from helpers import nearest
from helpers.simulated import simulated_device

from torch_uapd import UAPD, LinearConstraint, prox

TARGET = torch.randn(300, generator=torch.Generator().manual_seed(0))
PAIRS = sp.kron(sp.eye(150), [[1.0, 1.0]], "csr")
# The shape of x, and the optimizer's arguments given the device.
PROBLEMS = {
    "equalities": ((6,), lambda _: {"A": [[1] * 6, [2] * 6], "b": [0.1, 0.2], "dual0": [0, 0.0]}),
    "ranges": (
        (6,),
        lambda device: {
            "constraints": LinearConstraint(torch.diff, lb=torch.zeros(5, device=device)),
            "prox": prox.L1(0.1) + prox.Box(torch.full((6,), -1.0, device=device), 1),
        },
    ),
    "sparse": (
        (300,),
        lambda _: {"constraints": [LinearConstraint(PAIRS, 1), LinearConstraint([1] * 300, 150)]},
    ),
    "low rank": ((3, 3), lambda _: {"prox": prox.NuclearNorm(0.5) + prox.PSDCone()}),
    "ball": ((6,), lambda _: {"A": [1] * 6, "b": 1, "prox": prox.L2Ball(1)}),
    "simplex": ((6,), lambda _: {"prox": prox.Simplex(), "weight_decay": 0.1}),
    "paper": ((3, 2), lambda _: {"A": [1] * 6, "b": 1, "method": "paper"}),
    "infeasible": ((6,), lambda _: {"A": [1] * 6, "b": -1, "prox": prox.NonNegative()}),
}


def solved(name, device):
    shape, arguments = PROBLEMS[name]
    x = torch.zeros(shape, device=device, requires_grad=True)
    target = TARGET[: x.numel()].view(shape).to(device)
    opt = UAPD([x], **arguments(device))
    for _ in range(3 * (name != "paper")):
        x.grad = x.detach() - target
        opt.step()
    opt.zero_grad()
    steps = 20 if name == "paper" else 300
    status = opt.solve(lambda: (x - target).square().sum(), max_steps=steps).status
    opt.load_state_dict(opt.state_dict())
    assert opt.dual.device == opt.state[x]["v"].device == device
    return status, x.detach().cpu()


@functools.cache
def on_the_cpu(name):
    return solved(name, torch.device("cpu"))


def assert_as_on_the_cpu(name, status, x):
    expected_status, expected = on_the_cpu(name)
    assert status == expected_status
    if name != "infeasible":
        torch.testing.assert_close(x, expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_default_device_is_never_used(name):
    with torch.device("meta"):
        outcome = solved(name, torch.device("cpu"))
    assert_as_on_the_cpu(name, *outcome)


@pytest.mark.parametrize("name", nearest.PROBLEMS)
def test_each_kind_of_constraint_and_prox_under_another_default_device(name):
    with torch.device("meta"):
        run = nearest.Run(name, torch.device("cpu")).train(3)
        run.opt.load_state_dict(run.opt.state_dict())
        assert run.opt.solve(run.loss, max_steps=2000).converged
    assert run.error < 2e-3


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_limited_device(name):
    with simulated_device() as device:
        outcome = solved(name, device)
    assert_as_on_the_cpu(name, *outcome)


def test_the_simulated_device_has_its_limits():
    with simulated_device() as device:
        square = torch.eye(2, device=device)
        for missing in square.double, square.to_sparse, square.svd, lambda: square + torch.eye(2):
            with pytest.raises((TypeError, RuntimeError), match="device"):
                missing()


def test_inference_mode():
    x = torch.zeros(2, requires_grad=True)
    with torch.inference_mode():
        opt = UAPD([x], constraints=LinearConstraint(torch.sum, torch.ones(1)))
        with pytest.raises(RuntimeError, match="inference_mode"):
            opt.step(lambda: x @ x)
        copy.deepcopy(opt.state_dict())
    assert opt.solve(lambda: x @ x).converged
