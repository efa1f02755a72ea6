"""Gradients through `argmin`, against differences and closed forms."""

import gc
import weakref
from unittest import mock

import pytest
import torch
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from torch_uapd import LinearConstraint, NonlinearConstraint, argmin, prox
from torch_uapd.layers import batch


def nearest(target):
    return lambda x: (x - target).square().flatten(1).sum(1) / 2


def assert_gradients_match_differences(solve, data, tol=1e-4):
    """Compare the slopes of x and of the objective along a random change of each tensor."""
    data = [torch.as_tensor(part).clone().requires_grad_() for part in data]
    found = solve(*data)
    pulls = torch.randn_like(found.x), torch.randn_like(found.objective)

    def values(found):
        return (found.x * pulls[0]).sum(), (found.objective * pulls[1]).sum()

    gradients = [torch.autograd.grad(value, data, retain_graph=True) for value in values(found)]
    for i, part in enumerate(data):
        move = torch.randn_like(part)
        with torch.no_grad(), mock.patch.object(batch, "_MOST_ENTRIES", 100):  # Newton is faster.
            ends = [
                values(solve(*data[:i], part + h * move, *data[i + 1 :])) for h in (1e-4, -1e-4)
            ]
        for output in range(2):
            slope = (gradients[output][i] * move).sum().item()
            expected = (ends[0][output] - ends[1][output]).item() / 2e-4
            assert slope == pytest.approx(expected, abs=tol, rel=tol), (i, output)
        assert gradients[0][i].any(), f"tensor {i} has no effect, so it is not tested"


def test_linear_rows_and_entrywise_terms(either_method):
    X = torch.randn(12, 6)

    def solve(y, A, b, C, ub, penalty, weight, center, lb, cap, l2):
        rows = [
            LinearConstraint(C[:2], ub=ub),
            LinearConstraint(lambda x: x @ C[2:].T, lb=0.3, ub=0.4, penalty=penalty),
        ]
        term = prox.L1(weight, center) + prox.Box(lb, cap) + prox.ElasticNet(0, l2)
        return argmin(
            lambda x: (x @ X.T - y).square().add(1).sqrt().sum(1),
            torch.zeros(3, 6),
            A,
            b,
            constraints=rows,
            prox=term,
            tol=1e-10,
        )

    data = [3 * torch.randn(3, 12), torch.rand(3, 1, 6), 0.1 * torch.rand(3, 1), torch.randn(4, 6)]
    data += [torch.full((2,), 0.1), torch.tensor([0.1, 3.0]), 0.8, 0.05 * torch.rand(6)]
    data += [-0.2, torch.full((3, 1), 0.3), 0.5]
    assert_gradients_match_differences(solve, data)


def test_non_linear_rows(either_method):
    def solve(target, weights, cap, level, penalty):
        rows = [
            NonlinearConstraint(lambda x: (weights * x.square()).sum(1), ub=cap),
            NonlinearConstraint(lambda x: x[:, 0].exp() + x[:, 1], level),
            NonlinearConstraint(lambda x: x[:, 2:].square(), ub=0.01, penalty=penalty),
        ]
        return argmin(nearest(target), torch.zeros(2, 4), constraints=rows, tol=1e-10)

    data = [2 * torch.randn(2, 4), 1 + torch.rand(4), torch.tensor([0.5, 0.7]), 1.1, 0.3]
    assert_gradients_match_differences(solve, data)


TERMS = {
    "simplex": (lambda r: prox.Simplex(r), [torch.tensor([[1.0], [2.0]])]),
    "capped simplex": (lambda r, cap: prox.Simplex(r, dim=1) + prox.Box(ub=cap), [1.0, 0.6]),
    "groups": (lambda w, l2: prox.GroupL1(w) + prox.ElasticNet(0.1, l2), [torch.ones(2, 3), 0.5]),
    "L2 ball": (prox.L2Ball, [torch.tensor([0.5, 20.0]).view(2, 1, 1), torch.full((3,), 0.1)]),
    "L1 ball": (prox.L1Ball, [1.5]),
    "squared L1": (prox.SquaredL1, [0.3]),
    "nuclear norm": (prox.NuclearNorm, [torch.tensor([1.0, 1.5])]),
    "cone": (prox.PSDCone, []),
}


