"""Reads constraints into operators and bounds, each on the columns of its own tensors."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial

import torch
from torch import Tensor

from ..common import devices, shards
from ..common.layout import Layout, as_real, shaped_like, spans_of
from ..common.precision import first_that_works, has_finite_sum, with_precision
from .function import Function, MatrixFree
from .linear import LinearConstraint
from .operators import Dense, Matrix, Operator, coordinates, matrix
from .registry import Binding
from .tabulation import tabulate

_MIN_JOINT_FUNCTIONS = 4  # From this many on, functions are probed together, which saves calls.
_MAX_JOINT_ENTRIES = 2**14  # A function of more entries is probed alone: calls matter less.
_FLOAT32_EPS = torch.finfo(torch.float32).eps


class NotAffineError(ValueError):
    """It may only show at the answer, far from where the function was read."""


class Reading:
    """One constraint's present data, as lb <= A x <= ub. Its own value is A x + offset."""

    def __init__(self, name: str, binding: Binding, layout: Layout) -> None:
        constraint, params = binding
        assert isinstance(constraint, LinearConstraint)
        self._binding = constraint, params
        constraint._check()
        if constraint.A is not None:
            constraint._check_columns(params)
        self.name = name
        self.is_function = constraint.A is None
        self.params = _in_order(_touched(constraint, params, layout), layout)  # of its columns
        self.matrix: Matrix | None = None  # None if it has to be found by probes
        self._dtype: torch.dtype | None = layout.dtype
        zero = _zeros(self.params, layout)
        is_plain = self.params and _is_plain(constraint, params)
        if is_plain and all(p in layout.spans for p in params):
            offset = zero.new_zeros(len(constraint._precise("A")))
        else:
            # An attempt shows which dtype a function's constants have. Half precision comes late.
            tensors = _tensors(zero, self.params)
            self._dtype, offset = first_that_works(
                lambda dtype: _offset(name, partial(self._value, tensors, dtype), layout.params),
                dict.fromkeys([layout.dtype, None, torch.float64]),
            )
        if is_plain:
            entries = devices.like(constraint._precise("A"), devices.hosted(zero))
            entries = _move_columns(entries, spans_of(params), spans_of(self.params), len(zero))
            self.matrix = matrix(entries, zero.device)
        elif not self.params:  # Its rows are constants for now.
            self.matrix = Dense(zero.view(as_real(offset).numel(), 0))
        self.is_complex = offset.is_complex()
        self.offset, self.lb, self.ub, self.penalty = _limits(name, constraint, offset, zero)
        # The precision of A's entries, and that of the function's arithmetic.
        self.eps = _eps(zero, offset if self.is_function else constraint._precise("A"))
        own = _eps(*params) if self._dtype is None else min(_eps(*params), _FLOAT32_EPS)
        self.call_eps = max(self.eps, own)

    def value(self, tensors: Mapping[Tensor, Tensor]) -> Tensor:
        """Return the real rows' values, with these tensors in place of the parameters."""
        return devices.like(as_real(self._value(tensors, self._dtype)).flatten(), self.offset)

    def _value(self, tensors: Mapping[Tensor, Tensor], dtype: torch.dtype | None) -> Tensor:
        """Pass the tensors in this precision, or else each in its own. The rest are constants."""
        constraint, params = self._binding
        given = ((tensors[p] if p in tensors else shards.whole(p.detach()), p) for p in params)
        return constraint._image(*(with_precision(t, dtype or p.dtype) for t, p in given))


def operators(
    readings: Iterable[Reading], layout: Layout
) -> Iterator[tuple[Operator, list[Tensor]]]:
    """Yield operators whose rows are those of the constraints in order, and their columns' tensors.

    A probe of a small function costs mostly overhead, so neighbouring ones are probed together.
    """
    for eps, group in itertools.groupby(readings, lambda r: _is_small_function(r) and r.call_eps):
        members = list(group)
        if eps and len(members) >= _MIN_JOINT_FUNCTIONS:
            params = _in_order({p for member in members for p in member.params}, layout)
            A = _probed(members, params, layout)
            if isinstance(A, Matrix):
                yield A, params
                continue
        for member in members:
            A = member.matrix or _probed([member], member.params, layout)
            if A is None:
                raise NotAffineError(
                    f"The function of {member.name!r} is not affine: it does not agree with its "
                    "derivative at zero. Use only sums, slices and products with constants, or "
                    "else pass it to NonlinearConstraint."
                )
            yield A, member.params


def _is_small_function(reading: Reading) -> bool:
    is_real_function = reading.is_function and not reading.is_complex
    return is_real_function and 0 < sum(p.numel() for p in reading.params) <= _MAX_JOINT_ENTRIES


