"""`argmin`, `Projection` and `covariance` on the device of `--device`, against the CPU."""

import pytest
import torch
from helpers.training import data
from torch import nn
from torch.testing import assert_close

from torch_uapd import UAPD, LinearConstraint, NonlinearConstraint, Projection, argmin, prox
from torch_uapd.layers import batch

# The arguments, given a tensor `size` of one number near 1, through which a gradient flows.
SETS = {
    "rows and bounds": lambda size: {"A": [1] * 6, "b": size, "prox": prox.NonNegative()},
    "ranges and L1": lambda size: {
        "constraints": LinearConstraint(torch.diff, lb=0),
        "prox": prox.L1(0.1 * size),
    },
    "soft rows": lambda size: {"constraints": LinearConstraint(torch.diff, 0, penalty=0.3 * size)},
    "non-linear": lambda size: {
        "constraints": NonlinearConstraint(lambda x: x.square().sum(-1), ub=size)
    },
    "Simplex": lambda size: {"prox": prox.Simplex(size)},
    "rows in a ball": lambda size: {"A": [1] * 6, "b": 0.1, "prox": prox.L2Ball(size)},
}


def projected(name, device, dtype, is_layer):
    """Return three projections, and a weighted sum's gradients."""
    points, weights = (part.to(device, dtype) for part in data()[0][:6].chunk(2))
    size = torch.ones((), device=device, dtype=dtype, requires_grad=True)
    arguments = SETS[name](size)
    points.requires_grad_()
    if is_layer:
        x = Projection(**arguments).to(device)(points)
    else:
        start = torch.zeros_like(points)
        x = argmin(lambda x: (x - points).square().sum(1) / 2, start, **arguments).x
    found = x, *torch.autograd.grad(x, (points, size), weights)
    assert {(part.device, part.dtype) for part in found} == {(points.device, dtype)}
    return [part.detach().cpu().double() for part in found]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("route", ["Projection", "Newton steps", "the solver"])
@pytest.mark.parametrize("name", SETS)
def test_solutions_and_their_gradients(device, name, route, dtype, monkeypatch):
    expected = projected(name, "cpu", torch.float64, is_layer=False)
    if route == "the solver":
        monkeypatch.setattr(batch, "_MOST_ENTRIES", 0)
    found = projected(name, device, dtype, is_layer=route == "Projection")
    assert_close(found, expected, atol=1e-2 if dtype is torch.float32 else 1e-4, rtol=0)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
def test_a_projection_in_a_network_under_autocast(device, dtype):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(6, 4), Projection([1] * 4, 1, prox=prox.Box(0, 0.4))).to(device)
    with torch.autocast(device.type, dtype):
        shares = model(data(dtype=torch.float32)[0].to(device))
    shares[:, 0].sum().backward()
    assert (shares.float().sum(1) - 1).abs().max() < 4 * torch.finfo(dtype).eps
    assert model[0].bias.grad[0] > 0


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("kind", ["sandwich", "hessian"])
@pytest.mark.parametrize("name", ["rows and bounds", "non-linear", "Simplex"])
def test_standard_errors(device, name, kind, dtype):
    def errors(device, dtype):
        X, y = (tensor.to(device, dtype) for tensor in data())
        w = torch.zeros(6, device=device, dtype=dtype, requires_grad=True)
        opt = UAPD([w], **SETS[name](1.0))

        def losses():
            return (X @ w - y[:, 0]).square() / 2

        assert opt.solve(lambda: losses().sum()).converged
        found = opt.covariance(losses, kind=kind)
        assert found.intervals().device == found.matrix.device == w.device
        assert "0." in str(found)
        return found.standard_errors.cpu().double()

    expected = errors("cpu", torch.float64)
    assert_close(errors(device, dtype), expected, atol=1e-3, rtol=0, equal_nan=True)


def sequence_model(name, device, dtype):
    """Return a map of sequences whose fastest kernel has no second derivative."""
    torch.manual_seed(0)
    if name == "attention":
        return lambda x: nn.functional.scaled_dot_product_attention(*[x[:, None]] * 3)[:, 0]
    layer = getattr(nn, name)(4, 4, batch_first=True).to(device, dtype).eval()
    return lambda x: layer(x)[0]


@pytest.mark.parametrize("name", ["attention", "GRU", "LSTM"])
def test_argmin_through_a_fused_kernel(device, name):
    def gradient(device, dtype):
        model = sequence_model(name, device, dtype)
        points = data(6, 4)[0].view(2, 3, 4).to(device, dtype).requires_grad_()

        def loss(x):
            return ((x - points).square() + 0.1 * model(x).square()).sum((1, 2))

        argmin(loss, torch.zeros_like(points)).x.sum().backward()
        return points.grad.cpu().double()

    assert_close(gradient(device, torch.float32), gradient("cpu", torch.float64), atol=1e-3, rtol=0)
    assert torch.backends.cudnn.enabled


@pytest.mark.parametrize("name", ["attention", "GRU", "LSTM"])
def test_standard_errors_through_a_fused_kernel(device, name):
    def errors(device, dtype):
        model = sequence_model(name, device, dtype)
        X, noise = data(1200, 4)[0].view(2, 200, 3, 4).to(device, dtype)
        y = (model(X) + 0.1 * noise).detach()
        w = torch.ones(4, device=device, dtype=dtype, requires_grad=True)
        opt = UAPD([w])

        def losses():
            return (model(X * w) - y).square().sum((1, 2))

        with torch.backends.cudnn.flags(enabled=False):  # It has no gradient in eval mode.
            assert opt.solve(lambda: losses().sum()).converged
        return opt.covariance(losses).standard_errors.cpu().double()

    assert_close(errors(device, torch.float32), errors("cpu", torch.float64), atol=0, rtol=1e-2)