@pytest.mark.parametrize("name", TERMS)
def test_terms_that_couple_entries(name):
    make, data = TERMS[name]
    weights = 1 + torch.rand(3, 3)

    def solve(target, *own):
        return argmin(
            lambda x: (weights * (x - target).square()).sum((1, 2)) / 2,
            torch.zeros(2, 3, 3),
            prox=make(*own),
            tol=1e-10,
        )

    data = [torch.as_tensor(part).double() for part in data]
    assert_gradients_match_differences(solve, [torch.randn(2, 3, 3), *data])


def test_a_ball_beside_sparse_rows():
    A = torch.tensor([[1.0, 1, 0, 0, 0], [0, 0, 1, -1, 0]]).to_sparse()

    def solve(target, b, radius):
        return argmin(nearest(target), torch.zeros(2, 5), A, b, prox=prox.L2Ball(radius), tol=1e-10)

    assert_gradients_match_differences(solve, [2 * torch.randn(2, 5), torch.rand(2) / 2, 1.0])


def test_a_large_badly_scaled_problem_needs_no_hessian():
    n = 20_000
    curvature = 10 ** (4 * torch.rand(n))
    target = torch.randn(n, requires_grad=True)
    found = argmin(
        lambda x: (curvature * (x - target).square()).sum(), torch.zeros(n), torch.ones(n), 1
    )
    exact = target + (1 - target.sum()) / curvature / curvature.reciprocal().sum()
    pull = torch.randn(n)
    assert_close(
        *(torch.autograd.grad(x, target, pull) for x in (found.x, exact)), atol=1e-6, rtol=0
    )


def test_dependent_rows_give_the_gradient_of_the_independent_ones(either_method):
    target = torch.randn(3, 4, requires_grad=True)
    b = torch.randn(3, 2, requires_grad=True)
    A = torch.randn(2, 4)
    mix = torch.tensor([[1.0, 0], [0, 1], [1, 1], [2, 0]])
    pull = torch.randn(3, 4)
    both = [argmin(nearest(target), torch.zeros(3, 4), M @ A, b @ M.T) for M in (mix, mix[:2])]
    assert_close(*(torch.autograd.grad(f.x, (target, b), pull) for f in both), atol=1e-6, rtol=0)


@pytest.mark.usefixtures("only_newton")
def test_inequalities_that_pin_an_entry_pin_its_gradient():
    """The multipliers are zero, but the first entry cannot move to either side."""
    target = torch.tensor([[1.0, 2.0]], requires_grad=True)
    rows = [LinearConstraint([1, 0], ub=1), LinearConstraint([2, 0], lb=2)]
    argmin(nearest(target), torch.zeros(1, 2), constraints=rows).x.sum().backward()
    assert_close(target.grad, torch.tensor([[0.0, 1.0]]))


def test_a_weakly_active_bound_gives_one_of_the_two_slopes(either_method):
    target = torch.tensor([[0.0, 1.0, -1.0]], requires_grad=True)
    argmin(nearest(target), torch.zeros(1, 3), prox=prox.NonNegative()).x.sum().backward()
    assert target.grad.round(decimals=6).tolist() in ([[0, 1, 0]], [[1, 1, 0]])


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)
def test_the_vertex_of_a_linear_program_follows_its_bounds_only(either_method, dtype):
    costs = torch.tensor([[3.0, 1.0, 2.0]], dtype=dtype, requires_grad=True)
    b = torch.tensor(1.5, dtype=dtype, requires_grad=True)
    found = argmin(lambda x: (costs * x).sum(1), 0 * costs, [1] * 3, b, prox=prox.Box(0, 1))
    of_costs, of_b = torch.autograd.grad(found.x[0, 2], (costs, b), retain_graph=True)
    assert [*of_costs[0].tolist(), of_b] == pytest.approx([0, 0, 0, 1], abs=1e-5)
    of_costs, of_b = torch.autograd.grad(found.objective, (costs, b))
    assert [*of_costs[0].tolist(), of_b] == pytest.approx([0, 1, 0.5, 2], abs=1e-3)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)
