"""Copies of built-in terms with other data: those of one problem of a batch, or with a graph."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence

from torch import Tensor

from .arguments import Dims, Tracked, Values, as_tensor, check_dim, per_group
from .base import Prox
from .entrywise import Entrywise
from .penalties import MATRIX, GroupL1, NuclearNorm
from .simplex import Simplex
from .sums import Sum

_NAMES = ("weight", "center", "l1", "l2", "lb", "ub", "radius")


def values_of(term: Prox) -> Iterator[Values]:
    for summand in term._summands:
        yield from _data(summand).values()


def for_batch(term: Prox, x: Tensor, batch_dims: int) -> Prox:
    """Return the term with data that keep their graph and broadcast to x, which is a batch.

    Raises:
        ValueError: The data or a `dim` do not fit x.
    """

    def convert(summand: Prox, name: str, values: Values) -> Values:
        if isinstance(values, int | float):
            return values
        tracked = Tracked(values if isinstance(values, Tensor) else as_tensor(values, x))
        tensor = as_tensor(tracked, x)
        dims = _shared_dims(summand, name, ndim)
        shape = [1 if d - x.ndim in dims else size for d, size in enumerate(x.shape)]
        if dims and _broadcasts(tensor, shape):
            tensor = tensor[(None,) * (x.ndim - tensor.ndim)]
        elif dims and _broadcasts(
            tensor, [n for d, n in enumerate(shape, -x.ndim) if d not in dims]
        ):
            tensor = per_group(tracked, x, dims)
        elif not _broadcasts(tensor, shape):
            raise ValueError(
                f"{type(summand).__name__}.{name} has shape {tuple(tensor.shape)}, which does not "
                f"broadcast to {tuple(shape)}. Pass a number, or reshape it."
            )
        return Tracked(tensor)

    ndim = x.ndim - batch_dims
    for summand in term._summands:
        if _data(summand):  # They may have been changed since the term was made.
            summand._check(None)  # type: ignore[arg-type]
    twin = _replaced(term._euclidean(), convert)
    for summand in twin._summands:
        if isinstance(summand, Simplex | GroupL1) and summand._is_builtin:
            check_dim(summand, summand.dim, x.new_empty(x.shape[batch_dims:]))
            dims = _shared_dims(summand, "dim", max(ndim, 1))
            summand.dim = dims if isinstance(summand, GroupL1) else dims[0]
    return twin


def substituted(term: Prox, substitute: Callable[[Values], Values]) -> Prox:
    """Return a copy whose data have passed through this function."""
    return _replaced(term, lambda _, __, values: substitute(values))


def is_polyhedral(term: Prox) -> bool:
    """Whether it consists of entrywise terms and a simplex. Their maps take a whole batch."""
    return all(isinstance(s, Entrywise | Simplex) and s._is_builtin for s in term._summands)


def for_problem(term: Prox, x: Tensor, index: tuple[int, ...], keeps_graph: bool) -> Prox:
    """Return the term of the problem at this index of x, given what `for_batch` has returned."""

    def select(summand: Prox, name: str, values: Values) -> Values:
        if not isinstance(values, Tracked):
            return values
        tensor = values.tensor
        if tensor.ndim > x.ndim - len(index):
            own = tensor.shape[tensor.ndim - x.ndim + len(index) :]
            tensor = tensor.expand(*x.shape[: len(index)], *own)[index]
        return Tracked(tensor) if keeps_graph else tensor.detach()

    return _replaced(term, select)


def _shared_dims(term: Prox, name: str, ndim: int) -> tuple[int, ...]:
    """Return the dimensions of a problem that share one value, counted from the end."""
    if isinstance(term, Entrywise) or name == "center" or not ndim:
        return ()
    dim: Dims = MATRIX if isinstance(term, NuclearNorm) else getattr(term, "dim", range(ndim))
    return tuple(d % ndim - ndim for d in (dim if isinstance(dim, Sequence) else [dim]))


def _broadcasts(tensor: Tensor, shape: Sequence[int]) -> bool:
    pairs = zip(reversed(tensor.shape), reversed(shape), strict=False)
    return tensor.ndim <= len(shape) and all(size in (1, wanted) for size, wanted in pairs)


def _data(term: Prox) -> dict[str, Values]:
    given = vars(term) if term._is_builtin else {}
    return {name: given[name] for name in _NAMES if given.get(name) is not None}


def _replaced(term: Prox, convert: Callable[[Prox, str, Values], Values]) -> Prox:
    if not term._is_builtin:
        return term
    twin = copy.copy(term)
    if isinstance(twin, Sum):
        twins = {id(summand): _replaced(summand, convert) for summand in twin.terms}
        for name in ("terms", "_entrywise", "_coupled"):
            setattr(twin, name, [twins[id(summand)] for summand in getattr(twin, name)])
    for name, values in _data(term).items():
        setattr(twin, name, convert(term, name, values))
    return twin
