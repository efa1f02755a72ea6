"""Blocks: the tensors that constraints tie together, or tensors that have a prox term."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..common import devices, shards
from ..common.layout import as_real, consecutive
from ..constraints.components import Component, components, union
from ..constraints.operators import Dense, Matrix, disjoint
from ..constraints.system import System
from ..inputs.setup import Setup
from ..projection.geometry import Term
from ..projection.problem import Problem
from ..prox.entrywise import is_uniform
from .state import working_dtype

_MAX_JOINED_COST = 2**18  # Up to this cost of a product, calls take more time than arithmetic.


class Block:
    """A projection problem on the flat vector of some tensors."""

    def __init__(
        self, setup: Setup, params: Sequence[Tensor], system: System, rows: slice | Tensor
    ) -> None:
        self.params = params
        self.rows = rows  # its place in the run's multipliers
        terms = self.terms = [setup.terms.get(p) for p in params]
        # A rank can apply a term to its own shard only if the term treats all entries alike.
        self.is_gathered = system.rows > 0 or not all(t is None or is_uniform(t) for t in terms)
        tensors = [as_real(p if self.is_gathered else shards.local(p.detach())) for p in params]
        self._shapes = [tuple(t.shape) for t in tensors]  # A tuple is parsed faster than a Size.
        self._sizes = [t.numel() for t in tensors]
        columns = zip(terms, consecutive(self._sizes), tensors, strict=True)
        placed = [Term(term, span, t.shape) for term, span, t in columns if term is not None]
        if not system.rows and len(placed) > 1:  # They share a uniform term: apply it once.
            entries = sum(self._sizes)
            placed = [Term(placed[0].prox, slice(0, entries), torch.Size([entries]))]
        self.dtype = system.lb.dtype
        self.problem = Problem(placed, system, setup.options, torch.finfo(self.dtype).eps)
        # What `BlockMetric` made of the tensors' states in the last step. The problem keeps its
        # factorisation for as long as it is given the very same flat metric.
        self.last_metric: tuple[list[float], list[Tensor], Tensor] | None = None

    @property
    def can_fail(self) -> bool:
        """Whether its step solves something, or runs the user's code."""
        return self.problem.system.rows > 0 or not self.problem.geometry.is_entrywise

    def join(self, tensors: Sequence[Tensor]) -> Tensor:
        """Return the flat vector, which may share the memory of a single tensor."""
        return torch._utils._flatten_dense_tensors(tensors).to(self.dtype)

    def split(self, flat: Tensor) -> list[Tensor]:
        pieces = zip(flat.split_with_sizes(self._sizes), self._shapes, strict=True)
        return [piece if len(shape) == 1 else piece.view(shape) for piece, shape in pieces]


def _by_row(system: System) -> System:
    """Let equalities that share no column be met one by one, so that a new metric costs no SVD."""
    A = system.A
    if not (isinstance(A, Dense) and system.is_affine and system.rows > 1):
        return system
    return replace(system, A=disjoint(devices.hosted(A.entries), A.entries.device) or A)


class Partition(NamedTuple):
    loose: list[Tensor]  # the tensors that have no prox term and no constraint
    penalised: list[tuple[list[Tensor], bool]]  # those of each term alone, and if it is uniform
    blocks: list[Block]  # of the others
    waiting: list[Block]  # the small ones among them whose projection waits for the device
    joint: Block | None  # all of those as one, so that the waits do not add up


def partition(setup: Setup) -> Partition:
    def block_of(part: Component) -> Block:
        params = [setup.assembly.params[i] for i in part.tensors]
        return Block(setup, params, _by_row(part.system), part.rows)

    parts = {block_of(part): part for part in components(setup.assembly.system)}
    blocks = list(parts)
    waiting = list(filter(_is_small_and_waits, parts))
    joint = None
    if len(waiting) > 1:
        joint = block_of(union(setup.assembly.system, [parts[block] for block in waiting]))
        joint = None if joint.problem.plan.steps_before_exact else joint
    tied = {p for block in blocks for p in block.params}
    loose = [p for p in setup.layout.params if p not in tied and p.numel()]
    by_term: dict[int, list[Tensor]] = {}  # A user's term may not be hashable.
    for param in loose:
        if param in setup.terms:
            by_term.setdefault(id(setup.terms[param]), []).append(param)
    penalised = [(params, is_uniform(setup.terms[params[0]])) for params in by_term.values()]
    return Partition([p for p in loose if p not in setup.terms], penalised, blocks, waiting, joint)


def without_rows(setup: Setup, params: Sequence[Tensor]) -> Block:
    """Return the block of one tensor with a prox term, or of several that share a uniform one."""
    like = torch.empty(0, dtype=working_dtype(params[0]), device=params[0].device)
    return Block(setup, params, System.empty(like), slice(0, 0))


def _is_small_and_waits(block: Block) -> bool:
    p = block.problem
    is_small = isinstance(p.system.A, Matrix) and p.system.A.product_cost <= _MAX_JOINED_COST
    if not (is_small and p.geometry.is_entrywise):
        return False
    return not p.unscaled.is_plane or p.system.normal.is_on_host
