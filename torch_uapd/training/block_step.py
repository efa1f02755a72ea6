"""One step of a block: a proximal step of v that keeps y in the prox sets and on the rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..common import roundoff
from ..common.layout import copy_each
from ..projection import feasible_points
from ..projection.choice import next_exact_attempt
from ..projection.geometry import Geometry
from ..projection.problem import Problem
from ..projection.projector import ProxResult
from . import averaging, dense, sums
from .block_metric import BlockMetric
from .blocks import Block
from .state import projection_record
from .tensor_step import TensorStep, end_writing, gradients_of, positions, store_each

Write = Callable[[], None]  # the part of a step that changes things, and cannot fail

_ROUNDINGS = 100  # A point that a projection moves by fewer roundings than this was feasible.
_DRIFT = 4  # Rows that are off by fewer roundings than this are not worth a copy to the CPU.
_FAILED = (
    "No point was found that meets the constraints and the prox sets, so nothing has changed. If "
    "you have changed them, check that they agree; solve() names the rows that conflict. To let "
    "rows give way at a cost, pass penalty= to their LinearConstraint."
)


class Multipliers(NamedTuple):
    """Those of all the run's rows. Each block updates its own in place."""

    last: Tensor
    mean: Tensor  # averaged as x averages v


class _Proposal(NamedTuple):
    y: Tensor
    v_before: Tensor
    v: Tensor
    subgradient: Tensor | None
    lam: Tensor
    lam_of_step: Tensor  # Dual steps use an extrapolated λ.


