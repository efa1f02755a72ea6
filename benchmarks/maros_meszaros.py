"""Solve Maros–Mészáros quadratic programs with UAPD's defaults, and with PIQP.

    python -m benchmarks.maros_meszaros FOLDER [NAME ...]

The problems are from I. Maros and Cs. Mészáros, "A repository of convex quadratic programming
problems" (1999). maros_meszaros.csv lists those that are run, with their optima. The folder holds
their .mat files, as in qpsolvers/maros_meszaros_qpbenchmark.
"""

from __future__ import annotations

import argparse
import csv
import statistics
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import piqp
import scipy.io
import torch

from torch_uapd import UAPD, LinearConstraint, Result, prox

SOLVED = 1e-5  # the largest error of a right answer
FALSE_VERDICT = 1e-3  # `converged` is false at a larger error.
NO_BOUND = 9e19  # The files write an infinite bound as about 1e20.


class Entry(NamedTuple):
    """A line of maros_meszaros.csv."""

    name: str
    set: str  # "smaller", whose optima are published, or "larger", whose optima are PIQP's
    optimum: float


class Outcome(NamedTuple):
    result: Result
    seconds: float
    error: float
    peer_seconds: float
    peer_error: float

    @property
    def is_false(self) -> bool:
        if self.result.converged:
            return not self.error <= FALSE_VERDICT
        return self.result.status in ("infeasible", "unbounded")

    @property
    def time_ratio(self) -> float:
        return self.seconds / self.peer_seconds if self.error <= SOLVED else np.inf

    def __str__(self) -> str:
        return (
            f"{self.result.status:>11}{self.result.steps:7}{self.result.closure_calls:7}"
            f"{self.seconds:9.2f}{self.error:9.0e}{self.peer_seconds:9.3f}{self.peer_error:9.0e}"
        )


def entries() -> list[Entry]:
    with Path(__file__).with_suffix(".csv").open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    return [Entry(row["name"], row["set"], float(row["optimum"])) for row in rows]


class Program:
    """Minimise ½ xᵀPx + qᵀx + r subject to l ≤ Ax ≤ u. The last n rows of A are the identity."""

    def __init__(self, path: Path, optimum: float) -> None:
        data = scipy.io.loadmat(path)
        self.optimum = optimum
        self.P, self.A = (data[name].astype(np.float64).tocsr() for name in "PA")
        self.q, self.r, self.lb, self.ub = (data[k].astype(np.float64).ravel() for k in "qrlu")
        self.lb[self.lb < -NO_BOUND] = -np.inf
        self.ub[self.ub > NO_BOUND] = np.inf

    def loss_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        product = self.P @ x
        return x @ (product / 2 + self.q) + self.r[0], product + self.q

    def error(self, x: np.ndarray) -> float:
        Ax, loss = self.A @ x, self.loss_and_gradient(x)[0]
        violation = np.abs(Ax - Ax.clip(self.lb, self.ub)).max() / (1 + np.abs(Ax).max())
        return max(abs(loss - self.optimum) / (1 + abs(self.optimum)), violation)


def run_uapd(program: Program, max_seconds: float) -> tuple[Result, np.ndarray]:
    n, lb, ub = len(program.q), program.lb, program.ub
    x = torch.zeros(n, dtype=torch.float64, requires_grad=True)

    def closure() -> float:
        loss, gradient = program.loss_and_gradient(x.detach().numpy())
        x.grad = torch.from_numpy(gradient)
        return loss

    rows = LinearConstraint(program.A[:-n], lb=lb[:-n], ub=ub[:-n])
    opt = UAPD([x], constraints=rows, prox=prox.Box(lb[-n:], ub[-n:]))
    return opt.solve(closure, max_seconds=max_seconds, progress=False), x.detach().numpy()


def run_piqp(program: Program) -> np.ndarray:
    n, solver = len(program.q), piqp.SparseSolver()
    A, lb, ub = program.A[:-n], program.lb[:-n], program.ub[:-n]
    equal, bounds = lb == ub, (program.lb[-n:], program.ub[-n:])
    rows = A[equal].tocsc(), lb[equal], A[~equal].tocsc(), lb[~equal], ub[~equal]
    solver.setup(program.P.tocsc(), program.q, *rows, *bounds)
    solver.solve()
    return solver.result.x.copy()


def compare(program: Program, max_seconds: float) -> Outcome:
    start = time.perf_counter()
    result, x = run_uapd(program, max_seconds)
    middle = time.perf_counter()
    peer_x = run_piqp(program)
    end = time.perf_counter()
    return Outcome(result, middle - start, program.error(x), end - middle, program.error(peer_x))


def summary(outcomes: list[Outcome]) -> str:
    cells = (
        sum(outcome.error <= SOLVED for outcome in outcomes),
        sum(outcome.peer_error <= SOLVED for outcome in outcomes),
        sum(outcome.is_false for outcome in outcomes),
        f"{statistics.median(outcome.seconds for outcome in outcomes):.2g} s",
        f"{statistics.median(outcome.time_ratio for outcome in outcomes):.3g}",
    )
    return " | ".join(map(str, cells))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", help="default: all listed ones that the folder has")
    parser.add_argument("--max-seconds", type=float, default=30)
    args = parser.parse_args()
    torch.set_num_threads(1)
    paths = {entry: args.folder / f"{entry.name}.mat" for entry in entries()}
    available = {entry.name: entry for entry, path in paths.items() if path.exists()}
    if not available:
        parser.error(f"{args.folder} has no .mat file of a problem in maros_meszaros.csv")
    if unknown := [name for name in args.names if name not in available]:
        parser.error(f"not listed in maros_meszaros.csv, or not in the folder: {' '.join(unknown)}")
    chosen = [available[name] for name in args.names or available]

    run_uapd(Program(paths[chosen[0]], 0.0), 0)  # The first use imports a lot.
    print("problem        status  steps  calls  seconds    error     PIQP    error")
    by_set: dict[str, list[Outcome]] = {}
    for entry in chosen:
        outcome = compare(Program(paths[entry], entry.optimum), args.max_seconds)
        print(f"{entry.name:10}{outcome}", flush=True)
        by_set.setdefault(entry.set, []).append(outcome)
    print("| Set | UAPD solves | PIQP solves | False verdicts | UAPD's median time ", end="")
    print("| Median of UAPD's time over PIQP's |\n" + "| --- " * 6 + "|")
    for name, outcomes in by_set.items():
        print(f"| {len(outcomes)} {name} problems | {summary(outcomes)} |")


if __name__ == "__main__":
    main()
