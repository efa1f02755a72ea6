"""Runs one problem, and sums up many."""

from __future__ import annotations

import statistics
import warnings
from typing import NamedTuple

import torch

from .problems import Entry, load
from .scoring import is_false_verdict, is_solved
from .solving import solve


class Outcome(NamedTuple):
    entry: Entry
    status: str
    evaluations: int
    loss: float
    violation: float
    is_solved: bool
    is_false: bool

    def __str__(self) -> str:
        remark = "FALSE VERDICT" if self.is_false else "" if self.is_solved else "not solved"
        return (
            f"{self.entry.name:12}{self.status:>11}{self.evaluations:7}{self.loss:17.9g}"
            f"{self.entry.best:17.9g}{self.violation:11.0e}  {remark}"
        )


def run(entry: Entry) -> Outcome:
    problem = load(entry)
    answer = solve(problem)
    return Outcome(
        entry,
        answer.status,
        answer.evaluations,
        loss=problem.evaluate(answer.x).loss,
        violation=problem.violation(answer.x),
        is_solved=is_solved(problem, answer.x, entry.best),
        is_false=is_false_verdict(problem, answer, entry.best),
    )


def summary(outcomes: list[Outcome]) -> str:
    solved = [outcome for outcome in outcomes if outcome.is_solved]
    cells = (
        len(outcomes),
        len(solved),
        sum(outcome.status == "converged" for outcome in solved),
        sum(outcome.is_false for outcome in outcomes),
        f"{statistics.median(outcome.evaluations for outcome in solved):.0f}" if solved else "",
    )
    return " | ".join(map(str, cells))


def prepare_process() -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")  # NumPy warns of each trial point that overflows.
