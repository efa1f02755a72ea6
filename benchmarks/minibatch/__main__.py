"""Train each task with each optimizer, and print the held-out loss and its worst seed.

python -m benchmarks.minibatch [--stress] [--tasks ...] [--trainers ...] [--seeds N]
"""

from __future__ import annotations

import argparse
import math
import multiprocessing
from concurrent.futures import Executor, ProcessPoolExecutor
from statistics import geometric_mean
from typing import NamedTuple

from .tasks import TASKS
from .trainers import STRESSES, TRAINERS, train

DIVERGED = 100  # A seed has diverged if its held-out loss is this many times the best seed's.


class Summary(NamedTuple):
    held_out: float  # the geometric mean over the seeds
    worst: float  # the held-out loss of the worst seed
    violation: float
    diverged: int  # the number of seeds that have diverged

    def __str__(self) -> str:
        cell = f"{self.held_out:.3g} ({self.worst:.3g})"
        return f"{cell}, {self.diverged} diverged" if self.diverged else cell


def best(pool: Executor, task: str, trainer: str, seeds: int, stress: str = "") -> Summary:
    """Run each seed at each rate, and keep its run with the least held-out loss."""
    rates = TRAINERS[trainer][1]
    runs = [[pool.submit(train, task, trainer, r, s, stress) for r in rates] for s in range(seeds)]
    chosen = [min((run.result() for run in row), key=lambda o: o.held_out) for row in runs]
    held_out = [outcome.held_out for outcome in chosen]
    violation = max(outcome.violation for outcome in chosen)
    diverged = sum(not loss < DIVERGED * min(held_out) for loss in held_out)
    return Summary(geometric_mean(held_out), max(held_out), violation, diverged)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--trainers", nargs="+", choices=TRAINERS, default=list(TRAINERS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--stress", action="store_true", help="run step() under stress instead")
    args = parser.parse_args()
    columns = {name: (name, "") for name in args.trainers}
    if args.stress:
        columns = {stress or "as it is": ("step()", stress) for stress in STRESSES}
    print(f"| Task | {' | '.join(columns)} | UAPD's violation |\n{'| --- ' * (len(columns) + 2)}|")
    table = []
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for task in args.tasks:
            row = {key: best(pool, task, key[0], args.seeds, key[1]) for key in columns.values()}
            cells = " | ".join(map(str, row.values()))
            ours = [o.violation for (trainer, _), o in row.items() if "step" in trainer]
            print(f"| {task} | {cells} | {max(ours, default=0):.0e} |", flush=True)
            table.append([o.held_out for o in row.values()])
    finite = [row for row in table if all(map(math.isfinite, row))]
    if not finite:
        return
    means = [geometric_mean(column) for column in zip(*finite, strict=True)]
    cells = " | ".join(f"{mean / means[0]:.2f}" for mean in means)
    print(f"| Geometric mean of the finite rows, over the first column's | {cells} | |")


if __name__ == "__main__":
    main()
