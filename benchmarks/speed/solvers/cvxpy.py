"""CVXPY with Clarabel, HiGHS, OSQP or SCS. Building and compiling the model are in the time."""

import cvxpy as cp
import numpy as np

from ..problems import Deviations, Lasso, Logistic, Portfolio, Problem, Shortfall, Transport
from ..watch import Watch
from . import Grid, Settings, around

# For each solver: the option that picks its linear algebra, and that option's values.
BACKENDS = {
    "clarabel": ("direct_solve_method", ["faer", "qdldl"]),
    "highs": ("solver", ["ipm", "simplex"]),
    "osqp": ("adaptive_rho", [False, True]),  # Each change of rho costs a factorisation.
    "scs": ("linear_solver", ["auto", "cpu_dense", "cpu_indirect", "qdldl"]),
}
FIRST_TOLERANCE = {"clarabel": 1e-6, "highs": 1e-6, "osqp": 1e-3, "scs": 1e-4}
FORMS = {Logistic: ["lifted", "direct"], Lasso: ["gram", "direct"], Deviations: ["split", "direct"]}


def grids(problem: Problem, solver: str) -> list[Grid]:
    backends = BACKENDS[solver][1]
    if isinstance(problem, Transport):  # A dense factor would take 13 GB.
        backends = [backend for backend in backends if backend != "cpu_dense"]
    tolerances = around(FIRST_TOLERANCE[solver], 0.1, 5)
    return [
        {"solver": [solver], "form": [form], "backend": [backend], "tolerance": tolerances}
        for form in FORMS.get(type(problem), ["direct"])
        for backend in backends
    ]


def model(problem: Problem, form: str = "direct") -> tuple[cp.Problem, cp.Variable]:
    x = cp.Variable(problem.A.shape[1], nonneg=problem.nonnegative)
    constraints = [problem.A @ x == problem.b]
    objective = problem.l1 * cp.norm1(x) if problem.l1 else 0
    match problem:
        case Logistic(X=X, y=y):
            margins = (X * (1 - 2 * y)[:, None]) @ x
            if form == "lifted":  # X then enters the cone program once, not twice.
                constraints.append((lifted := cp.Variable(len(y))) == margins)
                margins = lifted
            objective += cp.sum(cp.logistic(margins))
        case Lasso(X=X, y=y) if form == "gram":
            quadratic = cp.quad_form(x, X.T @ X, assume_PSD=True)
            objective += (quadratic - 2 * (y @ X) @ x + y @ y) / (2 * len(y))
        case Lasso(X=X, y=y):
            objective += cp.sum_squares(X @ x - y) / (2 * len(y))
        case Portfolio(F=F, specific=specific):
            objective += cp.sum_squares(F @ x) + specific @ cp.square(x)
        case Transport(cost=cost):
            objective += cost @ x
        case Deviations(X=X, y=y) if form == "split":  # X then enters the program once.
            above, below = (cp.Variable(len(y), nonneg=True) for _ in range(2))
            constraints.append(X @ x - y == above - below)
            objective += cp.sum(above + below)
        case Deviations(X=X, y=y):
            objective += cp.norm1(X @ x - y)
        case Shortfall(returns=returns, tail=tail):
            objective += cp.sum_largest(-returns @ x, tail)
    return cp.Problem(cp.Minimize(objective), constraints), x


def solve(problem: Problem, settings: Settings, watch: Watch) -> np.ndarray | None:
    solver = settings["solver"]
    names = ["eps_abs", "eps_rel"]
    if solver == "clarabel":
        names = ["tol_gap_abs", "tol_gap_rel", "tol_feas"]
    elif solver == "highs":
        names = ["ipm_optimality_tolerance", "primal_feasibility_tolerance"]
    options = dict.fromkeys(names, settings["tolerance"])
    options[BACKENDS[solver][0]] = settings["backend"]
    if solver == "highs":
        options = {"highs_options": options}
    else:
        options["max_iters" if solver == "scs" else "max_iter"] = 10**6
    program, x = model(problem, settings["form"])
    program.solve(solver=solver.upper(), **options)
    return x.value
