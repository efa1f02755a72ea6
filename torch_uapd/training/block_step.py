"""One training step of a block: some tensors that constraints tie together, or that have a prox.

Gradient steps move a point v, x is its running mean, and the parameters hold a point y between the
two (see `averaging`). The metric T is a step factor for each entry, from its recent gradients. A
block's step also keeps y in the prox terms' sets and on the constraints' rows. `propose` does all
that can fail and changes nothing. It returns the writes, so the trainer can drop the whole step if
any block fails.

A block's steps are either exact, which means that each projects onto the rows, or dual, which
leaves the rows to the multipliers λ. They are exact from the step `exact_from` on, or later if the
problem's plan says that projections are too costly at first. `propose` takes the first that works:

    1. No tensor has a gradient to follow        y is only made feasible
    2. Exact, with equalities and no prox term   `plane_step`: one linear solve, in place
       Otherwise                                 `proximal_step`
    3. The projection of 2 failed                `proximal_step` in the Euclidean metric
    4. That failed too                           dual steps, with a later `exact_from`

If the last step was exact, 4 raises instead, because the user relies on a feasible y.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

from torch import Tensor

from ..common import roundoff
from ..projection.choice import next_exact_attempt
from . import averaging, dense, plane_step
from .block_metric import BlockMetric
from .blocks import Block
from .proximal_step import ProximalStep, feasible_near
from .state import projection_record
from .tensor_step import TensorStep, end_writing, gradients_of, positions, store_each

Write = Callable[[], None]  # the part of a step that changes things, and cannot fail

_FAILED = (
    "No point was found that meets the constraints and the prox sets, so nothing has changed. If "
    "you have changed them, check that they agree; solve() names the rows that conflict. To let "
    "rows give way at a cost, pass penalty= to their LinearConstraint."
)


class Multipliers(NamedTuple):
    """The λ of all the run's linear rows. Each block updates its own entries in place."""

    last: Tensor  # where the next step starts
    mean: Tensor  # averaged as x averages v; the user sees this one


