"""Reference solutions, each certified by its optimality conditions or by the simplex method."""

import numpy as np
from scipy.optimize import linprog
from scipy.special import expit

from .problems import Array, Lasso, Portfolio, norm
from .proximal import joint_prox


def solve_kkt(H: Array, A: Array, top: Array, bottom: Array) -> tuple[np.ndarray, np.ndarray]:
    """Solve H x + Aᵀ dual = top and A x = bottom."""
    matrix = np.block([[H, A.T], [A, np.zeros((len(A), len(A)))]])
    answer = np.linalg.solve(matrix, np.concatenate([top, bottom]))
    return answer[: len(H)], answer[len(H) :]


def newton(X: Array, y: Array, A: Array, b: Array) -> np.ndarray:
    """Logistic regression under equalities."""
    x = np.zeros(X.shape[1])
    for _ in range(50):
        p = expit(X @ x)
        weighted = X * np.sqrt(p * (1 - p))[:, None]
        step, _ = solve_kkt(weighted.T @ weighted, A, (y - p) @ X, b - A @ x)
        x += step
        if norm(step) <= 1e-10 * norm(x):
            return x
    raise RuntimeError("Newton's method did not converge: the classes may be separable.")


def active_set(problem: Lasso | Portfolio) -> np.ndarray:
    """Guess the support by accelerated proximal gradient, and solve exactly on it."""
    prox, step = joint_prox(problem), 1 / problem.curvature()
    x = y = problem.start()
    linear = problem.loss_and_gradient(x)[1]
    for k in range(1, 20_000):
        previous, x = x, prox(y - step * problem.loss_and_gradient(y)[1], step)
        y = x + (k - 1) / (k + 2) * (x - previous)
        if k % 20:
            continue
        support, signs, exact = x != 0, np.sign(x), np.zeros_like(x)
        top = -(linear + problem.l1 * signs)[support]
        exact[support], dual = solve_kkt(
            problem.hessian(support), problem.A[:, support], top, problem.b
        )
        slope = (problem.loss_and_gradient(exact)[1] + dual @ problem.A)[~support]
        stays_zero = slope >= 0 if problem.nonnegative else abs(slope) <= problem.l1
        if stays_zero.all() and (np.sign(exact) == signs).all():
            return exact
    raise RuntimeError("No support satisfied the optimality conditions.")


def certify_sparsest(A: Array, x: np.ndarray) -> np.ndarray:
    """Return x once some Aᵀ dual is a subgradient of ‖x‖₁, which proves x optimal."""
    target = np.sign(x)
    while np.count_nonzero(target) <= len(A):
        pinned = target != 0
        slope = np.linalg.lstsq(A[:, pinned].T, target[pinned], rcond=None)[0] @ A
        outside = ~pinned & (abs(slope) >= 1)
        if not outside.any():
            return x
        target[outside] = 0.9 * np.sign(slope[outside])
    raise RuntimeError("Found no dual certificate for the planted solution.")


def simplex(cost: Array, A: Array, b: Array) -> np.ndarray:
    """An optimal vertex of a linear program in standard form."""
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    return linprog(cost, A_eq=A, b_eq=b, method="highs-ds", options=tight).x


def least_deviations(X: Array, y: Array, A: Array, b: Array) -> np.ndarray:
    """The multipliers of the dual linear program, which has only a row for each feature."""
    bounds = [(-1, 1)] * len(y) + [(None, None)] * len(b)
    rows, zero = np.vstack([X, A]).T, np.zeros(X.shape[1])
    dual = linprog(-np.r_[y, b], A_eq=rows, b_eq=zero, bounds=bounds, method="highs-ipm")
    return -dual.eqlin.marginals


def least_shortfall(returns: Array, tail: int) -> np.ndarray:
    """The same for CVaR on the simplex: the dual weighs the scenarios."""
    scenarios, assets = returns.shape
    cost, total = np.r_[np.zeros(scenarios), -1], np.r_[np.ones(scenarios), 0]
    rows, bounds = np.c_[returns.T, np.ones(assets)], [(0, 1)] * scenarios + [(None, None)]
    dual = linprog(cost, rows, np.zeros(assets), total[None], [tail], bounds, method="highs-ipm")
    return -dual.ineqlin.marginals
