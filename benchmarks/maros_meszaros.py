"""Solve a folder of Maros–Mészáros quadratic programs with UAPD's defaults, and with PIQP.

    python -m benchmarks.maros_meszaros FOLDER

The folder holds .mat files as in qpsolvers/maros_meszaros_qpbenchmark, and optima.csv with the
columns name and optimum. The problems are from I. Maros and Cs. Mészáros, "A repository of convex
quadratic programming problems" (1999).
"""

from __future__ import annotations

import argparse
import csv
import statistics
import time
from pathlib import Path

import numpy as np
import piqp
import scipy.io
import torch

from torch_uapd import UAPD, LinearConstraint, Result, prox

SOLVED, FALSE_CLAIM = 1e-5, 1e-3


class Program:
    """Minimise ½ xᵀPx + qᵀx + r subject to l ≤ Ax ≤ u. The last n rows of A are the identity."""

    def __init__(self, path: Path, optimum: float) -> None:
        data, self.optimum = scipy.io.loadmat(path), optimum
        self.P, self.A = (data[name].astype(np.float64).tocsr() for name in "PA")
        self.q, self.r, self.lb, self.ub = (data[k].astype(np.float64).ravel() for k in "qrlu")
        self.lb[self.lb < -9e19], self.ub[self.ub > 9e19] = -np.inf, np.inf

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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", help="the problems to run (default: all)")
    parser.add_argument("--max-seconds", type=float, default=30)
    args = parser.parse_args()
    torch.set_num_threads(1)
    with open(args.folder / "optima.csv", newline="", encoding="utf-8") as file:
        optima = {row["name"]: float(row["optimum"]) for row in csv.DictReader(file)}

    names, ratios, solved, peer_solved, false_claims = args.names or list(optima), [], 0, 0, 0
    run_uapd(Program(args.folder / f"{names[0]}.mat", 0.0), 0)  # The first use imports a lot.
    print("problem        status  steps  calls  seconds    error     PIQP    error")
    for name in names:
        program, start = Program(args.folder / f"{name}.mat", optima[name]), time.perf_counter()
        result, x = run_uapd(program, args.max_seconds)
        middle = time.perf_counter()
        peer_x = run_piqp(program)
        seconds, peer_seconds = middle - start, time.perf_counter() - middle
        error, peer_error = program.error(x), program.error(peer_x)
        solved, peer_solved = solved + (error <= SOLVED), peer_solved + (peer_error <= SOLVED)
        false_claims += result.converged and error > FALSE_CLAIM
        false_claims += result.status in ("infeasible", "unbounded")
        ratios.append(seconds / peer_seconds if error <= SOLVED else np.inf)
        ours = f"{result.status:>11}{result.steps:7}{result.closure_calls:7}{seconds:9.2f}"
        print(f"{name:10}{ours}{error:9.0e}{peer_seconds:9.3f}{peer_error:9.0e}", flush=True)
    print(f"Solved {solved} of {len(names)}, and PIQP {peer_solved}; false claims: {false_claims}.")
    print(f"Median of UAPD's time over PIQP's: {statistics.median(ratios):.3g}")


if __name__ == "__main__":
    main()
