"""The kinds of problem: minimise loss(x) + l1 ‖x‖₁ subject to A x = b, and perhaps x >= 0.

`loss` and `error` work on NumPy arrays and on tensors, so that checking a solver never wakes the
other library's thread pool, whose spinning would slow the solver down.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import torch
from scipy.sparse.linalg import svds
from scipy.special import expit
from torch.nn import functional

Array = Any  # A NumPy array or a tensor; for A, also a SciPy sparse matrix.


def norm(x: Array) -> float:
    return math.sqrt(x @ x)


def squared_norm(matrix: Array) -> float:
    """The square of the largest singular value."""
    if matrix.shape[0] == 1:
        return norm(matrix[0]) ** 2
    start = np.random.default_rng(0).standard_normal(min(matrix.shape))
    return float(svds(matrix, k=1, v0=start, tol=1e-3, return_singular_vectors=False)[0] ** 2)


@dataclass(kw_only=True)
class Problem:
    """The constraints and the reference solution; a subclass adds the loss."""

    A: Array
    b: Array
    solution: Array
    l1: float = 0.0
    nonnegative: ClassVar[bool] = False
    calls: ClassVar[int | None] = None  # If set, solvers are compared after this many calls.

    def __post_init__(self) -> None:
        self.optimum = self.objective(self.solution)
        # With b = 0, a residual is relative to the terms that have to cancel.
        self.row_scale = norm(self.b) or norm(abs(self.A) @ abs(self.solution))

    def loss(self, x: Array) -> Array:
        raise NotImplementedError

    def loss_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """For the NumPy peers, which are spared autograd."""
        raise NotImplementedError

    def curvature(self) -> float:
        """The gradient's Lipschitz constant or a stand-in: the unit of the peers' grids."""
        raise NotImplementedError

    def start(self) -> np.ndarray:
        return np.zeros(self.A.shape[1])

    def residual(self, x: Array) -> Array:
        return self.A @ x - self.b

    def objective(self, x: Array) -> float:
        return float(self.loss(x) + self.l1 * abs(x).sum())

    def violation(self, x: Array) -> float:
        rows = norm(self.residual(x)) / self.row_scale
        return max(rows, norm(x.clip(max=0)) / norm(self.solution)) if self.nonnegative else rows

    def error(self, x: Array) -> float:
        """The larger of the relative errors in objective and feasibility."""
        return max(abs(self.objective(x) / self.optimum - 1), self.violation(x))

    def to_torch(self) -> "Problem":
        """The same problem on tensors that share its memory."""
        arrays = {k: v for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **{k: torch.from_numpy(v) for k, v in arrays.items()})


@dataclass(kw_only=True)
class Logistic(Problem):
    X: Array
    y: Array

    def loss(self, x: Array) -> Array:
        z = self.X @ x
        if isinstance(z, torch.Tensor):
            return functional.binary_cross_entropy_with_logits(z, self.y)
        return self._cross_entropy(z)

    def loss_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        z = self.X @ x
        return self._cross_entropy(z), (expit(z) - self.y) @ self.X / len(z)

    def curvature(self) -> float:
        return squared_norm(self.X) / (4 * len(self.y))

    def _cross_entropy(self, z: np.ndarray) -> float:
        return np.mean(np.log1p(np.exp(-abs(z))) + z.clip(min=0) - self.y * z)


@dataclass(kw_only=True)
class Lasso(Problem):
    X: Array
    y: Array

    def loss(self, x: Array) -> Array:
        return ((self.X @ x - self.y) ** 2).mean() / 2

    def loss_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        r = self.X @ x - self.y
        return r @ r / (2 * len(r)), r @ self.X / len(r)

    def curvature(self) -> float:
        return squared_norm(self.X) / len(self.y)

    def hessian(self, support: np.ndarray) -> np.ndarray:
        columns = self.X[:, support]
        return columns.T @ columns / len(self.y)


@dataclass(kw_only=True)
class BasisPursuit(Problem):
    l1: float = 1.0

    def loss(self, x: Array) -> Array:
        return 0.0

    def loss_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        return 0.0, np.zeros_like(x)

    def curvature(self) -> float:
        return math.sqrt(len(self.solution)) / norm(self.solution)


@dataclass(kw_only=True)
class Portfolio(Problem):
    """Minimum variance. Every solver gets the covariance as FᵀF + diag(specific), unformed."""

    F: Array
    specific: Array
    nonnegative: ClassVar[bool] = True

    def loss(self, x: Array) -> Array:
        exposure = self.F @ x
        return exposure @ exposure + (self.specific * x) @ x

    def loss_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        product = (self.F @ x) @ self.F + self.specific * x
        return product @ x, 2 * product

    def curvature(self) -> float:
        return 2 * (squared_norm(self.F) + float(self.specific.max()))

    def hessian(self, support: np.ndarray) -> np.ndarray:
        columns = self.F[:, support]
        return 2 * (columns.T @ columns + np.diag(self.specific[support]))


@dataclass(kw_only=True)
class Transport(Problem):
    cost: Array
    nonnegative: ClassVar[bool] = True

    def loss(self, x: Array) -> Array:
        return self.cost @ x

    def loss_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        return self.cost @ x, self.cost

    def curvature(self) -> float:
        return norm(self.cost) / norm(self.solution)

    def residual(self, x: Array) -> Array:
        # Two sums are faster than a product with the sparse A.
        plan = x.reshape(len(self.b) // 2, -1)
        library = torch if isinstance(x, torch.Tensor) else np
        return library.concatenate([plan.sum(1), plan.sum(0)]) - self.b


@dataclass(kw_only=True)
class Deviations(Problem):
    """The mean absolute residual."""

    X: Array
    y: Array

    def loss(self, x: Array) -> Array:
        return abs(self.X @ x - self.y).mean()

    def loss_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        return self.loss(x), np.sign(self.X @ x - self.y) @ self.X / len(self.y)


@dataclass(kw_only=True)
class Shortfall(Problem):
    """CVaR: the mean loss of a portfolio in its `tail` worst scenarios."""

    returns: Array
    tail: int
    nonnegative: ClassVar[bool] = True

    def loss(self, x: Array) -> Array:
        gains = self.returns @ x
        if isinstance(gains, torch.Tensor):
            return -gains.topk(self.tail, largest=False).values.mean()
        return -np.sort(gains)[: self.tail].mean()

    def loss_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        return self.loss(x), -self.returns[np.argsort(self.returns @ x)[: self.tail]].mean(0)


@dataclass(kw_only=True)
class Network(Problem):
    """One tanh layer and a linear one, as one vector. With no optimum, `solution` is the start."""

    X: Array
    Y: Array
    width: int
    calls: ClassVar[int | None] = 1000

    def loss(self, x: Array) -> Array:
        split = (self.X.shape[1] + 1) * self.width
        first, last = x[:split].reshape(-1, self.width), x[split:].reshape(self.width + 1, -1)
        library = torch if isinstance(x, torch.Tensor) else np
        hidden = library.tanh(self.X @ first[:-1] + first[-1])
        return ((hidden @ last[:-1] + last[-1] - self.Y) ** 2).mean()

    def curvature(self) -> float:
        return 1.0

    def start(self) -> np.ndarray:
        return np.asarray(self.solution).copy()