class BlockStep:
    """The block's part in the run's k-th step. `steps` has the part of each of its tensors."""

    def __init__(
        self, block: Block, steps: Sequence[TensorStep], multipliers: Multipliers, k: int
    ) -> None:
        self.block = block
        self.steps = steps
        self._multipliers = multipliers
        self._k = k
        records = [projection_record(step.state) for step in steps]
        self._exact_from = max(record.exact_from for record in records)
        self._was_feasible = all(record.was_feasible for record in records)
        self._is_exact = k >= max(self._exact_from, block.problem.plan.steps_before_exact)
        # Whether a plane step must project y too. The trainer sets it, if `drift` measures it.
        self.has_drifted = True

    def drift(self) -> Tensor | None:
        """Return 1 for each equality that y misses by more than its rounding, and else 0.

        Return None unless the correction would wait for a factor on the CPU. Elsewhere it is
        cheaper to correct y in every step.
        """
        p = self.block.problem
        is_on_plane = p.system.rows and self._is_exact and p.unscaled.is_plane
        if not (is_on_plane and p.system.normal.is_on_host):
            return None
        y = self._position()
        excess = p.system.apply(y).sub_(p.system.lb).abs_()
        # Entries that tend to zero keep the errors of the others, so count them as a little larger.
        terms = p.system.row_terms(y.abs().clamp_(min=y.abs().max() * p.eps))
        return excess.gt_(terms.mul_(roundoff.typical(p.eps)))

    @cached_property
    def y(self) -> Tensor:
        """The flat parameters, projected, since the user may have edited them.

        If that projection fails, the block turns to dual steps, and y is only in the sets.
        """
        problem = self.block.problem
        y = self._position()
        if self._is_exact:
            exact = problem.unscaled
            if exact.is_plane and exact.plane.is_accurate(y):
                # Project twice: the second removes the first's rounding error.
                return exact.plane.correct(exact.plane.correct(y.clone()))
            feasible = feasible_near(exact, y)
            if feasible is not None:
                return feasible
            self._postpone_projections()
        return problem.geometry.start(y)

    def propose(self) -> Write:
        """Work out the step, and return the function that writes it."""
        if not any(step.is_moving for step in self.steps):
            return partial(self._write_idle, self.y)
        gradients = gradients_of(self.steps)
        # The tensors share one count, and so the same averaging weights, which keeps y feasible.
        count = max(step.size.steps for step in self.steps)
        if self._is_exact and self.block.problem.unscaled.is_plane:
            write = self._propose_on_plane(gradients, count)
        else:
            write = self._propose_proximal(gradients, count, is_euclidean=False)
        if write is None:  # The projection is better conditioned without a metric.
            write = self._propose_proximal(gradients, count, is_euclidean=True)
        if write is None:
            self._postpone_projections()
            write = self._propose_proximal(gradients, count, is_euclidean=False)
        assert write is not None  # A dual step solves nothing, so it cannot fail.
        return write

    def _position(self) -> Tensor:
        return self.block.join(positions(self.steps))

    def _postpone_projections(self) -> None:
        if self._was_feasible:
            raise RuntimeError(_FAILED)
        self._is_exact = False
        self._exact_from = next_exact_attempt(self._k)

    def _propose_on_plane(self, gradients: list[Tensor], count: int) -> Write | None:
        """Return None if the rows cannot be factored accurately. Nothing after that can fail."""
        block = self.block
        steps = self.steps
        metric = BlockMetric(block, steps, gradients)
        plane = block.problem.variant(metric.T, exact=True).plane
        unscaled = block.problem.unscaled.plane
        # This factors the rows. Its argument gives only the dtype and the device.
        if not (plane.is_accurate(metric.T) and unscaled.is_accurate(metric.T)):
            return None
        needs_projection = not self._was_feasible or any(step.is_starting for step in steps)
        start = self.y if needs_projection else None

        def write() -> None:
            if start is None:
                ys = positions(steps)
            else:
                ys = plane_step.split_in_own_dtypes(block, steps, start)
            self._begin_writing(ys, gradients, metric)
            lam = plane_step.update(block, steps, plane, metric, gradients, ys, count)
            y = block.join(ys)
            if self.has_drifted:  # Rounding errors or edits have taken y off the plane.
                y = unscaled.correct(y)
            end_writing(steps, block.split(y))
            self._write_multipliers(lam, lam, count)

        return write

    def _propose_proximal(
        self, gradients: list[Tensor], count: int, is_euclidean: bool
    ) -> Write | None:
        """Return None if a projection fails."""
        block = self.block
        steps = self.steps
        start = self.y  # This comes first, because it may change `_is_exact`.
        metric = BlockMetric(block, steps, gradients, is_euclidean)
        # A term that couples its entries has no metric, unless rows tie it to other tensors.
        is_scaled = block.problem.system.rows or block.problem.geometry.is_entrywise
        p = block.problem.variant(metric.T if is_scaled else None, self._is_exact)
        step = ProximalStep(block, steps, p, metric, start, count)
        new = step.propose(gradients, self._multipliers.last[block.rows])
        if new is None:
            return None
        if any(tensor_step.measuring_interval for tensor_step in steps):
            step.measure(new)  # the distances travelled, from which the step sizes follow

        def write() -> None:
            self._begin_writing(block.split(start), gradients, metric)
            store_each(steps, "momentum", block.split(new.v - new.y))
            if new.subgradient is not None:
                store_each(steps, "subgradient", block.split(new.subgradient))
            end_writing(steps, block.split(new.y))
            self._write_multipliers(new.lam, new.lam_of_step, count)

        return write

    def _write_idle(self, feasible: Tensor) -> None:
        """Move the tensors to the feasible point, unless it differs only by rounding."""
        y = self._position()
        if y.numel():
            rounding = roundoff.accumulated(self.block.problem.eps)
            y = feasible.where((feasible - y).abs().max() > rounding * y.abs().max(), y)
        end_writing(self.steps, self.block.split(y))
        for step in self.steps:
            record = step.state.get("projection")
            if record:
                step.state["projection"] = record._replace(exact_from=self._exact_from)

    def _begin_writing(
        self, starts: list[Tensor], gradients: list[Tensor], metric: BlockMetric
    ) -> None:
        """Store the step sizes, the gradients' mean squares, the metric and the kind of step."""
        for step, start in zip(self.steps, starts, strict=True):
            step.begin_writing(start)
        dense.update_squares(self.steps, gradients)
        metric.write(self._exact_from, self._is_exact)

    def _write_multipliers(self, lam: Tensor, lam_of_step: Tensor, count: int) -> None:
        """Store `lam` for the next step, and add the λ that this step used to the mean.

        They differ only in a dual step, which uses a prediction of λ and then corrects it.
        """
        own_rows = self.block.problem.system.rows
        if not own_rows:
            return
        last, mean = self._multipliers
        beta = averaging.beta(count)
        if own_rows == len(last):  # This saves the indexing.
            last.copy_(lam)
            mean.lerp_(lam_of_step, beta)
        else:
            rows = self.block.rows
            mean[rows] = mean[rows].lerp(lam_of_step, beta)
            last[rows] = lam
