"""Fit every model in every way, and count the verdicts.

python -m benchmarks.fits [--seed N] [WORD ...]
"""

from __future__ import annotations

import argparse
import functools
import math
import multiprocessing
import statistics

from .cases import Outcome, all_cases, run

WRONG = 0.1  # standard errors


def summary(outcomes: list[Outcome]) -> str:
    errors = [outcome.error for outcome in outcomes if outcome.status == "converged"]
    cells = (
        len(outcomes),
        sum(outcome.status.startswith("raised") for outcome in outcomes),
        len(errors),
        sum(not error <= WRONG for error in errors),
        f"{max(errors, default=math.nan):.0e}",
        f"{statistics.median(outcome.calls for outcome in outcomes):.0f}",
    )
    return " | ".join(map(str, cells))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("words", nargs="*", help="run only the fits whose names have all of these")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    chosen = [i for i, case in enumerate(all_cases()) if all(w in str(case) for w in args.words)]
    groups: dict[str, list[Outcome]] = {}
    with multiprocessing.get_context("spawn").Pool() as pool:
        outcomes = pool.imap(functools.partial(run, args.seed), chosen)
        for index, outcome in zip(chosen, outcomes, strict=True):
            case = all_cases()[index]
            if outcome.status != "converged" or not outcome.error <= WRONG:
                print(f"{index} {case}: {outcome}", flush=True)
            kind = "Convex" if case.model.convex else "Not convex"
            groups.setdefault(f"{kind}, {str(case.dtype).split('.')[1]}", []).append(outcome)
    print("| Fits | Run | Raised | Converged | Of those, wrong | Largest error | Median calls |")
    print("| --- " * 7 + "|")
    for name, group in groups.items():
        print(f"| {name} | {summary(group)} |")


if __name__ == "__main__":
    main()
