"""The engine behind `step()`. A step checks and computes first, and only then writes."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from ..common import shards
from ..inputs.arguments import GroupOptions
from ..inputs.setup import Setup
from ..projection.problem import Problem
from . import averaging, batching, dense, sums
from .block_step import BlockStep, Multipliers, Write
from .blocks import Block, Partition, partition, without_rows
from .sparse_step import SparseStep, has_sparse_rows
from .state import BUFFERS, States, conform, projection_record, working_dtype, zeros_for
from .step_size import Distances, StepSize, mean_radius
from .tensor_step import TensorStep, gradients_of, positions

_NOT_FINITE = (
    "A gradient or a parameter is NaN, infinite or too large to square, so nothing has changed. "
    "Check the batch, or skip it."
)


@dataclass(frozen=True)
class Progress:
    """What the run as a whole has done."""

    k: int = 0
    calls: int = 0
    restarts: int = 0
    M: float = 0.0  # the geometric mean of 1/τ over the tensors of the last step, or a guess
    beta: float = 1.0  # the mean weight of their newest v in x
    loss: float = math.nan  # before the last step, if a closure gave it


class Trainer:
    """Owns the parameters' states and the multipliers, for one problem."""

    @torch.inference_mode(False)
    @torch.no_grad()
    def __init__(
        self, setup: Setup, states: States, multipliers: Multipliers, progress: Progress
    ) -> None:
        """Take over `states`, and keep those that still fit their parameters."""
        self.setup = setup
        self.states = states
        self.progress = progress
        self.multipliers = Multipliers(*(lam.clone() for lam in multipliers))
        # The last step's, by their tensors' ids.
        self._prox_blocks: dict[tuple[int, ...], Block] = {}
        for param, state in states.items():
            conform(state, param)
        # Distributed checkpointing loads only the keys that it finds in the state.
        for param in setup.trainable:
            state = states[param]
            if setup.layout.is_sharded:
                state.update(
                    {n: zeros_for(param) for n in _buffers(setup, param) if n not in state}
                )
            elif not state:
                state["v"] = param.detach()

    @cached_property
    def _parts(self) -> Partition:
        return partition(self.setup)

    def propose(
        self, options: Mapping[Tensor, GroupOptions], loss: float, calls: int
    ) -> Write | None:
        """Check the gradients and work out a step. Return its writes, or None if there is none."""
        loose = self._parts.loose
        blocks = self._blocks()
        k = self.progress.k
        free = [self._free_step(p, options[p]) for p in loose if p.grad is not None]
        tied = [BlockStep(b, self._members(b, options), self.multipliers, k) for b in blocks]
        tied += self._prox_steps(options)
        active = free + [step for joint in tied for step in joint.steps if step.has_gradient]
        if not active:
            return None
        _find_step_sizes(active, tied)
        measured = [step for step in active if step.measuring_interval]
        if measured:
            measurements = sums.Sums(measured, (len(Distances._fields),))
            for step, slot in zip(measured, measurements.slots, strict=True):
                step.measurement = slot
        moving = [step for step in free if step.is_moving]
        writes: list[Write] = [step.write for step in moving if isinstance(step, SparseStep)]
        batches = batching.by_count([step for step in moving if not isinstance(step, SparseStep)])
        writes += [partial(dense.take_free_steps, batch) for batch in batches]
        writes += map(_writing, tied)
        constrained = [joint.steps for joint in tied if joint.block.problem.system.rows]

        def write() -> None:
            # New state that is made between temporaries would fragment the heap.
            for step in moving:
                step.begin_writing()
            while writes:
                writes.pop()()  # Each frees its memory before the next.
            if measured:
                results = zip(measured, measurements.read(), strict=True)
                _cut_momenta({step: step.record(found) for step, found in results}, constrained)
            self._count(active, loss, calls)

        return write

    def drop_momentum(self) -> None:
        for state in self.states.values():
            if "momentum" in state:
                state.pop("v", None)
                for name in state.keys() & {"momentum", "subgradient"}:
                    state[name].zero_()

    def projections(self) -> list[tuple[Problem, bool]]:
        """Return each constrained block's problem, and whether a failure has postponed it."""
        return [(b.problem, self._exact_from(b) >= self.progress.k) for b in self._parts.blocks]

    def _blocks(self) -> list[Block]:
        """Return this step's blocks. Small ones are joined while their tensors move in step."""
        *_, blocks, waiting, joint = self._parts
        if joint is None:
            return blocks
        counts = {dict.get(self.states[p], "step_size", StepSize()).steps for p in joint.params}
        is_in_step = len(counts) == 1 and all(p.grad is not None for p in joint.params)
        unused = set(waiting) if is_in_step else {joint}
        for block in unused:  # The others will change the metric in the tensors' states.
            block.last_metric = None
        return [block for block in (*blocks, joint) if block not in unused]

    def _prox_steps(self, options: Mapping[Tensor, GroupOptions]) -> list[BlockStep]:
        """Return the steps of the tensors that have a prox term and no constraint.

        Those that share a uniform term and move in step are joined, so that they share its calls.
        """
        groups: list[list[TensorStep]] = []
        for params, is_shared in self._parts.penalised:
            moving = []
            for param in params:
                step = TensorStep(param, self.states[param], options[param], not is_shared)
                if is_shared and step.has_gradient and step.size.steps:
                    moving.append(step)
                else:
                    groups.append([step])
            groups += batching.by_count(moving)
        blocks = {}
        for steps in groups:
            params = [step.param for step in steps]
            key = tuple(map(id, params))
            blocks[key] = self._prox_blocks.get(key) or without_rows(self.setup, params)
        self._prox_blocks = blocks
        pairs = zip(blocks.values(), groups, strict=True)
        return [BlockStep(b, steps, self.multipliers, self.progress.k) for b, steps in pairs]

    def _exact_from(self, block: Block) -> int:
        return max(projection_record(self.states[p]).exact_from for p in block.params)

    def _free_step(self, param: Tensor, options: GroupOptions) -> TensorStep:
        # An L2 penalty has a gradient in every row.
        kind = SparseStep if has_sparse_rows(param) and not options.l2 else TensorStep
        return kind(param, self.states[param], options)

    def _members(self, block: Block, options: Mapping[Tensor, GroupOptions]) -> list[TensorStep]:
        return [TensorStep(p, self.states[p], options[p], block.is_gathered) for p in block.params]

    def _count(self, active: Sequence[TensorStep], loss: float, calls: int) -> None:
        now = self.progress
        M = now.M
        beta = now.beta
        if moving := [step for step in active if step.is_moving]:
            M = math.exp(-sum(math.log(step.tau) for step in moving) / len(moving))
            beta = sum(averaging.beta(step.size.steps) for step in moving) / len(moving)
        self.progress = Progress(now.k + 1, now.calls + calls, now.restarts, M, beta, loss)


