"""The solvers and where each applies. Their modules are imported only when they are used.

A module has `solve(problem, settings, watch)`, which returns its answer or is stopped by
`watch.check`. One with settings has `grids(problem, solver)`, the settings to search.
"""

from dataclasses import dataclass
from importlib import import_module
from types import ModuleType
from typing import Any

from ..instances import PROBLEMS

Settings = dict[str, Any]
Grid = dict[str, list[Any]]  # Each setting's values, in order. A search starts in the middle.


def around(centre: float, factor: float, steps: int) -> list[float]:
    return [float(f"{centre * factor**k:.3g}") for k in range(-steps, steps + 1)]


@dataclass(frozen=True)
class Solver:
    label: str
    file: str
    problems: list[str]
    tensors: bool = False  # Takes the problem as tensors.
    oracle: bool = True  # Stopped by the benchmark, not by its own test.
    tuned: bool = True

    @property
    def module(self) -> str:
        return f"{__name__}.{self.file}"

    def load(self) -> ModuleType:
        return import_module(self.module)


LOGISTIC = ["logistic", "logistic-raw", "logistic-10x"]
SMOOTH = [*LOGISTIC, "lasso", "lasso-10x", "portfolio"]
CONVEX = [*SMOOTH, "basis-pursuit", "transport"]
KINKED = ["deviations", "deviations-10x", "shortfall"]
QUADRATIC = [name for name in CONVEX if name not in LOGISTIC] + KINKED
# SLSQP's dense workspace would take over 10 GB on the other convex problems.
DENSE = [*LOGISTIC, "lasso", "basis-pursuit", "portfolio"]

SOLVERS = {
    "uapd": Solver("UAPD", "uapd", PROBLEMS, tensors=True, oracle=False, tuned=False),
    "soft-rows": Solver("UAPD, soft rows", "soft_rows", KINKED, oracle=False, tuned=False),
    "cooper": Solver("Cooper", "cooper", [*CONVEX, "network"], tensors=True),
    "lbfgs": Solver("LBFGS Lagrangian", "lbfgs", [*CONVEX, "network"], tensors=True),
    "lbfgs-calls": Solver("LBFGS, fewest calls", "lbfgs", LOGISTIC, tensors=True),
    "slsqp": Solver("SLSQP", "slsqp", DENSE),
    "clarabel": Solver("CVXPY Clarabel", "cvxpy", CONVEX + KINKED, oracle=False),
    "osqp": Solver("CVXPY OSQP", "cvxpy", QUADRATIC, oracle=False),
    "scs": Solver("CVXPY SCS", "cvxpy", CONVEX + KINKED, oracle=False),
    "highs": Solver("CVXPY HiGHS", "cvxpy", [*KINKED, "transport"], oracle=False),
    "copt": Solver("copt", "copt", CONVEX),
    "pyproximal": Solver("PyProximal", "pyproximal", SMOOTH),
    "spgl1": Solver("SPGL1", "spgl1", ["basis-pursuit"]),
    "pot": Solver("POT", "pot", ["transport"], oracle=False, tuned=False),
}