def test_a_solution_that_is_not_unique(either_method, dtype):
    y = torch.tensor([1.0, 2.0], dtype=dtype, requires_grad=True)

    def solve(**options):
        return argmin(lambda x: (x.sum(1) - y).square(), y.new_zeros(2, 3), **options).x

    assert_close(torch.autograd.grad(solve().sum(), y)[0], torch.ones_like(y), atol=1e-4, rtol=0)
    with pytest.raises(RuntimeError, match=r"problem 1 .* not unique.*ridge"):
        solve()[1, 0].backward()
    x = solve(check=False)
    with pytest.warns(UserWarning, match="not unique"):
        (x[0].sum() + x[1, 0]).backward()
    assert y.grad.tolist() == pytest.approx([1, 0], abs=1e-4)


def test_a_kink_has_an_answer_but_no_gradient():
    y = torch.randn(2, 7, requires_grad=True)
    found = argmin(lambda m: (m - y).abs().sum(1) + 0.01 * m[:, 0] ** 2, torch.zeros(2, 1))
    assert_close(found.x[:, 0], y.median(1).values, atol=1e-5, rtol=0)
    for output in (found.x, found.objective):
        with pytest.raises(RuntimeError, match=r"kink.*soft rows"):
            output.sum().backward()


@pytest.mark.usefixtures("only_newton")
def test_a_kink_that_the_start_lies_on_is_found():
    target = torch.tensor([[0.0], [3.0]], requires_grad=True)
    x = argmin(lambda x: nearest(target)(x) + x.abs().sum(1), torch.zeros(2, 1)).x
    assert torch.autograd.grad(x[1], target, retain_graph=True)[0].tolist() == [
        [0],
        [pytest.approx(1)],
    ]
    with pytest.raises(RuntimeError, match=r"problem 0 .* kink"):
        x.sum().backward()


POINTS = torch.tensor([[1.0, 1.0], [3.0, 1.2], [-1.0, 1.3], [1.1, -2.0]], dtype=torch.float64)
KINKS = {
    "at zero": lambda y: {"loss": lambda x: (x - y * POINTS[1]).square().sum() + 3 * x.abs().sum()},
    "of a norm": lambda y: {"loss": lambda x: (x - y * POINTS).norm(dim=1).sum()},
    "of a row": lambda y: {
        "loss": lambda x: (x - y * POINTS[1]).square().sum(),
        "constraints": NonlinearConstraint(lambda x: x.abs().sum(), ub=1),
    },
}


@pytest.mark.parametrize("name", KINKS)
def test_a_kink_that_the_answer_is_only_near_to(name):
    y = torch.tensor(1.0, requires_grad=True)
    found = argmin(start=torch.full((2,), 0.3), max_steps=2000, **KINKS[name](y))
    with pytest.raises(RuntimeError, match="kink"):
        found.x.sum().backward()


def test_transforms_are_refused_by_name():
    def solve(target):
        return argmin(nearest(target), torch.zeros(2, 3)).x

    with pytest.raises(RuntimeError, match=r"torch\.func"):
        torch.func.jacrev(solve)(torch.ones(2, 3))
    with pytest.raises(RuntimeError, match="vectorize"):
        torch.autograd.functional.jacobian(solve, torch.ones(2, 3), vectorize=True)


def test_a_term_of_ones_own_has_an_answer_but_no_gradient():
    class PositivePart(prox.Prox):
        def value(self, x):
            return x.relu().sum()

        def prox(self, z, step):
            return z - z.clamp(0, step)

    target = torch.tensor([[-1.0, 0.5, 3.0]], requires_grad=True)
    x = argmin(nearest(target), torch.zeros(1, 3), prox=PositivePart()).x
    assert_close(x, torch.tensor([[-1.0, 0, 2]]), atol=1e-5, rtol=0)
    with pytest.raises(RuntimeError, match=r"your own.*torch_uapd\.prox"):
        x.sum().backward()


