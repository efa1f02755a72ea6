"""The closure sees only sensible points, and an error at one of ours means "outside the domain"."""

import itertools
import math

import numpy as np
import pytest
import torch
from helpers.combinations import pairwise
from scipy.optimize import brentq
from scipy.special import digamma
from torch.distributions import Gamma

from torch_uapd import UAPD, LinearConstraint, prox

DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)


def recorded(x, loss):
    """Return a closure, and the list of the points that it sees."""
    seen = []
    return lambda: seen.append(x.detach().double().clone()) or loss(x), seen


@DTYPES
@pytest.mark.parametrize("term", [None, prox.Box(0, 1)], ids=["plane", "box"])
def test_every_point_keeps_to_the_rows_and_the_set(term, dtype):
    target = torch.tensor([0.9, -0.3, 0.2, 0.4, 0.0], dtype=dtype)
    x = torch.full((5,), 0.2, dtype=dtype, requires_grad=True)
    rows = [LinearConstraint([1] * 5, 1), LinearConstraint([1, 0, 1, 0, 0], ub=0.7)]
    closure, seen = recorded(x, lambda x: (x - target).cosh().sum())
    assert UAPD([x], constraints=rows, prox=term).solve(closure).converged
    seen, slack = torch.stack(seen), 100 * torch.finfo(dtype).eps ** 0.75
    assert (seen.sum(1) - 1).abs().max() <= slack
    assert (seen[:, 0] + seen[:, 2]).max() <= 0.7 + slack
    assert term is None or seen.min() >= 0


@DTYPES
def test_probes_move_each_entry_in_proportion_to_its_size(dtype):
    answer = torch.tensor([3e4, 2.0, 1e-4], dtype=dtype)
    x = answer.clone().requires_grad_()
    closure, seen = recorded(x, lambda x: (x / answer - (x / answer).log()).sum())
    assert UAPD([x]).solve(closure).converged
    shares = torch.stack(seen) / answer
    assert len(seen) > 5
    assert shares.min() > 0
    assert shares.max() < 1.1


@DTYPES
def test_a_ray_is_followed_only_while_the_loss_falls(dtype):
    """For a long way the loss is linear, as a likelihood is in a log scale."""
    x = torch.zeros(1, dtype=dtype, requires_grad=True)
    closure, seen = recorded(x, lambda x: torch.nn.functional.huber_loss(x, x * 0 + 1e5))
    assert UAPD([x]).solve(closure).converged
    assert x.item() == pytest.approx(1e5)
    assert max(map(float, seen)) < 1e8


@DTYPES
@pytest.mark.parametrize("method", ["adaptive", "paper"])
def test_a_distribution_that_refuses_its_parameters(method, dtype):
    data = torch.tensor(np.random.default_rng(0).gamma(0.5, 40, 200), dtype=dtype)
    x = torch.tensor([3.0, 2.0], dtype=dtype, requires_grad=True)
    closure, seen = recorded(x, lambda x: -Gamma(x[0], x[1]).log_prob(data).mean())
    result = UAPD([x], method=method).solve(closure, max_steps=300)
    assert torch.stack(seen).min() <= 0
    assert result.closure_calls == len(seen)
    if method == "adaptive":
        gap = float(data.mean().log() - data.log().mean())
        shape = brentq(lambda a: math.log(a) - digamma(a) - gap, 0.01, 10)
        assert result.converged
        assert x.tolist() == pytest.approx([shape, shape / data.mean().item()], rel=1e-3)


@pytest.mark.parametrize(
    "error",
    [
        MemoryError(),
        torch.OutOfMemoryError(),
        RuntimeError("DefaultCPUAllocator: can't allocate memory"),
        KeyboardInterrupt(),
    ],
    ids=repr,
)
def test_running_out_of_memory_or_ctrl_c_says_nothing_of_the_domain(error):
    x = torch.ones(2, requires_grad=True)

    def closure():
        if (x != 1).any():
            raise error
        return x @ x

    with pytest.raises(type(error)):
        UAPD([x]).step(closure)
    assert x.tolist() == [1, 1]


@pytest.mark.parametrize("failing", [{1}, set(range(1, 9))], ids=["once", "from then on"])
def test_an_error_that_the_point_does_not_explain_propagates(failing):
    x, calls = torch.ones(2, requires_grad=True), itertools.count()

    def closure():
        if (call := next(calls)) in failing:
            raise ValueError(f"call {call}")
        return x @ x

    with pytest.raises(ValueError, match="call 1"):
        UAPD([x]).step(closure)
    assert x.tolist() == [1, 1]


@pairwise(
    start=["uniform", "vertex", "zero"],
    form=["simplex", "rows"],
    dtype=[torch.float32, torch.float64],
)
@pytest.mark.parametrize("loss", ["w log w", "-log w"])
def test_a_gradient_that_is_infinite_on_the_boundary(loss, form, start, dtype):
    cost = torch.linspace(0, 9, 12, dtype=dtype)
    answer = (-cost).softmax(0)
    starts = {"uniform": 0 * cost + 1 / 12, "vertex": (cost == 9).to(dtype), "zero": 0 * cost}
    w = starts[start].requires_grad_()
    rows = {"A": [1] * 12, "b": 1, "prox": prox.NonNegative()}
    opt = UAPD([w], **(rows if form == "rows" else {"prox": prox.Simplex()}))

    def f(w):
        return w @ (w.log() + cost) if loss == "w log w" else -answer @ w.log()

    result = opt.solve(lambda: f(w), max_steps=3000)
    assert result.converged
    assert result.objective == pytest.approx(f(answer).item(), rel=1e-5)
    torch.testing.assert_close(w.detach(), answer, rtol=0.02, atol=0)


def test_a_start_at_which_the_loss_overflows():
    x = torch.ones(1, requires_grad=True)
    assert UAPD([x]).solve(lambda: (500 * x).exp().sum() - 1000 * x.sum()).converged
    assert x.item() == pytest.approx(math.log(2) / 500, rel=1e-4)
