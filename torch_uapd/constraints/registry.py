"""The named constraints of an optimizer, and their assembly into one `System`."""

from __future__ import annotations

import itertools
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..common import devices
from ..common.layout import Layout, as_real, shaped_like, spans_of
from .function import Function
from .linear import LinearConstraint
from .operators import Dense, Operator, coordinates, matrix, stack
from .system import System
from .tabulation import tabulate


class Binding(NamedTuple):
    """A constraint and the tensors that its columns refer to."""

    constraint: LinearConstraint
    params: tuple[Tensor, ...]


class _Block(NamedTuple):
    A: Operator
    lb: Tensor
    ub: Tensor
    penalty: Tensor
    eps: float  # the precision of A's entries
    is_complex: bool = False


@dataclass(frozen=True)
class Assembly:
    """A system, and which of its rows belong to which constraint."""

    system: System
    params: list[Tensor]  # the tensors of its columns
    rows: dict[str, slice]
    complex_names: frozenset[str]

    def describe(self, row: int) -> str:
        name, rows = next(item for item in self.rows.items() if row < item[1].stop)
        return f"row {(row - rows.start) // (2 if name in self.complex_names else 1)} of {name!r}"


def named(constraints: Any) -> Iterator[tuple[str | None, Any]]:
    """Yield (name, constraint) from each form that `constraints=` accepts."""
    if isinstance(constraints, LinearConstraint):
        yield None, constraints
    elif isinstance(constraints, nn.Module):
        found = [(n, m) for n, m in constraints.named_modules() if isinstance(m, LinearConstraint)]
        if not found:
            raise ValueError(
                f"The {type(constraints).__name__} passed as constraints has no LinearConstraint "
                "among its submodules. Assign one as an attribute, or pass it directly."
            )
        yield from found
    elif isinstance(constraints, Mapping):
        yield from constraints.items()
    elif isinstance(constraints, Iterable):
        yield from ((None, constraint) for constraint in constraints)
    elif constraints is not None:
        yield None, constraints


def bind(
    bindings: Mapping[str, Binding], constraint: Any, name: str | None, held: Sequence[Tensor]
) -> dict[str, Binding]:
    """Return the bindings with one more, for an optimizer that holds these tensors."""
    if _is_scipys(constraint):
        constraint = LinearConstraint(constraint.A, lb=constraint.lb, ub=constraint.ub)
    if not isinstance(constraint, LinearConstraint):
        raise TypeError(
            f"A constraint must be a LinearConstraint, not {type(constraint).__name__}. Write "
            "torch_uapd.LinearConstraint(A, b) or LinearConstraint(A, lb=..., ub=...)."
        )
    if name is None:
        candidates = (f"constraint{index}" for index in itertools.count(len(bindings)))
        name = next(candidate for candidate in candidates if candidate not in bindings)
    if name in bindings:
        raise ValueError(f"A constraint named {name!r} is registered already. Use another name.")
    known = dict.fromkeys(held)
    params = constraint._params or tuple(p for p in known if p.requires_grad)
    for index, param in enumerate(params):
        if param not in known:
            raise ValueError(
                f"Constraint {name!r} refers to a tensor that the optimizer does not hold "
                f"(params[{index}], shape {tuple(param.shape)}). Give that parameter to UAPD "
                "too, and name the parameter itself, not a slice or a copy of it."
            )
    return {**bindings, name: Binding(constraint, params)}


def _is_scipys(constraint: Any) -> bool:
    # SciPy is slow to import, and is loaded already if this is its class.
    optimize = sys.modules.get("scipy.optimize")
    return optimize is not None and isinstance(constraint, optimize.LinearConstraint)


