"""Stores a constraint's data in a model: as buffers, except those that DDP or averaging break."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..common import devices
from ..common.sparse import coo_tensor
from .conversion import convert

NAMES = ("A", "b", "lb", "ub", "penalty")
_NARROWER = {torch.float64: torch.float32, torch.complex128: torch.complex64}


class Holder(nn.Module):
    """Holds A, b, lb, ub and the penalty, which all follow `.to()` and `state_dict()`.

    A sparse A and data with infinite entries are kept from `buffers()`: DDP cannot broadcast
    the first, and weight averaging would turn the others into NaN.
    """

    A: Tensor | None
    b: Tensor | None
    lb: Tensor | None
    ub: Tensor | None
    penalty: Tensor | None

    def __init__(self) -> None:
        super().__init__()
        self._written: dict[str, Tensor] = {}  # what was given as Python numbers, in float64
        self._sources: dict[str, Tensor] = {}  # what was given as a parameter or with a graph

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in NAMES:
            return super().__setattr__(name, value)
        data = convert(name, value)
        self._place(name, data)
        self._written.pop(name, None)
        self._sources.pop(name, None)
        if isinstance(value, nn.Parameter) or getattr(value, "requires_grad", False):
            self._sources[name] = value
        if data is not None and isinstance(value, int | float | complex | list | tuple):
            self._written[name] = data.clone()

    def __getstate__(self) -> dict[str, Any]:
        leaves = {name: data for name, data in self._sources.items() if data.is_leaf}
        return super().__getstate__() | {"_sources": leaves}  # A graph cannot be copied.

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_written": {}, "_sources": {}} | state)
        for name in NAMES:  # In format 1 all of them are buffers, and there is no penalty.
            self._place(name, getattr(self, name, None))

    def _data(self) -> list[Tensor]:
        own = self.__dict__  # This runs in every step, and getattr is slow.
        buffers = self._buffers
        return [data for name in NAMES if (data := own.get(name, buffers[name])) is not None]

    def _match_precision(self, params: Sequence[Tensor]) -> None:
        """Keep Python's numbers from adding float64 to a model that has none."""
        if any(param.dtype in _NARROWER for param in params):
            return
        for name in self._written:
            data = getattr(self, name)
            if data.dtype in _NARROWER and self._is_as_written(name):
                data.data = data.to(_NARROWER[data.dtype])
                self._place(name, data)

    def _precise(self, name: str) -> Tensor:
        """Return the data as precisely as it was written: the model may turn float64 later."""
        return self._written[name] if self._is_as_written(name) else getattr(self, name)

    def _with_graph(self, name: str) -> Tensor:
        """Return the data so that a gradient reaches the tensor that they were given as."""
        source = self._sources.get(name)
        if source is None:
            return self._precise(name)
        if source.layout != torch.strided:
            source = source.to_dense()
        return source.reshape(getattr(self, name).shape)

    def _is_as_written(self, name: str) -> bool:
        written = self._written.get(name)
        if written is None:
            return False
        data = getattr(self, name).cpu()
        if data.equal(written.to(dtype=data.dtype)):
            return True
        return data.equal(written.to(_NARROWER.get(written.dtype, written.dtype)).to(data.dtype))

    def _place(self, name: str, data: Tensor | None) -> None:
        self.__dict__.pop(name, None)
        self._buffers[name] = data
        if data is None or data.is_meta:
            return
        if data.is_sparse or (name in ("lb", "ub", "penalty") and data.isinf().any()):
            self.__dict__[name] = data
            self._buffers[name] = None

    @contextlib.contextmanager
    def _as_buffers(self) -> Iterator[None]:
        for name in self.__dict__.keys() & NAMES:
            self._buffers[name] = self.__dict__.pop(name)
        try:
            yield
        finally:
            for name in NAMES:
                self._place(name, self._buffers[name])

    def _apply(self, *args: Any, **kwargs: Any) -> Any:
        with self._as_buffers():
            return super()._apply(*args, **kwargs)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        for name in NAMES:
            data = getattr(self, name)
            if data is None:
                continue
            if name in self.__dict__:  # Some tools average the state dict in place.
                data = _packed(data) if data.is_sparse else data.clone()
            destination[prefix + name] = data.detach()

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        A = state_dict.get(prefix + "A")
        if isinstance(A, Tensor) and (A.ndim, A.dtype) == (1, torch.int64):
            state_dict = {**state_dict, prefix + "A": _unpacked(A)}
        with self._as_buffers():
            super()._load_from_state_dict(state_dict, prefix, *args)


def _packed(A: Tensor) -> Tensor:
    """Return a sparse matrix as a vector: its shape and count, the indices, the values' bits.

    safetensors takes only dense tensors, and nothing casts or averages integers.
    """
    A = devices.hosted(A).coalesce()
    values = A.values().to(torch.complex128 if A.is_complex() else torch.float64)
    header = A.indices().new_tensor([*A.shape, len(values)])
    return torch.cat([header, A.indices().flatten(), values.view(torch.int64)])


def _unpacked(packed: Tensor) -> Tensor:
    packed = devices.hosted(packed)
    *shape, count = packed[:3].tolist()
    indices = packed[3 : 3 + 2 * count].view(2, count)
    bits = packed[3 + 2 * count :].clone()
    values = bits.view(torch.complex128 if len(bits) > count else torch.float64)
    return coo_tensor(indices, values, shape, check=True).coalesce()


def data_versions(tensors: Iterable[Tensor]) -> list[Any]:
    """Return something that compares unequal once one of the tensors is replaced or written to."""
    # Holding the tensor keeps its id from being reused.
    return [(id(t), t.is_inference() or t._version, t) for t in tensors]
