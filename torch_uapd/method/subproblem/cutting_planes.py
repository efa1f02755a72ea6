"""The v step for the maximum of several tangents of h, in float64.

Its dual is a concave function of the tangents' shares, and each value of that is an ordinary v
step with the mean tangent. Newton's method maximises it, starting from the last step's shares.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from . import ascent
from .minimiser import Minimiser
from .problem import Problem
from .shares import maximise

_ACCURACY = 0.05  # the duality gap, relative to the decrease that is promised
_MAX_ITERATIONS, _ROUNDING = 30, 1e-15
_RIDGE = 1e-14  # More tangents than dimensions make the Hessian singular.


class Mixture(NamedTuple):
    """The v step with one mean of the tangents."""

    shares: Tensor
    step: Minimiser
    heights: Tensor  # of each tangent plus g at v, relative to f(x)

    @property
    def promise(self) -> float:
        """How far f falls at v, by the mean tangent."""
        return -float(self.shares.dot(self.heights))

    @property
    def gap(self) -> float:
        """The duality gap: how far the highest tangent at v lies above the mean one."""
        return float(self.heights.max()) + self.promise


def rounding(p: Problem, x: Tensor, slope: Tensor, tau: float) -> float:
    """Return how much of a promise may be rounding, for tangents of this size."""
    force = p.geometry.dual_norm(slope)
    return _ROUNDING * force * (p.geometry.norm(x) + tau * force)


def minimise(
    p: Problem, x: Tensor, slopes: Tensor, errors: Tensor, shares: Tensor, lam: Tensor, tau: float
) -> Mixture:
    """Step from x, where the tangents lie so far below h. The shares and λ are first guesses."""
    penalty = p.penalty(x)

    def mixed(shares: Tensor, lam: Tensor) -> Mixture:
        step = p.minimise(x, shares @ slopes, lam, tau)
        heights = torch.addmv(errors, slopes, step.v - x, beta=-1)
        return Mixture(shares, step, heights.add_(p.penalty(step.v) - penalty))

    def along(start: Mixture, end: Tensor, rise: float) -> Mixture:
        def at(t: float) -> tuple[float, Mixture]:
            there = mixed(start.shares.lerp(end, t), start.step.lam)
            return float((end - start.shares).dot(there.heights)), there

        return ascent.search(at, rise)[1]

    now = mixed(shares, lam)
    noise = rounding(p, x, shares @ slopes.abs(), tau)
    for _ in range(_MAX_ITERATIONS):
        promise = now.promise
        if not (now.step.solved and now.gap > _ACCURACY * abs(promise) + noise):
            break
        spread = slopes - now.shares @ slopes
        hessian = p.response(now.step, tau, spread).mul_(tau)
        scale = (spread * p.geometry.raised(spread)).sum(1).mul_(tau).add_(now.heights.abs())
        hessian.diagonal().add_(scale, alpha=_RIDGE)
        end = maximise(hessian, now.heights + promise, now.shares, _ACCURACY * promise / 10)
        if not (rise := float((end - now.shares).dot(now.heights + promise))) > 0:
            break
        if not (now := along(now, end, rise)).promise < promise:
            break
    return now
