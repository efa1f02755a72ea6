"""The v step for the maximum of several tangents of h, in float64.

Its dual is a concave function of the tangents' weights, and evaluating it is an ordinary v step
with their mean. Newton's method maximises it, starting from the last step's weights.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ....common import devices
from ....projection import ascent, pivoting
from ....projection.problem import Problem
from ....projection.projector import ProxResult

# The duality gap, relative to the predicted decrease. The model is not worth a more exact solve.
_MAX_RELATIVE_GAP = 0.05
_MAX_ITERATIONS = 30  # of Newton's method on the weights. Each costs at least one v step.
_RELATIVE_ROUNDING = 1e-15  # of a predicted decrease: a few ε of float64, which the model is in
# After barrier solves worth this many steps, the step is taken as it is, so that a run can end.
_MAX_WORK = 800
_RIDGE = 1e-14  # More tangents than dimensions make the Hessian singular.


class Mixture(NamedTuple):
    """The v step with one mean of the tangents."""

    weights: Tensor
    step: ProxResult
    heights: Tensor  # of each tangent plus g at v, relative to f(x)

    @property
    def predicted(self) -> float:
        """The decrease of f at v that the mean tangent predicts."""
        return -float(self.weights.dot(self.heights))

    @property
    def gap(self) -> float:
        """The duality gap: how far the highest tangent at v lies above the mean one."""
        return float(self.heights.max()) + self.predicted


def rounding(p: Problem, x: Tensor, slope: Tensor, tau: float) -> float:
    """Return the rounding error of a predicted decrease, for tangents of this size."""
    norm = p.geometry.dual_norm(slope)
    return _RELATIVE_ROUNDING * norm * (p.geometry.norm(x) + tau * norm)


def minimise(
    p: Problem, x: Tensor, slopes: Tensor, errors: Tensor, weights: Tensor, lam: Tensor, tau: float
) -> tuple[Mixture, int]:
    """Step from x, where the tangents lie `errors` below h. The weights and λ are first guesses.

    Also return how many v steps needed the barrier method.
    """
    penalty = p.penalty(x)
    barrier_solves = 0

    def mixed(weights: Tensor, lam: Tensor) -> Mixture:
        nonlocal barrier_solves
        step = p.v_step.take(x, weights @ slopes, lam, tau)
        barrier_solves += step.took_barrier
        heights = torch.addmv(errors, slopes, step.v - x, beta=-1)
        return Mixture(weights, step, heights.add_(p.penalty(step.v) - penalty))

    def along(start: Mixture, end: Tensor, rise: float) -> Mixture:
        def at(t: float) -> tuple[float, Mixture]:
            there = mixed(start.weights.lerp(end, t), start.step.lam)
            return float((end - start.weights).dot(there.heights)), there

        return ascent.search(at, rise)[1]

    now = mixed(weights, lam)
    noise = rounding(p, x, weights @ slopes.abs(), tau)
    for _ in range(_MAX_ITERATIONS):
        predicted = now.predicted
        if barrier_solves * p.plan.steps_per_barrier_solve >= _MAX_WORK:
            break
        if not (now.step.solved and now.gap > _MAX_RELATIVE_GAP * abs(predicted) + noise):
            break
        spread = slopes - now.weights @ slopes
        hessian = p.v_step.sensitivity(now.step, tau, spread).mul_(tau)
        scale = (spread * p.geometry.raised(spread)).sum(1).mul_(tau).add_(now.heights.abs())
        hessian.diagonal().add_(scale, alpha=_RIDGE)
        slope = now.heights + predicted
        negligible = _MAX_RELATIVE_GAP * max(predicted, 0.0) / 10
        gram, gradient, start = (part.numpy(force=True) for part in (hessian, slope, now.weights))
        end = devices.from_host(pivoting.maximise_on_simplex(gram, gradient, start, negligible), x)
        rise = float((end - now.weights).dot(slope))
        if not rise > 0:
            break
        now = along(now, end, rise)
        if not now.predicted < predicted:
            break
    return now, barrier_solves
