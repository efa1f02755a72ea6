"""UAPD with the kinks written as soft rows, and not in the loss."""

import numpy as np
import torch

from torch_uapd import UAPD, LinearConstraint, prox

from ..problems import Deviations, Problem, Shortfall
from ..watch import Watch
from . import Settings


def solve(problem: Problem, settings: Settings, watch: Watch) -> np.ndarray:
    x = torch.tensor(problem.start(), requires_grad=True)
    budget = LinearConstraint(problem.A, problem.b, params=x)
    match problem:
        case Deviations(X=X, y=y):
            UAPD([x], constraints=[budget, LinearConstraint(X, y, penalty=1 / len(y))]).solve()
        case Shortfall(returns=returns, tail=tail):
            threshold = x.new_zeros(1, requires_grad=True)  # Rockafellar and Uryasev's form
            beyond = LinearConstraint(np.c_[returns, np.ones(len(returns))], lb=0, penalty=1 / tail)
            groups = [{"params": [x], "prox": prox.NonNegative()}, {"params": [threshold]}]
            UAPD(groups, constraints=[budget, beyond]).solve(threshold.sum)
    return x.detach().numpy()
