"""The seeded instances. `size` scales the number of matrix entries."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.signal import lfilter
from scipy.spatial.distance import cdist
from scipy.special import expit, softmax

from . import references
from .problems import (
    BasisPursuit,
    Deviations,
    Lasso,
    Logistic,
    Network,
    Portfolio,
    Problem,
    Shortfall,
    Transport,
)

TINY = 0.01  # The size for warming a library up, and for tests.


def scaled(size: float, *lengths: int) -> list[int]:
    return [round(length * math.sqrt(size)) for length in lengths]


def correlated(rng: np.random.Generator, rows: int, columns: int, rho: float) -> np.ndarray:
    """Unit-variance features; columns i and j have correlation rho^|i - j|."""
    noise = rng.standard_normal((rows, columns))
    noise[:, 1:] *= math.sqrt(1 - rho**2)
    return lfilter([1], [1, -rho], noise, axis=1)


def sparse_vector(rng: np.random.Generator, length: int, nonzeros: int) -> np.ndarray:
    x = np.zeros(length)
    x[rng.choice(length, nonzeros, replace=False)] = rng.standard_normal(nonzeros)
    return x


def logistic(size: float = 1) -> Logistic:
    rng = np.random.default_rng(0)
    # A larger instance has more samples of the same features.
    features = scaled(min(size, 1), 200)[0]
    X = correlated(rng, round(5000 * 200 * size / features), features, 0.9)
    truth = rng.standard_normal(features) * 2 / math.sqrt(features)
    y = (rng.random(len(X)) < expit(X @ truth)).astype(float)
    A, b = rng.standard_normal((10, features)), rng.standard_normal(10)
    return Logistic(X=X, y=y, A=A, b=b, solution=references.newton(X, y, A, b))


def logistic_raw(size: float = 1) -> Logistic:
    """The same problem, with the features in units from 0.01 to 100."""
    base = logistic(size)
    units = np.random.default_rng(1).permutation(np.logspace(-2, 2, len(base.solution)))
    return replace(base, X=base.X * units, A=base.A * units, solution=base.solution / units)


def lasso(size: float = 1) -> Lasso:
    rng = np.random.default_rng(2)
    samples, features, nonzeros = scaled(size, 1000, 2000, 100)
    X = correlated(rng, samples, features, 0.7)
    y = X @ sparse_vector(rng, features, nonzeros) + rng.standard_normal(samples)
    l1 = 0.02 * abs(y @ X).max() / samples
    A, b = np.ones((1, features)), np.zeros(1)
    unsolved = Lasso(X=X, y=y, l1=l1, A=A, b=b, solution=np.zeros(features))
    return replace(unsolved, solution=references.active_set(unsolved))


def basis_pursuit(size: float = 1) -> BasisPursuit:
    rng = np.random.default_rng(3)
    rows, columns, nonzeros = scaled(size, 500, 2500, 75)
    A = rng.standard_normal((rows, columns)) / math.sqrt(rows)
    x = sparse_vector(rng, columns, nonzeros)
    return BasisPursuit(A=A, b=A @ x, solution=references.certify_sparsest(A, x))


def portfolio(size: float = 1) -> Portfolio:
    """Annual risk from a market factor, 19 weaker factors and each asset's own."""
    rng = np.random.default_rng(4)
    (assets,) = scaled(size, 2000)
    F = np.vstack([0.16 * rng.normal(1, 0.3, assets), rng.normal(0, 0.04, (19, assets))])
    specific = rng.uniform(0.15, 0.5, assets) ** 2
    A, b = np.ones((1, assets)), np.ones(1)
    unsolved = Portfolio(F=F, specific=specific, A=A, b=b, solution=np.zeros(assets))
    return replace(unsolved, solution=references.active_set(unsolved))


