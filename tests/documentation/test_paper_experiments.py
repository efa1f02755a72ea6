"""What the reproduction's tables rest on: reference optima, budgets and verdicts."""

import math

import numpy as np
import torch

from benchmarks.paper.claims import late, similar
from benchmarks.paper.experiments import EXPERIMENTS, payoff, solve_game
from benchmarks.paper.tables import accuracy_table, rewrite
from benchmarks.paper.traces import FLOOR, compare


def test_a_point_attains_the_regularised_games_lower_bound():
    P = payoff(0)
    value, y = solve_game(P)
    P, sigma = P.numpy(), 1e-5 / (2 * math.log(len(y)))
    rows, columns = P @ y < value + 1e-9, y > 0
    # On the supports, x is optimal if softmax(xP/σ) = y, so xP − σ ln y is constant.
    system = np.block([[P[rows][:, columns].T, -np.ones((columns.sum(), 1))], [rows[rows], 0]])
    x = np.zeros(len(P))
    x[rows] = np.linalg.solve(system, np.r_[sigma * np.log(y[columns]), 1])[:-1]
    assert x.min() >= 0
    assert EXPERIMENTS["regularised"](0).errors["residual"](torch.tensor(x)) < FLOOR


def test_all_methods_reach_the_steiner_reference_within_one_budget():
    for trace in compare(EXPERIMENTS["steiner"](0, m=80, n=40), calls=120).values():
        assert trace["calls"][-1] <= 120
        assert trace["error"][-1] < 1e-7


def test_claims_compare_runs_at_the_same_step():
    long, short = ({"steps": np.arange(n), "M": np.arange(n)} for n in (1001, 101))
    assert late("M")(long, short) == (95, 95)
    assert not similar(math.inf, math.inf)


def test_the_page_says_when_the_default_loses(tmp_path):
    errors = {"paper mode": 1e-2, "default": 1e-3, "FGM": 1e-4}
    traces = {name: {"error": [e], "seconds": [1], "calls": [9]} for name, e in errors.items()}
    page = tmp_path / "page.md"
    page.write_text("before\n<!-- t -->\nstale\n<!-- /t -->\nafter\n")
    rewrite(page, "t", accuracy_table({"game": {0: traces}}))
    assert page.read_text().startswith("before\n<!-- t -->\n\n| Experiment")
    assert page.read_text().endswith("| **no**: behind FGM |\n\n<!-- /t -->\nafter\n")
