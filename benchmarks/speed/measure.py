"""The median run of one solver on one problem, with its tuned settings."""

from . import tuning
from .problems import Problem
from .solvers import SOLVERS
from .watch import Run
from .worker import Worker

Results = dict[str, dict[str, Run]]  # By problem, then by solver.

TIGHTEST = 1e-12
REPEATS = 5
REPEAT_SECONDS = 2.0  # No further run starts once this much time has been measured.
# A peer may take this many times UAPD's time, if that stretches the cap no more than so far.
PATIENCE, LONGEST_CAP = 20, 2.5


def measure(name: str, problem: Problem, solver: str, cap: float, uapd: Run | None) -> Run:
    settings = tuning.load()[f"{name}/{solver}"] if SOLVERS[solver].tuned else {}
    if solver == "uapd":
        cap *= LONGEST_CAP
    elif uapd and uapd.solved:
        cap = min(max(cap, PATIENCE * uapd.seconds), LONGEST_CAP * cap)
    with Worker(name, problem, solver) as worker:
        run = worker.run(settings, cap)
        # The loosest tolerance that was enough when tuning may miss on another machine or size.
        while settings.get("tolerance", 0) > TIGHTEST and not (
            run.solved or run.capped or run.failure
        ):
            settings["tolerance"] /= 10
            run = worker.run(settings, cap)
        runs = [run]
        while len(runs) < REPEATS and sum(run.seconds for run in runs) < REPEAT_SECONDS:
            runs.append(worker.run(settings, cap))
    return sorted(runs, key=lambda run: run.seconds)[(len(runs) - 1) // 2]
