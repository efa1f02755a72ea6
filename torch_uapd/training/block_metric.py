"""The metric of a block's step.

One projection has one step size, so the ratios of the tensors' step sizes go into the metric. A new
metric costs the constraints a factorisation, so it is kept for a while.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..constraints.operators import Matrix, Operator
from .blocks import Block
from .dense import next_metrics
from .state import ProjectionRecord, projection_record
from .step_size import StepSize
from .tensor_step import TensorStep

# A metric is kept until the run has grown by this fraction, since it changes fastest at first.
_METRIC_LIFE_FRACTION = 0.2
_MAX_METRIC_STEPS = 100  # It is kept no longer than the mean squares remember a gradient.
# It is dropped if the ratio of two tensors' step sizes has changed by this factor, because the
# tensor whose step size has grown least holds back the others.
_MAX_RATIO_CHANGE = 4
_WIDEST_RATIO = 1e4  # Wider ratios of step sizes would make the projection ill-conditioned.


class BlockMetric:
    """Tensor i moves with the step size tau·scales[i], in the metric own[i]."""

    def __init__(
        self,
        block: Block,
        steps: Sequence[TensorStep],
        gradients: list[Tensor],
        is_euclidean: bool = False,
    ) -> None:
        self._block = block
        self._steps = steps
        records = [projection_record(step.state) for step in steps]
        self._is_new = is_euclidean or not block.problem.system.rows or _is_due(steps, records)
        if self._is_new:
            least = min(step.tau for step in steps if step.is_moving)
            records = [
                record._replace(
                    tau=step.tau if step.is_moving and not is_euclidean else least,
                    metric_until=step.size.steps + _life(step.size, block.problem.system.A),
                )
                for step, record in zip(steps, records, strict=True)
            ]
        self._records = records
        least = min(record.tau for record in records)
        # No tensor takes a longer step than its own rule allows.
        self.tau = least * min(_growths(steps, records))
        if block.last_metric is not None and not self._is_new:
            self.scales, self.own, self.T = block.last_metric
            return
        widest = _WIDEST_RATIO if block.problem.system.rows else math.inf
        self.scales = [min(record.tau / least, widest) for record in records]
        if is_euclidean:
            self.own = [torch.ones_like(gradient) for gradient in gradients]
        elif self._is_new:
            self.own = next_metrics(steps, gradients)
        else:
            self.own = [step.buffer("metric") for step in steps]
        for i, term in enumerate(block.terms):
            if term is not None and not term._is_entrywise:  # Such a term takes one step size.
                self.own[i] = torch.ones_like(gradients[i])
        self.T = block.join(torch._foreach_mul(self.own, self.scales) if steps[1:] else self.own)

    def write(self, exact_from: int, is_feasible: bool) -> None:
        if not self._block.problem.system.rows:
            return
        self._block.last_metric = self.scales, self.own, self.T
        for step, T, record in zip(self._steps, self.own, self._records, strict=True):
            if self._is_new:
                step.replace("metric", T)
            if self._is_new or record[2:] != (exact_from, is_feasible):
                step.state["projection"] = ProjectionRecord(*record[:2], exact_from, is_feasible)


def _life(size: StepSize, A: Operator) -> int:
    """Return the number of steps for which a new metric is kept.

    In the warm-up the step size grows until some entries overshoot, and only a new metric shortens
    their steps. With little noise the loss can otherwise grow tenfold within a few steps. So rows
    that need no factorisation then get a new metric in every step.
    """
    if size.is_warming_up and isinstance(A, Matrix) and A.is_disjoint:
        return 1
    return min(_MAX_METRIC_STEPS, int(_METRIC_LIFE_FRACTION * size.steps) + 1)


def _growths(steps: Sequence[TensorStep], records: Sequence[ProjectionRecord]) -> list[float]:
    """Return the factor by which each moving tensor's step size has grown since the metric."""
    return [
        step.tau / record.tau for step, record in zip(steps, records, strict=True) if step.is_moving
    ]


def _is_due(steps: Sequence[TensorStep], records: Sequence[ProjectionRecord]) -> bool:
    if any(step.size.steps >= r.metric_until for step, r in zip(steps, records, strict=True)):
        return True
    if len(steps) == 1:
        return False
    growths = _growths(steps, records)
    return max(growths) > _MAX_RATIO_CHANGE * min(growths)