def _probed(readings: Sequence[Reading], params: list[Tensor], layout: Layout) -> Operator | None:
    """Return the operator of these constraints' rows, or None if they are not affine."""

    def values(x: Tensor) -> Tensor:
        tensors = _tensors(x, params)
        parts = [reading.value(tensors) for reading in readings]
        return torch.cat(parts) if parts[1:] else parts[0]

    first = readings[0]
    zero = _zeros(params, layout)
    function = Function(values, zero.detach())
    eps = first.call_eps
    if first.is_complex:
        function = _without_rounding_rows(function, zero, eps)
    A = tabulate(function, eps) or MatrixFree(function)
    if first.is_function and not function.is_affine(A, flat_values(params, zero), eps):
        return None
    return A


def _in_order(params: Iterable[Tensor], layout: Layout) -> list[Tensor]:
    return sorted(params, key=lambda p: layout.spans[p].start)


def _zeros(params: Sequence[Tensor], layout: Layout) -> Tensor:
    width = sum(as_real(p).numel() for p in params)
    return torch.zeros(width, dtype=layout.dtype, device=layout.device)


def _tensors(x: Tensor, params: Sequence[Tensor]) -> dict[Tensor, Tensor]:
    """Split x among the parameters. With slices, each would cost a whole x in the backward pass."""
    pieces = x.split([as_real(p).numel() for p in params]) if len(params) != 1 else [x]
    return {p: shaped_like(piece, p) for p, piece in zip(params, pieces, strict=True)}


def flat_values(params: Sequence[Tensor], like: Tensor) -> Tensor:
    """Return the tensors as one real vector. If they are sharded, all ranks must call this."""
    pieces = [devices.like(as_real(shards.whole(p.detach())), like).reshape(-1) for p in params]
    return pieces[0] if len(pieces) == 1 else torch.cat([like.detach()[:0], *pieces])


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
    A = constraint.A
    trainable = [p for p in params if p in layout.spans]
    if A is not None and A.shape == (0, 0):
        return []
    if A is None or len(trainable) <= 1 or not _is_plain(constraint, params):
        return trainable
    if A.is_sparse:
        used = devices.hosted(A).coalesce().indices()[1].bincount(minlength=A.shape[1]) > 0
    else:
        used = (A != 0).any(0)
    spans = spans_of(params)
    return [p for p in trainable if used[spans[p]].any()] or trainable


def _without_rounding_rows(function: Function, zero: Tensor, eps: float) -> Function:
    """Zero each half of a complex row that is mere rounding beside the other half.

    The imaginary part of a real signal's first Fourier coefficient is one. Row scaling would
    magnify it into a constraint that the user never meant.
    """
    squares = function.row_squares(torch.ones_like(zero)).view(-1, 2)
    rounding = (squares < eps**1.5 * squares.flip(1)).view(-1)
    return Function(lambda x: function.apply(x).masked_fill(rounding, 0.0), zero.clone())


def _offset(name: str, at_zero: Callable[[], Tensor], trainable: Sequence[Tensor]) -> Tensor:
    """Return a function's value at zero, after checking that it is a finite constant."""
    with torch.enable_grad():
        offset = at_zero()
    if offset.requires_grad:
        leaks = torch.autograd.grad(offset, trainable, torch.ones_like(offset), allow_unused=True)
        if any(leak is not None for leak in leaks):
            raise ValueError(
                f"The function of {name!r} reads a trainable parameter, but not through its "
                "arguments. Name that parameter in params=[...], and use the argument for it."
            )
    if not has_finite_sum(offset) and (bad := (~offset.isfinite()).reshape(-1).nonzero()).numel():
        row = int(bad[0])
        raise NotAffineError(
            f"At zero, row {row} of {name!r} is {offset.reshape(-1)[row].item()}. Its function is "
            "not affine, and needs NonlinearConstraint, or uses a constant that is not finite."
        )
    return offset.detach()


def _limits(
    name: str, constraint: LinearConstraint, offset: Tensor, like: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the offset, the bounds less it, and the penalties. A complex row becomes two."""
    (lb, ub) = constraint._bounds(offset.shape)
    penalty = constraint._penalties(offset.shape)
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
    shift = devices.like(as_real(offset).flatten(), like)
    return (
        shift,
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
    if not A.is_sparse:
        return torch.cat([A[:, source[param]] for param in target], 1)
    place = torch.full(A.shape[1:], -1, device=A.device)
    for param in target:
        place[source[param]] = torch.arange(
            target[param].start, target[param].stop, device=A.device
        )
    coo = A.coalesce()
    rows, columns = coo.indices()
    kept = place[columns] >= 0
    return coordinates(rows[kept], place[columns][kept], coo.values()[kept], (len(A), width))
