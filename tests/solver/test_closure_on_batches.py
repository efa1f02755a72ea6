"""`for batch in loader: opt.step(closure)` converges with no learning rate and no flag."""

import pytest
import torch

from benchmarks.minibatch import trainers
from torch_uapd import UAPD, LinearConstraint, prox


def least_squares():
    """Return the data, the rows and the closed-form optimum of a noisy constrained fit."""
    torch.manual_seed(0)
    X, A, b = torch.randn(512, 8).double(), torch.randn(2, 8).double(), torch.randn(2).double()
    y = X @ torch.randn(8).double() + torch.randn(512)
    kkt = torch.block_diag(X.T @ X, torch.zeros(2, 2))
    kkt[:8, 8:], kkt[8:, :8] = A.T, A
    return X, y, A, b, torch.linalg.solve(kkt, torch.cat([X.T @ y, b]))[:8]


def train(opt, x, X, y, epochs=20, after_step=lambda: None):
    for _ in range(epochs):
        for rows in torch.randperm(len(X)).split(32):
            opt.step(lambda rows=rows: (X[rows] @ x - y[rows]).square().mean())
            after_step()


def excess(x, best, X, y):
    return ((X @ x - y).square().mean() / (X @ best - y).square().mean()).item() - 1


@pytest.mark.parametrize("stochastic", [None, True])
def test_noisy_least_squares_reaches_the_closed_form(stochastic, either_step):
    X, y, A, b, best = least_squares()
    x = torch.zeros(8, dtype=torch.float64, requires_grad=True)
    opt = UAPD([x], A, b, stochastic=stochastic)
    train(opt, x, X, y)
    assert abs(excess(x, best, X, y)) <= 0.01
    assert opt.stats.feasibility <= 0.02


def test_an_inequality_and_a_prox_hold_after_every_batch():
    X, y, A, b, _ = least_squares()
    x = torch.zeros(8, dtype=torch.float64, requires_grad=True)
    rows = [LinearConstraint(A, b), LinearConstraint([1] * 8, lb=3)]
    opt = UAPD([x], constraints=rows, prox=prox.L1(0.1) + prox.Box(-2, 2))

    def check():
        assert max(row().abs().max() for row in rows) <= 1e-9
        assert x.abs().max() <= 2

    train(opt, x, X, y, epochs=5, after_step=check)


def test_a_user_who_clamps_after_every_step_still_averages_the_noise():
    X, y, A, b, best = least_squares()
    x = torch.zeros(8, dtype=torch.float64, requires_grad=True)
    train(UAPD([x], A, b), x, X, y, after_step=lambda: x.data.mul_(1 - 1e-9))
    assert excess(x, best, X, y) <= 0.01


def test_solve_finishes_what_mini_batches_began():
    X, y, A, b, best = least_squares()
    x = torch.zeros(8, dtype=torch.float64, requires_grad=True)
    opt = UAPD([x], A, b)
    train(opt, x, X, y, epochs=2)
    assert opt.solve(lambda: (X @ x - y).square().mean(), max_steps=200).converged
    torch.testing.assert_close(x.detach(), best, atol=1e-5, rtol=0)


def test_mini_batches_are_noticed_after_a_full_batch_run():
    X, y, A, b, best = least_squares()
    x = torch.zeros(8, dtype=torch.float64, requires_grad=True)
    opt = UAPD([x], A, b)
    opt.solve(lambda: (X @ x - y).square().mean())
    train(opt, x, X, y)
    assert excess(x, best, X, y) <= 0.01


def test_a_closure_that_samples_never_converges():
    X, y, A, b, _ = least_squares()
    x = torch.zeros(8, dtype=torch.float64, requires_grad=True)

    def closure():
        rows = torch.randint(len(X), (32,))
        return (X[rows] @ x - y[rows]).square().mean()

    assert UAPD([x], A, b).solve(closure, max_steps=100).status == "max_steps"


@pytest.mark.parametrize("stochastic", [None, True])
def test_a_stochastic_run_never_converges_on_one_batch(stochastic):
    """Most batches are fitted exactly from the start, so each alone would pass the test."""
    torch.manual_seed(0)
    x, targets = torch.ones(1, requires_grad=True), torch.tensor([1.0] * 7 + [9.0])

    def closure():
        return (x - targets[torch.randint(8, ())]).square().sum() + torch.rand(())

    result = UAPD([x], stochastic=stochastic).solve(closure, max_steps=100)
    assert result.status == "max_steps"
    assert "random" in result.message


@pytest.mark.parametrize("trainer", ["step()", "step(closure)"])
def test_softmax_regression_beats_adam_at_its_best_rate(trainer):
    ours = trainers.train("softmax", trainer, 1.0, seed=0)
    assert ours.loss <= trainers.train("softmax", "Adam", 0.1, seed=0).loss
    assert ours.violation <= 1e-4
