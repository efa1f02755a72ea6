"""python -m benchmarks.nonlinear"""

from __future__ import annotations

import math
import statistics
import time
from collections.abc import Callable

import numpy as np
import scipy.optimize
import torch
from torch.autograd.functional import jacobian

from . import batches
from .problems import NeymanPearson, Portfolio, Problem

ACCURACY, REPEATS = 1e-6, 9
Solver = Callable[[Problem], np.ndarray]


def uapd(tol: float | None) -> Solver:
    def solve(problem: Problem) -> np.ndarray:
        x, opt = problem.uapd()
        assert opt.solve(lambda: problem.loss(x), tol=tol, progress=False).converged
        return x.detach().numpy()

    return solve


def slsqp(tol: float) -> Solver:
    def solve(problem: Problem) -> np.ndarray:
        def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
            (value := problem.loss(x := torch.tensor(point, requires_grad=True))).backward()
            return value.item(), x.grad.numpy()

        constraints = [  # The rows are scaled to a bound of 1, which helps SLSQP.
            scipy.optimize.NonlinearConstraint(
                lambda x: problem.rows(torch.tensor(x)).numpy() / problem.ub,
                -np.inf,
                1,
                lambda x: jacobian(problem.rows, torch.tensor(x)).numpy() / problem.ub[:, None],
            )
        ]
        if (linear := problem.linear) is not None:
            for rows in (is_equality := linear.lb == linear.ub), ~is_equality:
                parts = linear.A[rows], linear.lb[rows], linear.ub[rows]
                constraints.append(scipy.optimize.LinearConstraint(*parts))
        bounds = scipy.optimize.Bounds(0, np.inf) if problem.is_non_negative else None
        options = {"jac": True, "bounds": bounds, "constraints": constraints, "tol": tol}
        limit = {"maxiter": 1000}
        return scipy.optimize.minimize(
            loss, problem.start, method="SLSQP", options=limit, **options
        ).x

    return solve


def cvxpy(solver: str, **options: float) -> Solver:
    def solve(problem: Problem) -> np.ndarray:
        (model := problem.model()).solve(solver, **options)
        return model.variables()[0].value

    return solve


def seconds(problem: Problem, best: float, *settings: Solver) -> float:
    """Return the median time of the first of these settings that is accurate enough."""
    for solve in settings:
        times = []
        while len(times) < REPEATS and sum(times) < 3:
            start, x = time.perf_counter(), solve(problem)
            times.append(time.perf_counter() - start)
        if problem.error(x, best) <= ACCURACY:
            return statistics.median(times)
    return math.inf


def full_problems() -> None:
    print(
        "| Problem | UAPD | With a looser `tol` | SLSQP | Clarabel | SCS |\n" + "| --- " * 6 + "|"
    )
    tight = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-10)
    for name, problem in (
        ("Portfolio, 50 assets", Portfolio(50)),
        ("Portfolio, 1,000 assets", Portfolio(1000)),
        ("Neyman-Pearson, 500 by 20", NeymanPearson(500, 20)),
        ("Neyman-Pearson, 2,000 by 100", NeymanPearson(2000, 100)),
    ):
        best = problem.loss(torch.tensor(cvxpy("CLARABEL", **tight)(problem))).item()
        ours = seconds(problem, best, uapd(None))
        loose = seconds(problem, best, *map(uapd, (1e-3, 1e-4, 1e-5)))
        peers = (
            seconds(problem, best, *map(slsqp, (1e-7, 1e-9, 1e-11))),
            seconds(problem, best, cvxpy("CLARABEL"), cvxpy("CLARABEL", **tight)),
            seconds(problem, best, *(cvxpy("SCS", eps=eps) for eps in (1e-6, 1e-8, 1e-10))),
        )
        cells = (f"**{t / ours:.2g}**" if t < ours else f"{t / ours:.3g}" for t in peers)
        print(f"| {name} | {ours:.2g} s | {loose / ours:.2g} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    torch.set_num_threads(1)
    for table in batches.cost, batches.against_cooper, full_problems:
        table()
        print()
