"""A bad constraint gets an error that names the cause, and changes nothing."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from helpers.rows import INF, A, B, assert_solves, fit, nearest, zeros
from torch import nn

from torch_uapd import UAPD, LinearConstraint

NOT_AFFINE = {
    "square": torch.square,
    "cube": lambda x: x**3,
    "abs": torch.abs,
    "relu": torch.relu,
    "tanh": torch.tanh,
    "exp": torch.exp,
    "norm": torch.norm,
    "max": torch.max,
    "median": lambda x: x[:5].median(),
    "sort": lambda x: x.sort().values,
    "product": lambda x: x[0] * x[1],
    "softmax": lambda x: x.softmax(0),
    "clamp": lambda x: x.clamp(-100, 100),
    "round": torch.round,
    "faint square": lambda x: x + 1e-4 * x**2,
    "one row of many": lambda x: torch.cat([1e4 * x.repeat(200), x[:1].abs()]),
    "half detached": lambda x: x + x.detach(),
    "random": lambda x: x + torch.randn_like(x),
    "log": torch.log,
    "ratio": lambda x: x / x.sum(),
}


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)
@pytest.mark.parametrize("name", NOT_AFFINE)
def test_a_function_that_is_not_affine(name, dtype):
    with pytest.raises(ValueError, match="not affine"):
        UAPD([zeros(6, dtype=dtype)], A=NOT_AFFINE[name], b=0)


AFFINE = {
    "centred": lambda W: W - W.mean(0),
    "third differences": lambda W: W.diff(n=3),
    "running sum": lambda W: W.ravel().cumsum(0),
    "symmetric": lambda W: W - W.T,
    "large offset": lambda W: W.sum(0) + 1e7,
    "tiny": lambda W: 1e-12 * W,
    "huge": lambda W: 1e12 * W,
    "fourier": lambda W: torch.fft.fft2(W)[:5],
    "pooled": lambda W: nn.functional.avg_pool2d(W[None], 4),
    "masked": lambda W: torch.where(torch.eye(40) > 0, W, 1.0),
    "offset that cancels": lambda W: (W - 300).diff(),
}


@pytest.mark.parametrize("name", AFFINE)
def test_no_false_alarm_in_float32(name):
    UAPD([zeros(40, 40, dtype=torch.float32)], A=AFFINE[name], b=0)


def with_entry(array, index, value):
    array = array.copy()
    array[index] = value
    return array


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda x: LinearConstraint(A), "without b"),
        (lambda x: LinearConstraint(None, B), "A is missing"),
        (lambda x: LinearConstraint(A, B, lb=0), "either b or lb"),
        (lambda x: LinearConstraint(A, B[:2]), r"b has shape \(2,\) but A has 3 rows"),
        (lambda x: LinearConstraint(lambda x: x[:3], ub=[1, 2]), r"ub has shape \(2,\).* 3 rows"),
        (lambda x: LinearConstraint(A[:, :5], B), "5 columns .* 6 entries"),
        (lambda x: LinearConstraint(A[None], B), r"shape \(1, 3, 6\)"),
        (lambda x: LinearConstraint([[1, 2], [3]], 0), "evenly nested"),
        (lambda x: LinearConstraint(A, "one"), "b must be a tensor"),
        (lambda x: LinearConstraint(A, ub=[1, math.nan, 2]), r"ub\[1\] is nan"),
        (lambda x: LinearConstraint(with_entry(A, (1, 2), np.nan), B), r"A\[1, 2\] is nan"),
        (lambda x: LinearConstraint(sp.csr_array(with_entry(A, (2, 4), INF)), B), r"\[2, 4\] is"),
        (lambda x: LinearConstraint(A, with_entry(B, 2, INF)), r"b\[2\] is inf"),
        (lambda x: LinearConstraint(A, lb=INF), "lb is inf"),
        (lambda x: LinearConstraint(A, lb=[0, 2, 0], ub=1), r"lb > ub in row 1 \(2 > 1\)"),
        (lambda x: LinearConstraint(lambda x: x, lb=1, ub=0), "lb > ub in row 0"),
        (lambda x: LinearConstraint(A, 1j), "complex but A x is real"),
        (lambda x: LinearConstraint(A, lb=1j), "no order"),
        (lambda x: LinearConstraint(1j * A, lb=0), "no order"),
        (lambda x: LinearConstraint(A, B, params=[zeros(6)]), "does not hold"),
        (lambda x: LinearConstraint([1, 1], 0, params=x[:2]), "not a slice"),
        (lambda x: LinearConstraint(A, B, params=[x, x]), "twice"),
        (lambda x: LinearConstraint(A, B, params=[]), "one or more tensors"),
        (lambda x: LinearConstraint(A, B, params=nn.Linear(5, 1)), "one or more tensors"),
        (lambda x: LinearConstraint(lambda x: [x[0], x[1]], 0), "one tensor, not list"),
        (lambda x: LinearConstraint(lambda x: x.detach(), 0), "does not depend"),
        (lambda x: LinearConstraint(lambda x: x > 0, 0), "does not depend"),
        (lambda x: LinearConstraint(lambda x: x * math.nan, 0), "row 0 .* nan"),
        (lambda x: LinearConstraint(lambda _: x.sum(), 0), "not through its arguments"),
        (lambda x: LinearConstraint(lambda w: w[0] + x[1], 0), "not through its arguments"),
        (lambda x: LinearConstraint(lambda u, w: u + w, 0), "one argument for each"),
        (lambda x: (A, B), "must be a LinearConstraint, not tuple"),
    ],
)
def test_an_error_says_what_is_wrong_and_changes_nothing(make, message):
    x = zeros(6)
    opt = UAPD([x], A=A, b=B)
    opt.step(lambda: x.square().sum())
    before = x.tolist(), opt.dual.tolist(), opt.stats
    with pytest.raises((ValueError, TypeError), match=message):
        opt.register_constraint(make(x))
    assert (x.tolist(), opt.dual.tolist(), opt.stats) == before
    assert_solves(opt, [x], nearest(A, B))


def test_errors_of_registration():
    x, frozen = zeros(6), torch.zeros(6)
    with pytest.raises(ValueError, match="registered already"):
        UAPD([x], A=A, b=B, constraints={"A": LinearConstraint(A, B)})
    with pytest.raises(ValueError, match="no LinearConstraint or"):
        UAPD([x], constraints=nn.Linear(1, 1))
    with pytest.raises(ValueError, match="frozen"):
        UAPD([x, frozen], constraints=LinearConstraint(A, B, params=frozen))
    with pytest.raises(ValueError, match="2 entries for 3 rows"):
        UAPD([x], A=A, b=B, dual0=[1, 2])


def test_a_bad_change_is_refused_at_the_next_step_and_can_be_undone():
    x, constraint = zeros(6), LinearConstraint(A, B)
    opt = UAPD([x], constraints=constraint)
    constraint.b = math.nan
    with pytest.raises(ValueError, match="b is nan"):
        fit(opt, x)
    assert not x.any()
    constraint.b = B
    assert_solves(opt, [x], nearest(A, B))
