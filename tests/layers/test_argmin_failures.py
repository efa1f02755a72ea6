"""The verdicts of `argmin` on problems that have no answer, and its errors on bad input."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torch_uapd import UAPD, LinearConstraint, NonlinearConstraint, argmin, prox


def squares(x):
    return (x - 1).square().sum(-1)


def test_failures_have_their_own_statuses_and_spoil_nothing(either_method):
    target = torch.randn(5, 3)
    target[3, 0] = torch.nan
    target.requires_grad_()
    total = torch.tensor([[1.0], [-1.0], [1.0], [1.0], [1.0]], requires_grad=True)

    def solve(**options):
        return argmin(
            lambda x: (x - target).square().sum(1),
            torch.zeros(5, 3),
            [1] * 3,
            total,
            prox=prox.NonNegative(),
            **options,
        )

    found = solve(check=False)
    assert found.status == ["converged", "infeasible", "converged", "stalled", "converged"]
    good = found.converged
    exact = prox.Simplex().prox(target[good], 1.0)
    assert_close(found.x[good], exact, atol=1e-5, rtol=0)
    pull = torch.randn(5, 3)
    of_target, of_total = torch.autograd.grad(found.x, (target, total), pull)
    assert_close(of_target, torch.autograd.grad(exact, target, pull[good])[0])
    assert not of_total[~good].any()
    with pytest.raises(RuntimeError, match=r"(?s)2 of 5.*problem 1: infeasible.*problem 3: .*NaN"):
        solve()


@pytest.mark.usefixtures("only_newton")
@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e4])
def test_infeasible_means_more_than_the_tolerance(unit):
    A = torch.tensor([[1.0, 1 / unit], [1.0, 0], [0, 1.0]])
    gaps = torch.tensor([-1e-3, 0, 1e-9, 1e-3, 1e3])
    lb = torch.stack([2 + gaps, *torch.full((2, 5), -torch.inf)], 1)
    rows = LinearConstraint(A, lb=lb, ub=[torch.inf, 1, unit])
    found = argmin(squares, torch.zeros(5, 2), constraints=rows, check=False)
    assert found.status == ["converged"] * 3 + ["infeasible"] * 2


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)
@pytest.mark.parametrize(
    "loss",
    [
        lambda x: x.sum(),
        lambda x: (x[0] - x[1]) ** 2 + x.sum(),
        lambda x: (x[0] - 0.3 * x[1]) ** 2 + 1e-3 * x[1] + 100,
        lambda x: x[0] ** 2 - x[1] ** 2,
        lambda x: x[0] ** 2 - (1 + x[1] ** 2).log(),
    ],
)
def test_a_loss_without_a_minimum_does_not_converge(loss, dtype):
    found = argmin(loss, torch.ones(2, dtype=dtype), check=False, max_steps=300)
    assert found.status in ("unbounded", "stalled", "max_steps")


@pytest.mark.parametrize("first", [0, 30, 100, 300, 1950])
def test_an_ill_conditioned_fit_in_float32_is_right_or_has_not_converged(first):
    years = first + torch.arange(40.0)
    X = (years[:, None] ** torch.arange(3)).float()
    y = ((years - years.mean()) ** 2 / 100).float()
    found = argmin(lambda w: (X @ w - y).square().sum(), X.new_zeros(3), check=False, max_steps=300)
    assert found.x[2] == pytest.approx(0.01, rel=1e-3) if found.converged else first > 100


def test_an_unbounded_problem_is_named_and_leaves_a_shared_gradient_finite():
    slope = torch.tensor(1.0, requires_grad=True)
    curvature = torch.tensor([1.0, 0.0])
    found = argmin(lambda x: curvature * x * x + slope * x, torch.zeros(2), check=False)
    assert found.status == ["converged", "unbounded"]
    found.x.sum().backward()
    assert slope.grad == pytest.approx(-0.5)


def test_non_linear_rows_that_cannot_hold():
    cap = NonlinearConstraint(lambda x: x.square().sum(1), ub=torch.tensor([1.0, -1.0]))
    found = argmin(squares, torch.zeros(2, 2), constraints=cap, check=False, max_steps=300)
    assert found.converged.tolist() == [True, False]


@pytest.mark.parametrize("steps", [0, 2])
def test_the_step_limit(steps):
    found = argmin(lambda x: (x - 9).cosh().sum(), torch.zeros(2), max_steps=steps, check=False)
    assert found.status == "max_steps"
    assert not found.converged


COUPLED = {
    "a mean": {"loss": lambda x: squares(x) + x.mean(0).square().sum()},
    "a term that vanishes": {"loss": lambda x: squares(x) + (x - x.roll(1, 0)).square().sum(1)},
    "a linear term": {"loss": lambda x: squares(x) + x[0, 0]},
    "a constraint": {"constraints": LinearConstraint(lambda x: x - x.mean(0), ub=-1e-3)},
}


@pytest.mark.parametrize("name", COUPLED)
@pytest.mark.parametrize("count", [2, 9])
def test_problems_that_are_not_independent(name, count, either_method):
    with pytest.raises(ValueError, match="not independent"):
        argmin(**{"loss": squares, "start": torch.zeros(count, 3), **COUPLED[name]})


def test_a_shift_that_cancels_couples_nothing():
    def loss(x):
        top = x.max()
        return (x - top).exp().sum(1).log() + top + squares(x)

    assert_close(argmin(loss, torch.randn(4, 2)).x, torch.full((4, 2), 0.75))


BAD = [
    (TypeError, "function of a tensor", {"loss": torch.zeros(4)}),
    (TypeError, "floating-point tensor, such", {"start": [0.0, 0.0]}),
    (TypeError, "not torch.int64", {"start": torch.zeros(4, 3, dtype=torch.int64)}),
    (TypeError, "must return .* not float", {"loss": lambda x: 1.0}),
    (TypeError, "must be a Prox", {"prox": "L1"}),
    (ValueError, r"shape \(3,\).*leading", {"loss": lambda x: x.sum(0)}),
    (ValueError, r"shape \(4, 1\).*leading", {"loss": lambda x: x.sum(1, keepdim=True)}),
    (ValueError, "changes between calls", {"loss": lambda x: squares(x + torch.randn(4, 3))}),
    (ValueError, "changes between", {"loss": lambda x: squares(torch.dropout(x, 0.5, True))}),
    (ValueError, "has no gradient", {"loss": lambda x: squares(x.detach())}),
    (ValueError, "2 columns.* 3 entries", {"A": [1, 1], "b": 1}),
    (ValueError, "one for each, with shape", {"A": torch.ones(5, 1, 3), "b": 1}),
    (ValueError, r"b of 'A' .*\(5, 1\).*\(4, 1\)", {"A": [1, 1, 1], "b": torch.ones(5, 1)}),
    (ValueError, r"b\[..., None\]", {"A": [1, 1, 1], "b": torch.ones(4)}),
    (ValueError, "without b", {"A": [1, 1, 1]}),
    (ValueError, r"Box.lb .*\(4,\).*\(4, 3\)", {"prox": prox.Box(torch.zeros(4))}),
    (ValueError, r"Simplex.dim is 1", {"prox": prox.Simplex(dim=1)}),
    (ValueError, "begin with the batch", {"constraints": LinearConstraint(torch.sum, 1)}),
    (ValueError, "not affine", {"constraints": LinearConstraint(torch.square, ub=1)}),
    (ValueError, "not affine", {"constraints": LinearConstraint(torch.abs, ub=1)}),
    (ValueError, "has no fun", {"constraints": NonlinearConstraint(ub=1)}),
    (ValueError, "params out", {"constraints": LinearConstraint([1], 1, params=torch.ones(1))}),
    (ValueError, "lb > ub", {"constraints": LinearConstraint([1] * 3, lb=torch.ones(4, 1), ub=0)}),
    (ValueError, "tol must", {"tol": 0}),
    (ValueError, "max_steps must", {"max_steps": -1}),
]


@pytest.mark.parametrize(("kind", "message", "arguments"), BAD, ids=[case[1] for case in BAD])
def test_bad_input(kind, message, arguments):
    with pytest.raises(kind, match=message):
        argmin(**{"loss": squares, "start": torch.zeros(4, 3), **arguments})


@pytest.mark.parametrize(
    ("message", "options"),
    [
        ("Only argmin", {"A": torch.ones(2, 1, 3), "b": 1}),
        ("one value for each row", {"A": [1, 1, 1], "b": torch.ones(2, 1)}),
        ("single number", {"prox": prox.L2Ball(torch.ones(2, 1))}),
    ],
)
def test_the_optimizer_refuses_a_batch(message, options):
    with pytest.raises(ValueError, match=message):
        UAPD([torch.zeros(3, requires_grad=True)], **options)


@pytest.mark.parametrize("seed", range(4))
def test_a_condition_number_of_1e14_does_not_shorten_the_steps(seed):
    rng = np.random.default_rng(seed)
    rotation = np.linalg.qr(rng.normal(size=(4, 4)))[0]
    X = torch.tensor(np.array([1e-7, 1e-3, 0.1, 1])[:, None] * rotation)
    best = torch.tensor(rng.normal(size=4))
    y = X @ best
    found = argmin(lambda x: (X @ x - y).square().sum(), torch.zeros_like(best))
    assert found.converged
    assert found.x.tolist() == pytest.approx(best.tolist(), abs=1e-6)
