"""Stacks the named constraints into one `System`, and checks it against the user's functions."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from ..common import roundoff
from ..common.layout import Layout, consecutive
from ..common.precision import full_precision
from .bounds import none_if_all_hard
from .function import term_sizes
from .reading import Reading, flat_values, operators
from .registry import Binding
from .stacking import stack
from .system import System


@dataclass(frozen=True)
class Assembly:
    """A system, and which of its rows belong to which constraint."""

    system: System
    params: list[Tensor]  # the tensors of its columns
    rows: dict[str, slice]
    complex_names: frozenset[str]
    functions: list[Reading]  # the constraints that may not be as affine as they seemed

    def describe(self, row: int) -> str:
        name, rows = next(item for item in self.rows.items() if row < item[1].stop)
        return f"row {(row - rows.start) // (2 if name in self.complex_names else 1)} of {name!r}"

    @torch.no_grad()
    def matches_functions(self) -> bool:
        """Whether the rows have the values that the user's functions return at the parameters."""
        if not self.functions:
            return True
        A = self.system.A
        like = self.system.lb
        with full_precision(like.device):
            x = flat_values(self.params, like)
            image = A.apply(x)
            terms = term_sizes(A, x)
            differs = []
            for function in self.functions:
                rows = self.rows[function.name]
                value = function.value({})
                offset = function.offset
                size = terms[rows] + offset.abs() + value.abs()
                if function.is_complex:  # Each part has the rounding error of both.
                    size = size.view(-1, 2).sum(1).repeat_interleave(2)
                differs.append(
                    (value - offset - image[rows]).abs()
                    > roundoff.significant(function.call_eps) * size
                )
        return not torch.cat(differs).any()


def assemble(bindings: Mapping[str, Binding], layout: Layout) -> Assembly:
    """Check the constraints' present data, and stack them in the order of registration."""
    parts = {name: Reading(name, binding, layout) for name, binding in bindings.items()}
    if not parts:
        like = torch.zeros(0, dtype=layout.dtype, device=layout.device)
        return Assembly(System.empty(like), [], {}, frozenset(), [])

    touched = {p for part in parts.values() for p in part.params}
    index = {p: i for i, p in enumerate(p for p in layout.params if p in touched)}
    spans = tuple(layout.spans[p] for p in index)
    blocks = [(A, [index[p] for p in own]) for A, own in operators(parts.values(), layout)]
    penalty = torch.cat([part.penalty for part in parts.values()])
    system = System(
        A=stack(blocks, [span.stop - span.start for span in spans], penalty),
        lb=torch.cat([part.lb for part in parts.values()]),
        ub=torch.cat([part.ub for part in parts.values()]),
        spans=spans,
        eps=min(max(part.eps for part in parts.values()), torch.finfo(torch.float32).eps),
        penalty=none_if_all_hard(penalty),
    )
    rows = dict(zip(parts, consecutive(len(part.lb) for part in parts.values()), strict=True))
    complex_names = frozenset(name for name, part in parts.items() if part.is_complex)
    functions = [part for part in parts.values() if part.is_function]
    return Assembly(system, list(index), rows, complex_names, functions)
