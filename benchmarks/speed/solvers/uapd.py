"""UAPD as a user would call it: default settings, stopped by its own test."""

import torch

from torch_uapd import UAPD, prox

from ..problems import BasisPursuit, Problem
from ..watch import Watch
from . import Settings


def solve(problem: Problem, settings: Settings, watch: Watch) -> torch.Tensor | None:
    x = torch.tensor(problem.start(), requires_grad=True)
    penalty = prox.L1(problem.l1) if problem.l1 else None
    optimizer = UAPD(
        [x], A=problem.A, b=problem.b, prox=prox.NonNegative() if problem.nonnegative else penalty
    )

    def closure() -> torch.Tensor:
        watch.calls += 1
        start = watch.clock()
        (loss := problem.loss(x)).backward()
        watch.in_closure += watch.clock() - start
        return loss

    if problem.calls:
        optimizer.solve(closure, tol=0, callback=lambda stats: watch.check(x.detach()))
        return None
    optimizer.solve(None if isinstance(problem, BasisPursuit) else closure)
    return x.detach()