def _buffers(setup: Setup, param: Tensor) -> list[str]:
    """Return the names of all the tensors that the parameter's state may come to hold."""
    is_constrained = any(param is p for _, params in setup.linear.values() for p in params)
    is_needed = {
        "remainder": param.dtype.to_real() != working_dtype(param),
        "subgradient": is_constrained or setup.trainable[param] is not None,
        "metric": is_constrained,
    }
    return [name for name in BUFFERS if is_needed.get(name, True)]


def _find_step_sizes(active: Sequence[TensorStep], blocks: Sequence[BlockStep]) -> None:
    new = [step for step in active if not step.size.steps]
    drifts = {block: drift for block in blocks if (drift := block.drift()) is not None}
    batches = itertools.chain(
        map(gradients_of, batching.in_order(active)),
        map(positions, batching.in_order(new)),
        ([drift] for drift in drifts.values()),
    )
    squares = sums.squares([*active, *new, *(block.steps[0] for block in drifts)], batches)
    if not math.isfinite(sum(squares)):
        raise FloatingPointError(_NOT_FINITE)
    for block in reversed(drifts):  # They share this read, so that they need none of their own.
        block.has_drifted = squares.pop() > 0
    if new:
        has_signal = {step for step, square in zip(active, squares, strict=False) if square}
        norms = zip(new, squares[len(active) :], strict=True)
        _start({step: norm for step, norm in norms if step in has_signal}, blocks)
    # A smaller step_scale makes the radius grow more slowly, which must not hold back the others.
    alike: dict[float, list[tuple[StepSize, int]]] = defaultdict(list)
    for step in active:
        alike[step.options.step_scale].append((step.size, step.entries))
    radii = {scale: mean_radius(sizes) for scale, sizes in alike.items()}
    for step, square in zip(active, squares, strict=False):
        step.advance(square, radii[step.options.step_scale])


def _start(squares: dict[TensorStep, float], blocks: Sequence[BlockStep]) -> None:
    """Give tensors a first step size from their sums of squares: in a block, once projected."""
    projected = {
        step: y
        for block in blocks
        if not squares.keys().isdisjoint(block.steps)
        for step, y in zip(block.steps, block.block.split(block.y), strict=True)
        if step in squares
    }
    if projected:
        projected_squares = sums.squares(list(projected), [list(projected.values())])
        squares.update(zip(projected, projected_squares, strict=True))
    for step, square in squares.items():
        step.size = StepSize.first(square / step.entries)


def _writing(block: BlockStep) -> Write:
    """Work out now a step that may fail. The others wait, so that one at a time takes memory."""
    return block.propose() if block.block.can_fail else lambda: block.propose()()


def _cut_momenta(
    factors: dict[TensorStep, float], constrained: Sequence[Sequence[TensorStep]]
) -> None:
    """Tensors that constraints tie together take their mean factor, which keeps v feasible."""
    for steps in constrained:
        cut = sum((1 - factors.get(step, 1.0)) * step.entries for step in steps)
        if cut:
            factors.update(dict.fromkeys(steps, 1 - cut / sum(step.entries for step in steps)))
    cuts = {step: factor for step, factor in factors.items() if factor != 1}
    if cuts:
        torch._foreach_mul_(
            [shards.local(step.state["momentum"]) for step in cuts], list(cuts.values())
        )
