"""Blocks: the tensors that constraints tie together, or one tensor with a prox term."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..common import devices, shards
from ..common.layout import as_real, consecutive
from ..constraints.components import components
from ..constraints.operators import Dense, disjoint
from ..constraints.system import System
from ..inputs.setup import Setup
from ..projection.geometry import Term
from ..projection.problem import Problem
from ..prox.entrywise import is_uniform
from .state import working_dtype


class Block:
    """A projection problem on the flat vector of some tensors."""

    def __init__(
        self, setup: Setup, params: Sequence[Tensor], system: System, rows: slice | Tensor
    ) -> None:
        self.params, self.rows = params, rows  # `rows` indexes the run's multipliers.
        terms = self.terms = [setup.terms.get(p) for p in params]
        # A rank can apply a term to its own shard only if the term treats all entries alike.
        self.is_gathered = system.rows > 0 or not all(t is None or is_uniform(t) for t in terms)
        tensors = [as_real(p if self.is_gathered else shards.local(p.detach())) for p in params]
        self._shapes = [tuple(t.shape) for t in tensors]  # A tuple is parsed faster than a Size.
        self._sizes = [t.numel() for t in tensors]
        columns = zip(terms, consecutive(self._sizes), tensors, strict=True)
        placed = [Term(term, span, t.shape) for term, span, t in columns if term is not None]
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
    return replace(system, A=disjoint(devices.hosted(A.entries).to_sparse(), A.entries.device) or A)


def partition(setup: Setup) -> tuple[list[Tensor], list[Block]]:
    """Return the tensors that have no prox term and no constraint, and the blocks of the others."""
    constrained, blocks = setup.assembly.params, []
    for tensors, rows, system in components(setup.assembly.system):
        blocks.append(Block(setup, [constrained[i] for i in tensors], _by_row(system), rows))
    tied = {p for block in blocks for p in block.params}
    loose = [p for p in setup.layout.params if p not in tied and p.numel()]
    for param in loose:
        if param in setup.terms:
            like = torch.empty(0, dtype=working_dtype(param), device=param.device)
            blocks.append(Block(setup, [param], System.empty(like), slice(0, 0)))
    return [p for p in loose if p not in setup.terms], blocks