class BlockStep:
    """Works out the step of the run's k-th iteration, and returns the writes that make it."""

    def __init__(
        self, block: Block, steps: Sequence[TensorStep], multipliers: Multipliers, k: int
    ) -> None:
        self.block = block
        self.steps = steps
        self._multipliers = multipliers
        self._k = k
        records = [projection_record(s.state) for s in steps]
        self._exact_from = max(record.exact_from for record in records)
        self._was_feasible = all(record.was_feasible for record in records)
        self._is_exact = k >= max(self._exact_from, block.problem.plan.steps_before_exact)
        self.has_drifted = True  # The trainer sets it from `drift`, if there is one.

    def drift(self) -> Tensor | None:
        """Return 1 for each equality that is off by more than a few roundings, and else 0.

        It is measured only if the correction would wait for a factor on the CPU.
        """
        p = self.block.problem
        is_on_plane = p.system.rows and self._is_exact and p.unscaled.is_plane
        if not (is_on_plane and p.system.normal.is_on_host):
            return None
        y = self._position()
        excess = p.system.apply(y).sub_(p.system.lb).abs_()
        # Entries that tend to zero keep the errors of the others, so count them as a little larger.
        terms = p.system.row_terms(y.abs().clamp_(min=y.abs().max() * p.eps))
        return excess.gt_(terms.mul_(_DRIFT * p.eps))

    @cached_property
    def y(self) -> Tensor:
        """The nearest feasible point to the parameters, which the user may have edited."""
        base = self.block.problem
        y = self._position()
        if self._is_exact and base.unscaled.is_plane and base.unscaled.plane.is_accurate(y):
            # Project twice: the second removes the first's rounding error.
            return base.unscaled.plane.correct(base.unscaled.plane.correct(y.clone()))
        if self._is_exact and (feasible := _feasible(base.unscaled, y)) is not None:
            return feasible
        if self._is_exact:
            self._postpone_projections()
        return base.geometry.start(y)

    def propose(self) -> Write:
        if not any(s.is_moving for s in self.steps):
            return partial(self._write_idle, self.y)
        gradients = gradients_of(self.steps)
        if self._is_exact and self.block.problem.unscaled.is_plane:
            write = self._propose_on_plane(gradients)
        else:
            write = self._propose_proximal(gradients, is_euclidean=False)
        if write is None:
            write = self._propose_proximal(gradients, is_euclidean=True)  # better conditioned
        if write is None:
            self._postpone_projections()
            write = self._propose_proximal(gradients, is_euclidean=False)
        assert write is not None
        return write

    @property
    def _count(self) -> int:
        """The step count that sets the averaging. One for all keeps y feasible."""
        return max(s.size.steps for s in self.steps)

    def _position(self) -> Tensor:
        return self.block.join(positions(self.steps))

    def _postpone_projections(self) -> None:
        if self._was_feasible:
            raise RuntimeError(_FAILED)
        self._is_exact, self._exact_from = False, next_exact_attempt(self._k)

    def _write_idle(self, feasible: Tensor) -> None:
        """Move the tensors only if they are infeasible."""
        y = self._position()
        eps = self.block.problem.eps
        if y.numel():
            y = feasible.where((feasible - y).abs().max() > _ROUNDINGS * eps * y.abs().max(), y)
        self._end_writing(y)
        for s in self.steps:
            if record := s.state.get("projection"):
                s.state["projection"] = record._replace(exact_from=self._exact_from)

    def _propose_on_plane(self, gradients: list[Tensor]) -> Write | None:
        """With equalities alone, this is the plain step, with the new momentum projected."""
        block = self.block
        metric = BlockMetric(self.block, self.steps, gradients)
        plane = block.problem.variant(metric.T, exact=True).plane
        unscaled = block.problem.unscaled.plane
        if not (plane.is_accurate(metric.T) and unscaled.is_accurate(metric.T)):
            return None
        is_new = not self._was_feasible or any(s.is_starting for s in self.steps)
        start = self.y if is_new else None

        def write() -> None:
            steps = self.steps
            count = self._count
            ys = positions(steps) if start is None else self._own_parts(start)
            self._begin_writing(ys, gradients, metric)
            for s, scale in zip(steps, metric.scales, strict=True):
                s.used_tau = metric.tau * scale
            if any(s.measuring_interval for s in steps):
                tangents = self._own_parts(plane.tangent(block.join(gradients))[0])
                dense.measure(steps, tangents, metric.own, ys)
            momenta = dense.move_to_mean(steps, count, gradients, metric.own, ys)
            flat = block.join(momenta)
            u = plane.onto_null_space(flat)
            if flat.data_ptr() != momenta[0].data_ptr():
                copy_each(momenta, block.split(flat))
            of_move = averaging.weights(count).of_move
            torch._foreach_add_(ys, momenta, alpha=of_move / (1 - of_move))
            y = block.join(ys)  # Rounding errors and edits may have taken it off the plane.
            self._end_writing(unscaled.correct(y) if self.has_drifted else y)
            lam = u / ((1 - of_move) * metric.tau)
            self._write_multipliers(lam, lam)

        return write

    def _own_parts(self, flat: Tensor) -> list[Tensor]:
        """Return each tensor's part of a flat vector, in that tensor's dtype."""
        return [
            part.to(s.dtype) for s, part in zip(self.steps, self.block.split(flat), strict=True)
        ]

    def _propose_proximal(self, gradients: list[Tensor], is_euclidean: bool) -> Write | None:
        """Return None if a projection falls short."""
        block = self.block
        start = self.y
        metric = BlockMetric(block, self.steps, gradients, is_euclidean)
        # A term that couples its entries has no metric, unless rows tie it to other tensors.
        is_scaled = block.problem.system.rows or block.problem.geometry.is_entrywise
        p = block.problem.variant(metric.T if is_scaled else None, self._is_exact)
        new = self._proximal_step(p, block.join(gradients), metric.tau)
        if new is None:
            return None
        self._measure(p.geometry, new, metric)

        def write() -> None:
            self._begin_writing(block.split(start), gradients, metric)
            self._store("momentum", new.v - new.y)
            if new.subgradient is not None:
                self._store("subgradient", new.subgradient)
            self._end_writing(new.y)
            self._write_multipliers(new.lam, new.lam_of_step)

        return write

    def _proximal_step(self, p: Problem, gradient: Tensor, tau: float) -> _Proposal | None:
        block = self.block
        geometry = p.geometry
        y = self.y
        momentum = block.join([s.buffer("momentum") for s in self.steps])
        if geometry.is_bregman:  # Rounding must not take a tiny entry of v across the boundary.
            v = geometry.start(torch.add(y, momentum, alpha=1 - roundoff.typical(p.eps)))
        else:
            v = y + momentum
        if any(s.shrinkage for s in self.steps):
            decay = block.join(dense.decays_of(self.steps, block.split(y)))
            gradient = gradient + geometry.lowered(decay.div_(tau))
        lam = lam_of_step = self._multipliers.last[block.rows]
        if p.has_dual_steps:
            lam = lam * self._tau_shrinkage()
            sigma = p.row_scaling.W / (2 * tau * p.row_scaling.squared_norm)
            lam_of_step = p.system.ascend(lam, p.system.apply(v), sigma)
            gradient = gradient + p.system.adjoint(lam_of_step, gradient)

        # Dual averaging: the step repeats the mean subgradient of the recent ones, so an entry
        # leaves zero or a bound only if the mean gradient pushes it out, and not for one batch.
        window = 1.0 if geometry.is_bregman else averaging.window(self._count)
        if window > 1:
            earlier = block.join([s.buffer("subgradient") for s in self.steps])
            gradient = gradient.lerp(-earlier, 1 - 1 / window)
        step = _v_step(p, geometry.mirror(v), gradient, lam, window * tau)
        if not step.solved:
            return None
        if p.has_dual_steps:
            lam = p.system.ascend(lam, p.system.apply(step.v), sigma)
        else:
            lam = lam_of_step = step.lam

        of_momentum, of_move = averaging.weights(self._count)
        mean = y.lerp(v, of_momentum).add_(step.v - v, alpha=of_move)
        if geometry.is_bregman:
            unscaled = block.problem.unscaled if self._is_exact else block.problem
            new_y = _feasible(unscaled, mean)
            return None if new_y is None else _Proposal(new_y, v, step.v, None, lam, lam_of_step)
        # A mean has no exact zeros. This second prox gives y those that v has kept for a while,
        # and leaves each entry at which the subgradient holds for y too.
        subgradient = geometry.lowered(v - step.v).div_(window * tau).sub_(gradient)
        last = _v_step(p, mean, -subgradient, lam, tau)
        return _Proposal(last.v, v, step.v, subgradient, lam, lam_of_step) if last.solved else None

    def _tau_shrinkage(self) -> float:
        """In the warm-up, the λ that a tiny τ needed to mend the rows would be far too large."""
        growing = [s for s in self.steps if s.is_moving and s.size.is_warming_up]
        olds = [(s.state.get("step_size"), s) for s in growing]
        return min([1.0, *(old.tau / s.size.tau for old, s in olds if old and old.tau)])

    def _measure(self, geometry: Geometry, new: _Proposal, metric: BlockMetric) -> None:
        if not any(s.measuring_interval for s in self.steps):
            return
        block = self.block
        ys = zip(self.steps, block.split(self.y), strict=True)
        start = block.join([s.buffer("start") if s.size.steps > 1 else y for s, y in ys])
        way, way_lowered = geometry.between(self.y, start)
        move, move_lowered = geometry.between(new.v, new.v_before)
        momentum, momentum_lowered = geometry.between(new.v_before, self.y)
        pairs = (  # in the order of `Distances`
            (way, way_lowered),
            (move, move_lowered),
            (way, move_lowered),
            (momentum, momentum_lowered),
            (momentum, move_lowered),
        )
        due = [i for i, s in enumerate(self.steps) if s.measuring_interval]
        columns = [sums.dots(block.split(a), block.split(b)) for a, b in pairs]
        if len(due) < len(self.steps):
            columns = [column[due] for column in columns]
        sums.add_measurements([self.steps[i] for i in due], columns)
        for i in due:
            self.steps[i].units = (metric.scales[i],) * len(pairs)
            self.steps[i].used_tau = metric.tau * metric.scales[i]

    def _begin_writing(
        self, starts: list[Tensor], gradients: list[Tensor], metric: BlockMetric
    ) -> None:
        for s, start in zip(self.steps, starts, strict=True):
            s.begin_writing(start)
        dense.update_squares(self.steps, gradients)
        metric.write(self._exact_from, self._is_exact)

    def _end_writing(self, y: Tensor) -> None:
        end_writing(self.steps, self.block.split(y))

    def _store(self, name: str, flat: Tensor) -> None:
        store_each(self.steps, name, self.block.split(flat))

    def _write_multipliers(self, lam: Tensor, lam_of_step: Tensor) -> None:
        if self.block.problem.system.rows:
            (last, mean) = self._multipliers
            rows = self.block.rows
            beta = averaging.beta(self._count)
            if self.block.problem.system.rows == len(last):  # This saves the indexing.
                last.copy_(lam)
                mean.lerp_(lam_of_step, beta)
            else:
                last[rows], mean[rows] = lam, mean[rows].lerp(lam_of_step, beta)


def _v_step(p: Problem, centre: Tensor, gradient: Tensor, lam: Tensor, tau: float) -> ProxResult:
    """Take a proximal step. Under dual steps, the gradient already includes Aᵀλ."""
    if p.has_exact_rows:
        return p.v_step.take(centre, gradient, lam, tau)
    z = p.geometry.descend(centre, gradient, tau)
    return ProxResult(p.geometry.prox(z, tau), lam, z)


def _feasible(p: Problem, y: Tensor) -> Tensor | None:
    """Return a feasible point near y, if one is found. Rows that hold cost no projection."""
    inside = p.geometry.start(y)
    if not p.has_exact_rows or feasible_points.meets_rows(p, inside, _ROUNDINGS):
        return inside
    return feasible_points.start(p, y)