@pytest.mark.parametrize("has_second_derivative", [True, False])
def test_a_custom_function(either_method, has_second_derivative):
    class Cosh(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.save_for_backward(x)
            return x.cosh()

        @staticmethod
        def backward(ctx, gradient):
            (x,) = ctx.saved_tensors
            return gradient * (x if has_second_derivative else x.detach()).sinh()

    target = torch.randn(3, 2, requires_grad=True)
    x = argmin(lambda x: (Cosh.apply(x - target) + x.square()).sum(1), torch.zeros(3, 2)).x
    assert_close((x - target).sinh(), -2 * x, atol=1e-4, rtol=0)
    if has_second_derivative:
        curvature = (x - target).cosh()
        assert_close(torch.autograd.grad(x.sum(), target)[0], curvature / (curvature + 2))
    else:
        with pytest.raises(RuntimeError, match="no second derivative"):
            x.sum().backward()


@pytest.mark.parametrize("output", ["x", "objective"])
def test_a_second_derivative_is_refused(either_method, output):
    target = torch.rand(2, 3, requires_grad=True)
    found = argmin(nearest(target.square()), torch.zeros(2, 3), [1, 2, 3], 1)
    (gradient,) = torch.autograd.grad(getattr(found, output).sum(), target, create_graph=True)
    with pytest.raises(RuntimeError, match="only once"):
        torch.autograd.grad(gradient.sum(), target)


def test_solving_changes_no_argument_and_no_gradient(either_method):
    model = torch.nn.Linear(2, 3)
    target = model(torch.randn(4, 2))
    start = torch.ones(4, 3, requires_grad=True)
    cap = NonlinearConstraint(lambda x: (x - model.bias).square().sum(1), ub=0.1)
    x = argmin(lambda x: nearest(target)(x.add_(0)), start, constraints=cap).x
    assert model.weight.grad is model.bias.grad is None
    x.sum().backward()
    assert start.grad is None
    assert start.equal(torch.ones(4, 3))
    assert model.weight.grad.any()


def test_there_is_a_graph_only_if_one_is_wanted():
    target = torch.randn(2, 3)
    assert not argmin(nearest(target), torch.zeros(2, 3, requires_grad=True)).x.requires_grad
    with torch.no_grad():
        assert not argmin(nearest(target.requires_grad_()), torch.zeros(2, 3)).x.requires_grad


def test_inference_mode_with_data_that_were_made_in_it(either_method):
    with torch.inference_mode():
        target = torch.randn(3, 4)
        weights = torch.ones(4)
        found = argmin(
            lambda x: (x * (x / 2 - target)) @ weights,
            torch.zeros(3, 4),
            constraints=[
                LinearConstraint(torch.eye(4)[:1], torch.zeros(1)),
                NonlinearConstraint(lambda x: x.square() @ weights, ub=torch.full((3,), 100.0)),
            ],
            prox=prox.L1(0.1 * weights),
        )
    assert_close(
        found.x[:, 1:], torch.nn.functional.softshrink(target, 0.1)[:, 1:], atol=1e-5, rtol=0
    )


@pytest.mark.parametrize("around", ["autocast", "checkpoint", "compile", "compiled loss"])
def test_what_is_set_around_it(around):
    model = torch.nn.Linear(2, 3).float()
    X = torch.randn(4, 2).float()

    def forward(X):
        target = model(X)
        loss = lambda x: x.square().sum(1) / 2 - (x[:, None] @ target[:, :, None])[:, 0, 0]  # noqa: E731
        loss = torch.compile(loss, backend="aot_eager") if around == "compiled loss" else loss
        return argmin(loss, X.new_zeros(4, 3), [1, 1, 1], 0).x

    with torch.autocast("cpu", torch.bfloat16, enabled=around == "autocast"):
        if around == "checkpoint":
            x = checkpoint(forward, X, use_reentrant=False)
        else:
            x = (torch.compile(forward, backend="eager") if around == "compile" else forward)(X)
    exact = model(X) - model(X).mean(1, keepdim=True)
    tol = 0.05 if around == "autocast" else 1e-5
    gradients = [torch.autograd.grad(x.square().sum(), model.weight) for x in (x, exact)]
    assert_close((x, gradients[0]), (exact, gradients[1]), atol=tol, rtol=tol)


def test_nothing_outlives_the_solution(either_method):
    target = torch.randn(2, 3, requires_grad=True) * 2
    reference = weakref.ref(target)
    gc.disable()
    try:
        argmin(nearest(target), torch.zeros(2, 3), [1, 1, 1], 1).x.square().sum().backward()
        del target
        if either_method == "solver":  # An optimizer has cycles.
            gc.collect()
        assert reference() is None
    finally:
        gc.enable()


def test_solutions_in_sequence_pass_gradients_back_through_the_center():
    def solve(targets, first):
        held = first
        for target in targets:
            found = argmin(nearest(target), held, [1] * 4, 1, prox=prox.L1(0.3, held))
            held = found.x
        return found

    assert_gradients_match_differences(solve, [0.3 * torch.randn(3, 2, 4), torch.rand(2, 4)])
