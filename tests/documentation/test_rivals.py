"""The rivals on problems with a known answer, and within the bounds that their authors prove."""

import math
from itertools import islice

import pytest
import torch

from benchmarks.paper.rivals import acc_uni_pd_grad, fast_gradient, sharp_squared_l1
from torch_uapd import prox


def vector(*values):
    return torch.tensor(values, dtype=torch.float64)


def last(steps, count):
    return next(islice(steps, count - 1, None))


def test_fgm_keeps_its_accelerated_bound_on_an_ill_conditioned_lasso():
    curvature, target, term = torch.logspace(-3, 1, 30).double(), 1.0, prox.L1(1e-3)
    answer = (target - term.weight / curvature).clamp(min=0)

    def h(x):
        return curvature @ (x - target).square() / 2

    steps = fast_gradient(h, [torch.zeros_like(answer)], term, 1e-9, order=2)
    for k, step in enumerate(islice(steps, 300), 1):
        residual = h(step.x) + term.value(step.x) - h(answer) - term.value(answer)
        # ‖x* − x₀‖²/(2 A_k) + ε/2, where A_k ≥ k²/(8L).
        assert residual <= 4 * curvature.max() * answer.square().sum() / k**2 + 1e-9
    assert residual < 1e-4


@pytest.mark.parametrize(("geometry", "order"), [("euclidean", 2), ("entropy", 1)])
def test_fgm_solves_a_game_to_its_accuracy(geometry, order):
    P, epsilon = vector([3, -1], [-2, 1]), 1e-2

    def h(z):
        return (z[:2] @ P).max() - (P @ z[2:]).min()

    start, term = [vector(0.9, 0.1), vector(0.7, 0.3)], prox.Simplex(geometry=geometry)
    z = last(fast_gradient(h, start, term, epsilon, order), 200).x
    assert h(z) <= epsilon
    torch.testing.assert_close(z, vector(3, 4, 2, 5) / 7, atol=epsilon, rtol=0)


def test_acc_uni_pd_grad_finds_the_least_norm_solution_at_an_accelerated_rate():
    A, b = vector([1, 2, 0, 1], [1, 2, 1, 1]), vector(1, 2)
    answer, multiplier = A.pinverse() @ b, torch.linalg.solve(A @ A.T, b)
    L = torch.linalg.matrix_norm(A, 2) ** 2
    steps = acc_uni_pd_grad(lambda x: x @ x / 2, lambda s: s, A, b, 1e-12)
    for k, step in enumerate(islice(steps, 400), 1):
        # 2‖λ*‖/S + √(ε/S), where the total weight S is at least k²/(8L).
        S = k**2 / (8 * L)
        assert (A @ step.x - b).norm() <= 2 * multiplier.norm() / S + math.sqrt(1e-12 / S)
    torch.testing.assert_close(step.x, answer, atol=2e-3, rtol=0)


def test_acc_uni_pd_grad_solves_basis_pursuit():
    A, b = vector([1, 0, 1, 0.2], [0, 1, 1, 0.3]), vector(2, 1)
    steps = acc_uni_pd_grad(prox.SquaredL1().value, sharp_squared_l1, A, b, epsilon=1.0)
    torch.testing.assert_close(last(steps, 2000).x, vector(1, 0, 1, 0), atol=2e-2, rtol=0)


def test_the_rivals_report_every_oracle_call():
    points = []

    def f(x):
        points.append(x)
        return 5 * (x - 1).square().sum()

    step = last(fast_gradient(f, [vector(0, 3)], prox.NonNegative(), 1e-6, order=2), 20)
    assert step.calls == len(points)
    points.clear()
    step = last(acc_uni_pd_grad(f, lambda s: 1 + s / 10, vector([9, 5]), vector(1), 1e-6), 20)
    assert step.calls == len(points) > 40
