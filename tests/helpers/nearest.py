"""Nearest-point problems with each kind of constraint and prox term, for UAPD and for CVXPY."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch

from torch_uapd import UAPD, LinearConstraint, NonlinearConstraint, prox

WIDE = np.random.default_rng(0).standard_normal((4, 12))
TALL = np.random.default_rng(1).standard_normal((40, 6))
BAND = sp.diags([1.0, -0.5, 0.25], [0, 1, 2], (150, 300), "csr")


class Nearest(NamedTuple):
    """Minimise ‖x − target‖²/2 + penalty(x) under constraints."""

    shape: tuple
    arguments: Callable  # UAPD's, given a function that makes a tensor like x
    constraints: Callable = lambda x: []  # CVXPY's
    penalty: Callable = lambda x: 0
    holds_at_each_step: bool = True


def rows(*args, **kwargs):
    return {"constraints": LinearConstraint(*args, **kwargs)}


def term(term):
    return lambda _: {"prox": term}


PROBLEMS = {
    "free": Nearest((12,), lambda _: {}),
    "weight decay": Nearest(
        (12,), lambda _: {"weight_decay": 0.5}, penalty=lambda x: cp.sum_squares(x) / 4
    ),
    "one row": Nearest((12,), lambda _: {"A": [1] * 12, "b": 1}, lambda x: [cp.sum(x) == 1]),
    "dense equalities": Nearest(
        (12,),
        lambda like: {"A": like(WIDE), "b": like([1, 2, 3, 4])},
        lambda x: [WIDE @ x == np.arange(1, 5)],
    ),
    "dependent equalities": Nearest(
        (12,), lambda _: {"A": np.vstack([WIDE, 2 * WIDE]), "b": 0}, lambda x: [WIDE @ x == 0]
    ),
    "SciPy's sparse equalities": Nearest(
        (300,), lambda _: {"A": BAND, "b": 1}, lambda x: [BAND @ x == 1]
    ),
    "PyTorch's sparse equalities": Nearest(
        (300,),
        lambda like: {"A": like(BAND.toarray()).to_sparse(), "b": 1},
        lambda x: [BAND @ x == 1],
    ),
    "column sums": Nearest(
        (5, 4), lambda _: rows(lambda W: W.sum(0), 0), lambda x: [cp.sum(x, 0) == 0]
    ),
    "dense ranges": Nearest(
        (12,), lambda like: rows(like(WIDE), lb=-0.5, ub=0.5), lambda x: [cp.abs(WIDE @ x) <= 0.5]
    ),
    "more ranges than entries": Nearest(
        (6,), lambda like: rows(like(TALL), ub=0.5), lambda x: [TALL @ x <= 0.5]
    ),
    "ordering": Nearest((300,), lambda _: rows(torch.diff, lb=0), lambda x: [cp.diff(x) >= 0]),
    "soft rows": Nearest(
        (30,), lambda _: rows(torch.diff, 0, penalty=0.3), penalty=lambda x: 0.3 * cp.tv(x)
    ),
    "transport": Nearest(
        (5, 5),
        lambda _: rows(lambda P: torch.cat([P.sum(0), P.sum(1)]), 1) | {"prox": prox.NonNegative()},
        lambda x: [cp.sum(x, 0) == 1, cp.sum(x, 1) == 1, x >= 0],
    ),
    "sparse ranges in a box": Nearest(
        (300,),
        lambda _: rows(BAND, lb=-0.2, ub=0.3) | {"prox": prox.Box(-1, 1)},
        lambda x: [BAND @ x >= -0.2, BAND @ x <= 0.3, cp.abs(x) <= 1],
    ),
    "one row and L1": Nearest(
        (12,),
        lambda _: {"A": [1] * 12, "b": 1, "prox": prox.L1(0.3)},
        lambda x: [cp.sum(x) == 1],
        lambda x: 0.3 * cp.norm1(x),
    ),
    "rows in a ball": Nearest(
        (12,),
        lambda like: {"A": like(WIDE), "b": 0.1, "prox": prox.L2Ball(1)},
        lambda x: [WIDE @ x == 0.1, cp.norm2(x) <= 1],
    ),
    "rows in the PSD cone": Nearest(
        (3, 3),
        lambda _: rows(torch.diag, 1) | {"prox": prox.PSDCone()},
        lambda x: [cp.diag(x) == 1, x == x.T, x >> 0],
        holds_at_each_step=False,
    ),
    "non-linear": Nearest(
        (12,),
        lambda _: {
            "A": [1] * 12,
            "b": 1,
            "constraints": NonlinearConstraint(lambda x: x @ x, ub=2),
        },
        lambda x: [cp.sum(x) == 1, cp.sum_squares(x) <= 2],
        holds_at_each_step=False,
    ),
    "L1 with a center": Nearest(
        (12,),
        lambda like: {"prox": prox.L1(like([0.3] * 12), center=like(WIDE[0]))},
        penalty=lambda x: 0.3 * cp.norm1(x - WIDE[0]),
    ),
    "ElasticNet": Nearest(
        (12,),
        term(prox.ElasticNet(0.3, 1)),
        penalty=lambda x: 0.3 * cp.norm1(x) + cp.sum_squares(x) / 2,
    ),
    "SquaredL1": Nearest(
        (12,), term(prox.SquaredL1(0.2)), penalty=lambda x: 0.1 * cp.norm1(x) ** 2
    ),
    "GroupL1": Nearest(
        (5, 4), term(prox.GroupL1(1.5, dim=1)), penalty=lambda x: 1.5 * cp.sum(cp.norm(x, 2, 1))
    ),
    "NuclearNorm": Nearest((4, 3), term(prox.NuclearNorm(1)), penalty=cp.normNuc),
    "NonNegative": Nearest((12,), term(prox.NonNegative()), lambda x: [x >= 0]),
    "Box with bounds on the CPU": Nearest(
        (12,), term(prox.Box(-abs(WIDE[0]), 0.5)), lambda x: [x >= -abs(WIDE[0]), x <= 0.5]
    ),
    "L1Ball": Nearest((12,), term(prox.L1Ball(2)), lambda x: [cp.norm1(x) <= 2]),
    "L2Ball": Nearest((12,), term(prox.L2Ball(1)), lambda x: [cp.norm2(x) <= 1]),
    "PSDCone": Nearest((3, 3), term(prox.PSDCone()), lambda x: [x == x.T, x >> 0]),
    "capped Simplex": Nearest(
        (3, 5),
        term(prox.Simplex() + prox.Box(0, 0.6)),
        lambda x: [cp.sum(x, 1) == 1, x >= 0, x <= 0.6],
    ),
    "entropy Simplex": Nearest(
        (6,), term(prox.Simplex(geometry="entropy")), lambda x: [cp.sum(x) == 1, x >= 0]
    ),
}


def target_of(name):
    return np.random.default_rng(2).standard_normal(PROBLEMS[name].shape)


@functools.cache
def answer(name):
    problem = PROBLEMS[name]
    x = cp.Variable(problem.shape)
    objective = cp.sum_squares(x - target_of(name)) / 2 + problem.penalty(x)
    cp.Problem(cp.Minimize(objective), problem.constraints(x)).solve(cp.CLARABEL)
    return torch.from_numpy(x.value)


class Run:
    """A problem's parameter and optimizer, on a device."""

    def __init__(self, name, device, dtype=torch.float32):
        like = functools.partial(torch.tensor, device=device, dtype=dtype)
        self.name = name
        self.target = like(target_of(name))
        self.x = torch.zeros_like(self.target, requires_grad=True)
        self.opt = UAPD([self.x], **PROBLEMS[name].arguments(like))

    def loss(self):
        return (self.x - self.target).square().sum() / 2

    def train(self, steps, noise=0.05):
        """Take plain steps, with noise that depends only on the step's number."""
        done = self.opt.stats.step
        for step in range(done, done + steps):
            draws = np.random.default_rng(step).standard_normal(self.x.shape)
            self.x.grad = self.x.detach() - self.target + noise * self.x.new_tensor(draws)
            self.opt.step()
        self.opt.zero_grad()
        return self

    @property
    def error(self):
        return (self.x.detach().cpu().double() - answer(self.name)).abs().max().item()
