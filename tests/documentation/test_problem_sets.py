"""The CUTEst benchmark judges answers rightly, and the docs count the problems that are listed."""

import csv
from collections import Counter
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

from benchmarks.cutest import outcomes, solving
from benchmarks.cutest.problems import Problem, entries
from benchmarks.cutest.scoring import is_false_verdict, is_solved
from benchmarks.cutest.solving import Answer

ROOT = Path(__file__).parents[2]


class Disc:
    """Minimise x₀ + x₁ with ‖x‖² ≤ 2, in S2MPJ's form. The least loss is −2, at (−1, −1)."""

    m = 1
    x0 = np.array([[1.0], [0.0]])
    xlower = np.full((2, 1), -1e20)
    xupper = np.full((2, 1), np.inf)
    clower = np.array([[-np.inf]])
    cupper = np.array([[2.0]])

    def fgx(self, x):
        return x.sum(), np.ones((2, 1))

    def cJx(self, x):
        return x.T @ x, sp.lil_matrix(2 * x.T)


class HalfPlane(Disc):
    """The same loss with x₀ + 2x₁ + 5 ≥ 2 and x₀ ≥ −1 has the same solution."""

    xlower = np.array([[-1.0], [-1e20]])
    clower = np.array([[2.0]])
    cupper = np.array([[1e20]])

    def cJx(self, x):
        return x[:1] + 2 * x[1:] + 5, sp.lil_matrix([[1.0, 2.0]])


class TwoWells:
    """Minimise (x² − 1)² + x/2, which has a local minimum near 0.93 and a lower one near −1.06."""

    xlower = np.array([[-np.inf]])
    xupper = np.array([[np.inf]])

    def __init__(self, start):
        self.x0 = np.array([[start]])

    def fgx(self, x):
        return (x**2 - 1) ** 2 + x / 2, 4 * x * (x**2 - 1) + 0.5


@pytest.fixture(params=[Disc, HalfPlane])
def problem(request):
    return Problem(request.param(), is_linear=request.param is HalfPlane)


def test_a_right_answer_counts_as_solved(problem):
    answer = solving.solve(problem)
    assert answer.status == "converged"
    assert answer.x == pytest.approx([-1, -1], abs=1e-6)
    assert is_solved(problem, answer.x, best=-2)
    assert not is_false_verdict(problem, answer, best=-2)
    assert not is_solved(problem, answer.x, best=-2.001)


@pytest.mark.parametrize(
    ("status", "x", "is_false"),
    [
        ("converged", [-1, -1.1], True),  # It is infeasible.
        ("converged", [0, 0], True),  # SLSQP descends from it.
        ("stalled", [0, 0], False),
        ("infeasible", [0, 0], True),
        ("unbounded", [0, 0], True),
    ],
)
def test_a_wrong_answer_is_not_solved_and_its_status_is_judged(problem, status, x, is_false):
    answer = Answer(status, np.array(x, dtype=float), evaluations=1)
    assert not is_solved(problem, answer.x, best=-2)
    assert is_false_verdict(problem, answer, best=-2) == is_false


@pytest.mark.parametrize(("start", "is_false"), [(2.0, False), (-1.0, True)])
def test_a_local_minimum_is_false_only_above_the_start(start, is_false):
    lowest, _, local = np.sort(np.roots([4, 0, -4, 0.5]))
    problem = Problem(TwoWells(start), is_linear=True)
    best = problem.evaluate(np.array([lowest])).loss
    assert is_false_verdict(problem, Answer("converged", np.array([local]), 1), best) == is_false


def test_a_run_stops_at_its_budget(problem, monkeypatch):
    monkeypatch.setattr(solving, "MOST_EVALUATIONS", 1)
    assert solving.solve(problem).status == "stopped"


@pytest.mark.skipif(not find_spec("optiprofiler"), reason="needs the cutest extra")
@pytest.mark.parametrize("name", ["ROSENBR", "HS21MOD", "HS22"])
def test_listed_problems_load_and_are_solved(name):
    outcome = outcomes.run(next(entry for entry in entries() if entry.name == name))
    assert outcome.status == "converged"
    assert outcome.loss == pytest.approx(outcome.entry.best, abs=1e-6)


@pytest.mark.parametrize("file", ["cutest/problems.csv", "maros_meszaros.csv"])
def test_the_docs_give_the_size_of_each_set(file):
    rows = list(csv.DictReader((ROOT / "benchmarks" / file).read_text("utf-8").splitlines()))
    assert len({row["name"] for row in rows}) == len(rows)
    page = (ROOT / "docs" / "benchmarks.md").read_text("utf-8")
    section = next(part for part in page.split("\n## ") if file in part)
    for count in Counter(row["set"] for row in rows).values():
        assert f" {count} " in section
