"""The engine behind `step()`. A step checks and computes first, and only then writes."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from ..common import shards
from ..inputs.arguments import GroupOptions
from ..inputs.setup import Setup
from ..projection.problem import Problem
from . import averaging, dense
from .block_step import BlockStep, Multipliers, Write
from .blocks import Block, Partition, partition
from .sparse_step import SparseStep, has_sparse_rows
from .state import BUFFERS, States, conform, projection_record, working_dtype, zeros_for
from .step_size import Distances, StepSize, mean_radius
from .sums import Sums, put_square
from .tensor_step import TensorStep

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
        self.setup, self.states, self.progress = setup, states, progress
        self.multipliers = Multipliers(*(lam.clone() for lam in multipliers))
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
        loose, blocks, k = self._parts.loose, self._blocks(), self.progress.k
        free = [self._free_step(p, options[p]) for p in loose if p.grad is not None]
        tied = [BlockStep(b, self._members(b, options), self.multipliers, k) for b in blocks]
        active = free + [s for block in tied for s in block.steps if s.has_gradient]
        if not active:
            return None
        _find_step_sizes(active, tied)
        measured = [s for s in active if s.measuring_interval]
        sums = Sums(measured, (len(Distances._fields),))
        for s, slot in zip(measured, sums.slots, strict=True):
            s.measurement = slot
        moving = [s for s in free if s.is_moving]
        writes: list[Write] = [s.write for s in moving if isinstance(s, SparseStep)]
        batches = dense.batches([s for s in moving if not isinstance(s, SparseStep)])
        writes += [partial(dense.take_free_steps, batch) for batch in batches]
        writes += map(_writing, tied)
        members = [block.steps for block in tied]

        def write() -> None:
            for s in moving:  # New state that is made between temporaries would fragment the heap.
                s.begin_writing()
            while writes:
                writes.pop()()  # Each frees its memory before the next.
            factors = {s: s.record(found) for s, found in zip(measured, sums.read(), strict=True)}
            if factors:
                _cut_momenta(factors, [[s] for s in moving] + members)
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
        blocks = [block for block in self._parts.blocks if block.problem.system.rows]
        return [(b.problem, self._exact_from(b) >= self.progress.k) for b in blocks]

    def _blocks(self) -> list[Block]:
        """Return this step's blocks. Small ones are joined while their tensors move in step."""
        _, blocks, waiting, joint = self._parts
        if joint is None:
            return blocks
        counts = {dict.get(self.states[p], "step_size", StepSize()).steps for p in joint.params}
        is_in_step = len(counts) == 1 and all(p.grad is not None for p in joint.params)
        unused = set(waiting) if is_in_step else {joint}
        for block in unused:  # The others will change the metric in the tensors' states.
            block.last_metric = None
        return [block for block in (*blocks, joint) if block not in unused]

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
        M, beta = now.M, now.beta
        if moving := [s for s in active if s.is_moving]:
            M = math.exp(-sum(math.log(s.tau) for s in moving) / len(moving))
            beta = sum(averaging.beta(s.size.steps) for s in moving) / len(moving)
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


def _squares(steps: Sequence[TensorStep], tensors: Iterable[Tensor]) -> list[float]:
    """Return the sum of each tensor's squares, over all ranks, waiting for the device once."""
    sums = Sums(steps)
    for slot, tensor in zip(sums.slots, tensors, strict=True):
        put_square(slot, tensor)
    return sums.read()


def _find_step_sizes(active: Sequence[TensorStep], blocks: Sequence[BlockStep]) -> None:
    new = [s for s in active if not s.size.steps]
    drifts = {block: drift for block in blocks if (drift := block.drift()) is not None}
    tensors = itertools.chain(
        (s.gradient() for s in active), (s.position() for s in new), drifts.values()
    )
    squares = _squares([*active, *new, *(block.steps[0] for block in drifts)], tensors)
    if not math.isfinite(sum(squares)):
        raise FloatingPointError(_NOT_FINITE)
    for block in reversed(drifts):  # They share this read, so that they need none of their own.
        block.has_drifted = squares.pop() > 0
    if new:
        has_signal = {s for s, square in zip(active, squares, strict=False) if square}
        norms = zip(new, squares[len(active) :], strict=True)
        _start({s: norm for s, norm in norms if s in has_signal}, blocks)
    # A smaller step_scale makes the radius grow more slowly, which must not hold back the others.
    alike: dict[float, list[tuple[StepSize, int]]] = defaultdict(list)
    for s in active:
        alike[s.options.step_scale].append((s.size, s.entries))
    radii = {scale: mean_radius(sizes) for scale, sizes in alike.items()}
    for s, square in zip(active, squares, strict=False):
        s.advance(square, radii[s.options.step_scale])


def _start(squares: dict[TensorStep, float], blocks: Sequence[BlockStep]) -> None:
    """Give tensors a first step size from their sums of squares: in a block, once projected."""
    projected = {
        s: y
        for block in blocks
        if not squares.keys().isdisjoint(block.steps)
        for s, y in zip(block.steps, block.block.split(block.y), strict=True)
        if s in squares
    }
    squares.update(zip(projected, _squares(list(projected), projected.values()), strict=True))
    for s, square in squares.items():
        s.size = StepSize.first(square / s.entries)


def _writing(block: BlockStep) -> Write:
    """Work out now a step that may fail. The others wait, so that one at a time takes memory."""
    return block.propose() if block.block.can_fail else lambda: block.propose()()


def _cut_momenta(
    factors: Mapping[TensorStep, float], groups: Sequence[Sequence[TensorStep]]
) -> None:
    """The tensors of a block take their mean factor, which keeps v feasible."""
    for steps in groups:
        cut = sum((1 - factors.get(s, 1.0)) * s.entries for s in steps)
        if cut:
            momenta = [shards.local(s.state["momentum"]) for s in steps]
            torch._foreach_add_(momenta, momenta, alpha=-cut / sum(s.entries for s in steps))
