"""Solve the listed CUTEst problems, and count the right answers and the false verdicts.

python -m benchmarks.cutest [--set linear|non-linear] [NAME ...]
"""

from __future__ import annotations

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

from .outcomes import Outcome, prepare_process, run, summary
from .problems import entries

TITLES = {"linear": "Linear, bounds or none", "non-linear": "Non-linear"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="the problems to run (default: all)")
    parser.add_argument("--set", choices=TITLES, help="run only this set")
    parser.add_argument("--processes", type=int, help="default: one for each core")
    args = parser.parse_args()
    listed = {entry.name: entry for entry in entries() if args.set in (None, entry.set)}
    if unknown := [name for name in args.names if name not in listed]:
        parser.error(f"not listed in problems.csv, or not in this set: {' '.join(unknown)}")
    chosen = [listed[name] for name in args.names or listed]

    print(f"{'problem':12}{'status':>11}{'evals':>7}{'loss':>17}{'best':>17}{'violation':>11}")
    by_set: dict[str, list[Outcome]] = {}
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(args.processes, spawn, prepare_process) as pool:
        for outcome in pool.map(run, chosen):
            print(outcome, flush=True)
            by_set.setdefault(outcome.entry.set, []).append(outcome)
    print("| Constraints | Problems | Solved | Of those, `converged` | False verdicts ", end="")
    print("| Median evaluations |\n" + "| --- " * 6 + "|")
    for name, outcomes in by_set.items():
        print(f"| {TITLES[name]} | {summary(outcomes)} |")


if __name__ == "__main__":
    main()
