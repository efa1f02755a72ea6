"""Time UAPD and its peers to a relative error of 1e-6, and print a Markdown report."""

import argparse
import sys
from pathlib import Path

from . import tuning
from .figure import draw
from .instances import PROBLEMS, build
from .measure import Results, measure
from .report import duration, report
from .solvers import SOLVERS
from .worker import configure

FIGURE = Path(__file__).parents[2] / "docs" / "images" / "benchmarks.png"


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.speed", description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS)
    parser.add_argument("--solvers", nargs="+", choices=list(SOLVERS), default=list(SOLVERS))
    parser.add_argument("--threads", type=int, help="for every solver (default: 2; 1 for --tune)")
    parser.add_argument("--cap", type=float, default=15, help="seconds for a run (default: 15)")
    parser.add_argument("--figure", type=Path, help=f"default, for a full run only: {FIGURE}")
    parser.add_argument("--tune", action="store_true", help="search for the peers' settings")
    return parser.parse_args()


def main() -> None:
    options = parse()
    threads = options.threads or (1 if options.tune else 2)
    solvers = [solver for solver in SOLVERS if solver in options.solvers]
    configure(threads, solvers)
    results: Results = {}
    for name in options.problems:
        problem, runs = build(name), results.setdefault(name, {})
        for solver in solvers:
            if name not in SOLVERS[solver].problems:
                continue
            if not options.tune:
                run = runs[solver] = measure(name, problem, solver, options.cap, runs.get("uapd"))
                outcome = f"{duration(run)}, {run.calls} calls, error {run.error:.0e}"
                print(f"{name} {solver}: {outcome}", file=sys.stderr)
            elif SOLVERS[solver].tuned:
                tuning.tune(name, problem, solver, options.cap)
    if any(results.values()):
        print(report(results, threads))
        if options.figure or (len(results), len(solvers)) == (len(PROBLEMS), len(SOLVERS)):
            draw(results, options.figure or FIGURE)


if __name__ == "__main__":
    main()
