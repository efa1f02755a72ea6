"""Bad input to a non-linear constraint gets a clear error, and changes nothing."""

import math

import pytest
import scipy.optimize
import torch

from torch_uapd import UAPD, LinearConstraint, NonlinearConstraint

MISTAKES = {
    "was not part of the loss": lambda rows, x: 0 * rows.enforce(x @ x).detach(),
    "have no gradient": lambda rows, x: rows.enforce((x @ x).detach()),
    "NaN or infinite": lambda rows, x: rows.enforce(x @ x * math.nan),
    r"shape \(2,\), but had \(\)": lambda rows, x: rows.enforce(x),
    "one tensor, not list": lambda rows, x: rows.enforce([x @ x]),
    "complex": lambda rows, x: rows.enforce(x @ x * 1j),
}


@pytest.mark.parametrize("call", ["step", "closure", "solve"])
@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_with_enforce(message, call):
    x, rows = torch.ones(2, requires_grad=True), NonlinearConstraint(ub=1)
    opt = UAPD([x], constraints=rows)

    def train(term):
        def closure():
            opt.zero_grad()
            (loss := (x - 3).square().sum() + term(rows, x)).backward()
            return loss

        if call == "step":
            closure()
        return (
            opt.solve(closure) if call == "solve" else opt.step(closure if call != "step" else None)
        )

    def right(rows, x):
        return rows.enforce(x @ x)

    train(right)
    before = x.tolist(), opt.dual.tolist(), repr(opt.stats)
    with pytest.raises((ValueError, TypeError, RuntimeError, FloatingPointError), match=message):
        train(MISTAKES[message])
    assert (x.tolist(), opt.dual.tolist(), repr(opt.stats)) == before
    train(right)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: scipy.optimize.NonlinearConstraint(sum, 0, 1),
            "NumPy arrays.*torch_uapd.Nonlinear",
        ),
        (lambda: LinearConstraint(torch.square, 1), "not affine.*NonlinearConstraint"),
        (lambda: NonlinearConstraint(torch.square), r"c\(x\) was given without b"),
        (lambda: NonlinearConstraint(torch.eye(2), 1), "fun must be a function"),
        (lambda: NonlinearConstraint(lb=1, ub=0), "lb > ub"),
        (lambda: NonlinearConstraint(torch.square, [1, 2, 3]), r"b has shape \(3,\).* 2 rows"),
        (lambda: NonlinearConstraint(lambda x: (x > 0).float(), 1), "no gradient"),
        (lambda: NonlinearConstraint(lambda: 1, 1), "one argument for each"),
    ],
)
def test_a_bad_constraint_is_not_registered(make, message):
    opt = UAPD([torch.ones(2, requires_grad=True)])
    with pytest.raises((ValueError, TypeError), match=message):
        opt.register_constraint(make())
    assert opt.duals == {}


def test_the_printed_method_refuses_it():
    with pytest.raises(ValueError, match="only linear constraints"):
        UAPD(
            [torch.ones(2, requires_grad=True)],
            constraints=NonlinearConstraint(ub=1),
            method="paper",
        )


def test_enforce_needs_an_optimizer_and_no_function():
    x = torch.ones(2, requires_grad=True)
    with pytest.raises(RuntimeError, match="No optimizer"):
        NonlinearConstraint(ub=1).enforce(x)
    with pytest.raises(RuntimeError, match="has a fun"):
        NonlinearConstraint(torch.square, ub=1).enforce(x)


def test_solve_needs_one_call_of_enforce():
    x, rows = torch.ones(2, requires_grad=True), NonlinearConstraint(ub=1)
    opt = UAPD([x], constraints=rows)
    with pytest.raises(RuntimeError, match="does not call enforce for 'constraint0'"):
        opt.solve(lambda: x @ x)
    with pytest.raises(RuntimeError, match="twice"):
        opt.solve(lambda: x @ x + rows.enforce(x) + rows.enforce(x))
    assert x.tolist() == [1, 1]