def assemble(bindings: Mapping[str, Binding], layout: Layout) -> Assembly:
    """Check the constraints' current data, and stack them in the order of registration."""
    touched: set[Tensor] = set()
    for binding in bindings.values():
        _check(binding)
        touched.update(_touched(*binding, layout))
    columns = spans_of([p for p in layout.params if p in touched])

    width = sum(span.stop - span.start for span in columns.values())
    zero = torch.zeros(width, dtype=layout.dtype, device=layout.device)
    blocks = {name: _block(name, bindings[name], columns, zero, layout) for name in bindings}
    parts = list(blocks.values()) or [_Block(Dense(zero.view(0, 0)), zero, zero, zero, _eps(zero))]
    penalty = torch.cat([part.penalty for part in parts])
    system = System(
        A=stack([part.A for part in parts], layout.device),
        lb=torch.cat([part.lb for part in parts]),
        ub=torch.cat([part.ub for part in parts]),
        spans=tuple(layout.spans[p] for p in columns),
        eps=min(max(part.eps for part in parts), torch.finfo(torch.float32).eps),
        penalty=penalty if penalty.isfinite().any() else None,
    )
    rows = dict(zip(blocks, spans_of([b.lb for b in blocks.values()]).values(), strict=True))
    complex_names = frozenset(name for name in blocks if blocks[name].is_complex)
    return Assembly(system, list(columns), rows, complex_names)


def _check(binding: Binding) -> None:
    constraint, params = binding
    constraint._check()
    if constraint.A is not None:
        constraint._check_columns(params)


def refuse_frozen(bindings: Mapping[str, Binding], can_move: Callable[[Tensor], bool]) -> None:
    for name, binding in bindings.items():
        if not any(map(can_move, binding.params)):
            raise ValueError(
                f"Every tensor of constraint {name!r} is frozen, so it cannot be enforced. Let one "
                "require a gradient and have a step_scale above 0, or build the optimizer without "
                "this constraint."
            )


def _eps(*tensors: Tensor) -> float:
    """Return the coarsest precision among the tensors. Integers are exact."""
    return max(torch.finfo(t.dtype).eps for t in tensors if t.is_floating_point() or t.is_complex())


def _is_plain(constraint: LinearConstraint, params: Sequence[Tensor]) -> bool:
    """Whether A's columns are simply the real entries of its tensors."""
    return (
        constraint.A is not None
        and not constraint.A.is_complex()
        and constraint.A.shape[1] == sum(as_real(p).numel() for p in params)
    )


def _touched(
    constraint: LinearConstraint, params: Sequence[Tensor], layout: Layout
) -> list[Tensor]:
    """Return the trainable tensors with a non-zero column, so that the others cost nothing."""
    A, trainable = constraint.A, [p for p in params if p in layout.spans]
    if A is None or len(trainable) <= 1 or not _is_plain(constraint, params):
        return trainable
    if A.is_sparse:
        used = devices.hosted(A).coalesce().indices()[1].bincount(minlength=A.shape[1]) > 0
    else:
        used = (A != 0).any(0)
    spans = spans_of(params)
    return [p for p in trainable if used[spans[p]].any()] or trainable


def _block(
    name: str, binding: Binding, columns: dict[Tensor, slice], zero: Tensor, layout: Layout
) -> _Block:
    """Return a constraint's rows on these columns, with its constant part moved to the bounds."""
    constraint, params = binding
    held = {p: p.detach() for p in params if p not in columns}

    def image(x: Tensor) -> Tensor:
        return constraint._image(
            *(
                shaped_like(x[columns[p]], p).to(p.dtype) if p in columns else held[p]
                for p in params
            )
        )

    if len(held) == len(params):  # Its rows are constants for now.
        offset = image(zero)
        none = devices.hosted(zero[:0])
        zeros = coordinates(none.long(), none.long(), none, (as_real(offset).numel(), len(zero)))
        limits = _limits(name, constraint, offset, zero)
        return _Block(matrix(zeros, zero.device), *limits, _eps(zero), offset.is_complex())

    if constraint.A is not None and _is_plain(constraint, params):
        given = constraint._precise("A")
        entries = devices.like(given, devices.hosted(zero))
        entries = _move_columns(entries, spans_of(params), columns, len(zero))
        A: Operator = matrix(entries, zero.device)
        has_frozen = not all(p in layout.spans for p in params)
        offset = image(zero).detach() if has_frozen else zero.new_zeros(A.shape[0])
        return _Block(A, *_limits(name, constraint, offset, zero), _eps(zero, given))

    offset = _offset(name, image, zero, layout.params)
    eps = _eps(zero, offset if constraint.A is None else constraint._precise("A"))
    coarsest = max(eps, _eps(*params))
    function = Function(lambda x: as_real(image(x)).reshape(-1).to(zero), zero.clone())
    if offset.is_complex():
        function = _without_rounding_rows(function, zero, coarsest)
    if constraint.A is None:
        function.check_affine(coarsest)
    A = tabulate(function, coarsest) or function
    return _Block(A, *_limits(name, constraint, offset, zero), eps, offset.is_complex())


