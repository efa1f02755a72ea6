"""Paper mode against a NumPy transcription of Algorithms 1 and 2, which shares no code with it."""

from itertools import islice

import numpy as np
import pytest
import torch
from helpers.combinations import pairwise
from scipy.special import softmax

from torch_uapd import UAPD, prox

STEPS, TOLERANCE = 100, 1e-10
N, WEIGHT, LOW, HIGH = 8, 0.3, -0.2, 0.3

rng = np.random.default_rng(0)
X, TARGET = rng.normal(size=(12, N)), rng.normal(size=12)
ROWS = rng.normal(size=(3, N))
RIGHT = ROWS @ np.full(N, 1 / N)
START = softmax(0.3 * rng.normal(size=N))  # inside every set below

# For each term: the package's prox, ∇φ, and z, t ↦ argmin over Q of t g(v) + φ(v) − ⟨z, v⟩.
TERMS = {
    "none": (None, lambda x: x, lambda z, t: z),
    "l1": (prox.L1(WEIGHT), lambda x: x, lambda z, t: z - z.clip(-t * WEIGHT, t * WEIGHT)),
    "box": (prox.Box(LOW, HIGH), lambda x: x, lambda z, t: z.clip(LOW, HIGH)),
    "entropy": (
        prox.Simplex(geometry="entropy"),
        lambda x: np.log(x + 1e-300),
        lambda z, t: softmax(z),
    ),
}


def printed(h, grad, mirror, argmin, A, b, mu=0, M0=1, gamma0=1, delta=1, A_norm=None, dual0=0):
    """Yield the iterates of Algorithm 1. The body of its inner loop is Algorithm 2."""
    A_norm = np.linalg.svd(A, compute_uv=False).max(initial=0) if A_norm is None else A_norm
    x, v, lam, beta, gamma, M, k = START, START, np.zeros(len(b)) + dual0, 1, gamma0, M0, 0
    while True:
        i = 0
        while True:
            M_try = 2**i * M
            alpha = np.sqrt(beta * gamma) / np.sqrt(beta * M_try + A_norm**2)
            delta_try = delta * beta / (1 + alpha) / (k + 1)
            y = (x + alpha * v) / (1 + alpha)
            lam_try = lam + alpha / beta * (A @ v - b)
            weight = mu + gamma / alpha
            pull = mu * mirror(y) + gamma / alpha * mirror(v) - grad(y) - A.T @ lam_try
            v_try = argmin(pull / weight, 1 / weight)
            x_try = (x + alpha * v_try) / (1 + alpha)
            model = h(y) + grad(y) @ (x_try - y) + M_try / 2 * np.sum((x_try - y) ** 2)
            if h(x_try) - model <= delta_try / 2:
                break
            i += 1
        x, v, M, k = x_try, v_try, M_try, k + 1
        lam = lam + alpha / beta * (A @ v - b)
        gamma, beta = (gamma + mu * alpha) / (1 + alpha), beta / (1 + alpha)
        scalars = {"M": M, "beta": beta, "gamma": gamma, "alpha": alpha, "delta": delta_try}
        yield {"x": x, "v": v, "dual": lam, "trials": i + 1, **scalars}


def assert_same_steps(term, power, rows, **options):
    """Compare the two on h(x) = Σ |Xx − target|^power / power."""
    package_term, mirror, argmin = TERMS[term]
    A, b = ROWS[:rows], RIGHT[:rows]

    def h(x):
        return np.sum(np.abs(X @ x - TARGET) ** power) / power

    def grad(x):
        residual = X @ x - TARGET
        return X.T @ (np.sign(residual) * np.abs(residual) ** (power - 1))

    def closure():
        return (torch.tensor(X) @ x - torch.tensor(TARGET)).abs().pow(power).sum() / power

    x = torch.tensor(START, requires_grad=True)
    constraint = {"A": A, "b": b} if rows else {}
    opt = UAPD([x], prox=package_term, method="paper", **constraint, **options)
    for k, expected in enumerate(islice(printed(h, grad, mirror, argmin, A, b, **options), STEPS)):
        opt.step(closure)
        found = {"x": x.detach(), "v": opt.state[x]["v"], "dual": opt.dual, **vars(opt.stats)}
        for name, value in expected.items():
            error = np.abs(np.asarray(found[name]) - value).max(initial=0)
            assert error <= TOLERANCE, f"{name} is off by {error:.1e} at step {k + 1}"
    # With the computed ‖A‖, constrained steps can be too short ever to be rejected.
    if not rows or "M0" in options:
        assert options.get("M0", 1) < opt.stats.M, "the line search never ran"


@pairwise(term=TERMS, power_and_mu=[(2, 0), (2, 0.2), (1.5, 0)], rows=[3, 0])
def test_paper_mode_is_the_printed_algorithm(term, power_and_mu, rows):
    power, mu = power_and_mu
    assert_same_steps(term, power, rows, mu=mu)


@pytest.mark.parametrize("term", ["l1", "entropy"])
def test_paper_mode_takes_its_constants_as_given(term):
    options = {"M0": 0.03, "gamma0": 2.5, "delta": 0.01, "A_norm": 7.0}
    assert_same_steps(term, 1.3, 3, mu=0.1, dual0=np.array([0.5, -1.0, 2.0]), **options)
