"""The paper's lemmas and theorems, at every step of paper mode and along the flow."""

import math
from functools import cache
from itertools import islice, product

import numpy as np
import pytest

from benchmarks.paper.flow import integrate
from benchmarks.paper.saddle import Saddle

STEPS, ROWS, ROUNDING = 120, 2, 1e-12
NUS, MUS, GEOMETRIES = (1, 0.5, 0), (0, 1), ("euclidean", "entropy")
everywhere = pytest.mark.parametrize("case", list(product(NUS, MUS, GEOMETRIES, [ROWS])), ids=str)


class Run:
    """Paper mode on a problem with a known saddle point, as arrays over k = 0, 1, ..."""

    def __init__(self, problem, **options):
        self.problem = problem
        self.states, M = zip(*islice(problem.iterates(**options), STEPS + 1), strict=True)
        self.k, self.M = np.arange(STEPS + 1), np.array(M)
        self.beta = self.each(lambda state: state.beta)
        self.E = self.each(problem.lyapunov)
        self.R = self.E[0] + np.log(self.k + 1)
        self.delta = self.beta[1:] / self.k[1:]

    def each(self, function):
        return np.array([float(function(state)) for state in self.states])

    def lyapunov_excess(self):
        alpha = self.beta[:-1] / self.beta[1:] - 1
        return np.diff(self.E) + alpha * self.E[1:] - self.delta / 2 * (1 + alpha)

    def holder_constant(self):
        """M_ν(h) where the run went: the entropy's curvature has no bound on the whole simplex."""
        p = self.problem
        # α ≤ 1 here, so every trial point is at least half of x_k.
        least = self.each(lambda state: state.x.min()).min() / 2
        curvature = 1 / least if p.term.geometry == "entropy" else 1
        return 2 ** (1 - p.nu) + p.mu * curvature * math.sqrt(2) ** (1 - p.nu)


@cache
def solved(nu, mu, geometry, rows):
    return Run(Saddle(nu, mu, geometry, rows))


@everywhere
def test_one_step_lyapunov_inequality(case):
    assert solved(*case).lyapunov_excess().max() <= ROUNDING


@pytest.mark.parametrize(("rows", "fault"), [(ROWS, {"A_norm": 0.01}), (0, {"delta": 1e4})])
def test_the_inequality_notices_a_wrong_step(rows, fault):
    assert Run(Saddle(1, 0, "euclidean", rows), **fault).lyapunov_excess().max() > 1e-3


@everywhere
def test_bounds_on_feasibility_and_objective(case):
    run = solved(*case)
    p = run.problem
    infeasibility = run.each(lambda state: (p.A @ state.x - p.b).norm())
    residual = run.each(lambda state: (p.h(state.x) - p.h(p.x_star)).abs())
    T = infeasibility[0] + 2 * np.sqrt(2 * run.R)
    assert (infeasibility <= run.beta * T).all()
    assert (residual <= run.beta * (run.R + float(p.lam_star.norm()) * T)).all()
    assert (run.each(lambda state: p.gap(state.x)) <= run.beta * run.R).all()

    x_error = run.each(lambda state: (state.x - p.x_star).square().sum())
    v_error = run.each(lambda state: (state.v - p.x_star).square().sum())
    assert (min(p.start.gamma, p.mu) * v_error + p.mu * x_error <= 2 * run.beta * run.R).all()


@everywhere
def test_bound_on_M(case):
    run, nu = solved(*case), case[0]
    enough = run.delta ** ((nu - 1) / (nu + 1)) * run.holder_constant() ** (2 / (nu + 1))
    assert (run.M[1:] <= np.maximum(2 * math.sqrt(2) * enough, run.M[0])).all()


@pytest.mark.parametrize(
    ("nu", "mu", "rows", "power"),
    [
        # Unconstrained: (1 + 3ν)/2, or (1 + 3ν)/(1 − ν) when μ > 0.
        (1, 0, 0, 2),
        (0.5, 0, 0, 1.25),
        (0, 0, 0, 0.5),
        (0.5, 1, 0, 5),
        (0, 1, 0, 1),
        # Constrained: the same, but at most 1, or 2 when μ > 0.
        (1, 0, ROWS, 1),
        (0.5, 0, ROWS, 1),
        (0, 0, ROWS, 0.5),
        (1, 1, ROWS, 2),
        (0.5, 1, ROWS, 2),
        (0, 1, ROWS, 1),
    ],
)
def test_beta_falls_like_a_power_of_k(nu, mu, rows, power):
    run, tail = solved(nu, mu, "euclidean", rows), slice(STEPS // 10, None)
    # What grows by a power of k is 1/β, or 1/√β when μ > 0. Its start at 1 would hide that.
    root = 2 if mu else 1
    growth = run.beta[tail] ** (-1 / root) - 1
    slope = root * np.polyfit(np.log(run.k[tail]), np.log(growth), 1)[0]
    assert slope >= 0.75 * power  # the rate is asymptotic, and ν = 0 nears it slowly


def test_beta_falls_geometrically_when_smooth_and_strongly_convex():
    run = solved(1, 1, "euclidean", 0)
    rate = math.sqrt(run.problem.mu / run.holder_constant()) / (8 * math.sqrt(3))
    assert (run.beta <= np.exp(-rate * run.k)).all()


@pytest.mark.parametrize(("mu", "geometry"), list(product(MUS, GEOMETRIES)))
def test_the_flows_lyapunov_function_falls_like_exp_minus_t(mu, geometry):
    problem, times = Saddle(1, mu, geometry), np.linspace(0, 2.5, 50)
    scaled = np.exp(times) * [problem.lyapunov(state) for state in integrate(problem, times)]
    assert (np.diff(scaled) <= 1e-6).all()
