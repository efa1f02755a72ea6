"""The list of problems, and each one as NumPy functions.

minimise loss(x)   subject to   lower ≤ x ≤ upper,   lb ≤ c(x) ≤ ub
"""

from __future__ import annotations

import csv
import importlib
import importlib.util
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_NO_BOUND = 1e20  # CUTEst writes an infinite bound as this.
# S2MPJ computes partly in Python's numbers, which raise or turn complex outside a domain.
_OUTSIDE_DOMAIN = (ArithmeticError, TypeError, ValueError)


class Entry(NamedTuple):
    """A line of problems.csv."""

    name: str
    set: str  # "linear" if there are at most bounds and linear constraints, else "non-linear"
    best: float  # the lowest loss at a feasible point that was known when the list was made


def entries() -> list[Entry]:
    with Path(__file__).with_name("problems.csv").open(newline="", encoding="utf-8") as file:
        return [Entry(row["name"], row["set"], float(row["best"])) for row in csv.DictReader(file)]


class Evaluation(NamedTuple):
    loss: float
    gradient: np.ndarray
    values: np.ndarray  # c(x)
    jacobian: np.ndarray


class Problem:
    """Wraps an S2MPJ problem. It counts evaluations, and keeps the last one for reuse."""

    def __init__(self, source: Any, is_linear: bool) -> None:
        self._source = source
        self.is_linear = is_linear
        self.lower = _bounds(source.xlower)
        self.upper = _bounds(source.xupper)
        self.start = _vector(source.x0).clip(self.lower, self.upper)
        self._has_constraints = getattr(source, "m", 0) > 0
        self.lb = _bounds(source.clower if self._has_constraints else [])
        self.ub = _bounds(source.cupper if self._has_constraints else [])
        if is_linear:  # c(x) = A x + offset
            self.offset, self.A = self._constraints(np.zeros_like(self.start))
        self.evaluations = 0
        self._last_point = b""
        self._last: Evaluation

    def evaluate(self, x: np.ndarray) -> Evaluation:
        if x.tobytes() != self._last_point:
            self._last = self._evaluated(x)
            self._last_point = x.tobytes()
            self.evaluations += 1
        return self._last

    def violation(self, x: np.ndarray) -> float:
        """Return the largest violation of a bound or a constraint."""
        values = self.evaluate(x).values
        excess = (self.lower - x, x - self.upper, self.lb - values, values - self.ub)
        return float(np.concatenate(excess).max(initial=0))

    def _evaluated(self, x: np.ndarray) -> Evaluation:
        try:
            loss, gradient = self._source.fgx(x[:, None].copy())
            if self.is_linear:
                values = self.A @ x + self.offset
                jacobian = self.A
            else:
                values, jacobian = self._constraints(x)
            return Evaluation(_vector(loss).item(), _vector(gradient), values, jacobian)
        except _OUTSIDE_DOMAIN:
            unknown = np.full((len(self.lb), len(x)), np.nan)
            return Evaluation(np.inf, np.full_like(x, np.nan), unknown.sum(1), unknown)

    def _constraints(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not self._has_constraints:
            return np.zeros(0), np.zeros((0, len(x)))
        values, jacobian = self._source.cJx(x[:, None].copy())
        return _vector(values), jacobian.toarray()


def load(entry: Entry) -> Problem:
    """Import S2MPJ's own file. optiprofiler's loader would reorder and split the constraints."""
    package = importlib.util.find_spec("optiprofiler")
    if package is None:
        raise ModuleNotFoundError('The problems need optiprofiler: pip install ".[cutest]"')
    library = Path(package.origin).parent / "problem_libs" / "s2mpj" / "src"
    if str(library) not in sys.path:
        sys.path.append(str(library))
    module = importlib.import_module(f"python_problems.{entry.name}")
    return Problem(getattr(module, entry.name)(), is_linear=entry.set == "linear")


def _vector(values: Any) -> np.ndarray:
    return np.array(values, dtype=np.float64).reshape(-1)


def _bounds(values: Any) -> np.ndarray:
    bounds = _vector(values)
    bounds[bounds <= -_NO_BOUND] = -np.inf
    bounds[bounds >= _NO_BOUND] = np.inf
    return bounds