def _without_rounding_rows(function: Function, zero: Tensor, eps: float) -> Function:
    """Zero each half of a complex row that is mere rounding beside the other half.

    The imaginary part of a real signal's first Fourier coefficient is one. Row scaling would
    magnify it into a constraint that the user never meant.
    """
    squares = function.row_squares(torch.ones_like(zero)).view(-1, 2)
    rounding = (squares < eps**1.5 * squares.flip(1)).view(-1)
    return Function(lambda x: function.apply(x).masked_fill(rounding, 0.0), zero.clone())


def _offset(
    name: str, image: Callable[[Tensor], Tensor], zero: Tensor, trainable: Sequence[Tensor]
) -> Tensor:
    """Return a function's value at zero, after checking that it is a finite constant."""
    with torch.enable_grad():
        offset = image(zero)
    if offset.requires_grad:
        leaks = torch.autograd.grad(offset, trainable, torch.ones_like(offset), allow_unused=True)
        if any(leak is not None for leak in leaks):
            raise ValueError(
                f"The function of {name!r} reads a trainable parameter, but not through its "
                "arguments. Name that parameter in params=[...], and use the argument for it."
            )
    if (bad := (~offset.isfinite()).reshape(-1).nonzero()).numel():
        row = int(bad[0])
        raise ValueError(
            f"At zero, row {row} of {name!r} is {offset.reshape(-1)[row].item()}. Its function is "
            "not affine, or uses a constant that is not finite."
        )
    return offset.detach()


def _limits(
    name: str, constraint: LinearConstraint, offset: Tensor, like: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the bounds less the offset, and the penalties. A complex row becomes two real ones."""
    (lb, ub), penalty = constraint._bounds(offset.shape), constraint._penalties(offset.shape)
    if offset.is_complex():
        if penalty.isfinite().any():
            raise ValueError(
                f"The rows of {name!r} are complex, and a penalty needs real ones. Return "
                "torch.view_as_real of them, to charge for each part."
            )
        penalty = penalty.repeat(2)
        if constraint.b is None:
            raise ValueError(f"The rows of {name!r} are complex, so they have no order. Use b.")
        lb = ub = as_real(devices.cast(lb, like.device, like.dtype.to_complex())).reshape(-1)
    elif lb.is_complex():
        raise ValueError(f"b of {name!r} is complex but A x is real. Pass a real b.")
    shift = as_real(offset).reshape(-1).to(like)
    return (
        devices.like(lb, like) - shift,
        devices.like(ub, like) - shift,
        devices.like(penalty, like),
    )


def _move_columns(
    A: Tensor, source: dict[Tensor, slice], target: dict[Tensor, slice], width: int
) -> Tensor:
    """Return A with each tensor's columns at their place in `target`, and without the others."""
    if source == target:
        return A
    place = torch.full(A.shape[1:], -1, device=A.device)
    for param in source.keys() & target.keys():
        place[source[param]] = torch.arange(
            target[param].start, target[param].stop, device=A.device
        )
    coo = A.to_sparse().coalesce()
    rows, columns = coo.indices()
    kept = place[columns] >= 0
    return coordinates(rows[kept], place[columns][kept], coo.values()[kept], (len(A), width))