def transport(size: float = 1) -> Transport:
    """Squared distances between two clouds of unequal masses in the plane."""
    rng = np.random.default_rng(5)
    (n,) = scaled(size, 200)
    cost = cdist(rng.random((n, 2)), rng.normal(0.5, 0.3, (n, 2)), "sqeuclidean").ravel()
    masses = rng.uniform(0.5, 1.5, (2, n))
    b = (masses / masses.sum(1, keepdims=True)).ravel()
    eye, ones = sparse.eye(n), np.ones((1, n))
    A = sparse.vstack([sparse.kron(eye, ones, "csr"), sparse.kron(ones, eye, "csr")], "csr")
    return Transport(cost=cost, A=A, b=b, solution=references.simplex(cost, A, b))


def deviations(size: float = 1) -> Deviations:
    """A regression with heavy-tailed noise, whose coefficients sum to zero."""
    rng = np.random.default_rng(7)
    features = scaled(min(size, 1), 200)[0]
    X = rng.standard_normal((round(2000 * 200 * size / features), features))
    y = X @ rng.standard_normal(features) + rng.standard_t(2, len(X))
    A, b = np.ones((1, features)), np.zeros(1)
    return Deviations(X=X, y=y, A=A, b=b, solution=references.least_deviations(X, y, A, b))


def shortfall(size: float = 1) -> Shortfall:
    """Daily returns with heavy tails, from five factors and each asset's own."""
    rng = np.random.default_rng(8)
    scenarios, assets = scaled(size, 10_000, 200)
    returns = rng.standard_t(4, (scenarios, 5)) @ rng.normal(0.003, 0.004, (5, assets))
    returns += 0.01 * rng.standard_t(4, returns.shape) + 5e-4
    tail, A, b = scenarios // 20, np.ones((1, assets)), np.ones(1)
    solution = references.least_shortfall(returns, tail)
    return Shortfall(returns=returns, tail=tail, A=A, b=b, solution=solution)


def network(size: float = 1) -> Network:
    """Predict four noisy shares, with a last layer whose outputs sum to one for any input."""
    rng = np.random.default_rng(6)
    inputs, width, outputs = 10, 32, 4
    X = correlated(rng, scaled(size, 1000)[0], inputs, 0.5)
    scores = np.sin(X @ rng.normal(0, 0.4, (inputs, 16))) @ rng.normal(0, 0.5, (16, outputs))
    Y = softmax(scores, axis=1) + rng.normal(0, 0.01, scores.shape)
    first = rng.uniform(-1, 1, (inputs + 1) * width) / math.sqrt(inputs)
    last = rng.uniform(-1, 1, (width + 1) * outputs) / math.sqrt(width)
    rows = np.eye(width + 1)
    A = np.hstack([np.zeros((width + 1, len(first))), np.kron(rows, np.ones(outputs))])
    return Network(X=X, Y=Y, width=width, A=A, b=rows[-1], solution=np.concatenate([first, last]))


BUILDERS: dict[str, Callable[[float], Problem]] = {
    "logistic": logistic,
    "logistic-raw": logistic_raw,
    "lasso": lasso,
    "basis-pursuit": basis_pursuit,
    "portfolio": portfolio,
    "transport": transport,
    "deviations": deviations,
    "shortfall": shortfall,
    "network": network,
}
LARGE = {"logistic-10x": "logistic", "lasso-10x": "lasso", "deviations-10x": "deviations"}
TITLES = {
    "logistic": "Logistic, 5,000 × 200",
    "logistic-raw": "Logistic in raw units, 5,000 × 200",
    "logistic-10x": "Logistic, 50,000 × 200",
    "lasso": "Zero-sum lasso, 1,000 × 2,000",
    "lasso-10x": "Zero-sum lasso, 3,162 × 6,325",
    "basis-pursuit": "Basis pursuit, 500 × 2,500",
    "portfolio": "Long-only portfolio, 2,000 assets",
    "transport": "Optimal transport, 200 × 200",
    "deviations": "Absolute deviations, 2,000 × 200",
    "deviations-10x": "Absolute deviations, 20,000 × 200",
    "shortfall": "CVaR, 10,000 scenarios × 200 assets",
    "network": "Network, loss after 1,000 calls",
}
PROBLEMS = list(TITLES)


def build(name: str, size: float | None = None) -> Problem:
    return BUILDERS[LARGE.get(name, name)](size or (10 if name in LARGE else 1))
