"""The trainable parameters as one flat real vector."""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from .shards import is_sharded

# From this many entries on, it pays to compare a tensor in 64-bit words, and to copy nothing.
_MIN_ENTRIES_FOR_WORDS = 4096


def as_real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def shaped_like(flat: Tensor, param: Tensor) -> Tensor:
    """Give a parameter's stretch of the flat vector its shape, and make it complex if it is."""
    if param.is_complex():
        return torch.complex(flat[::2], flat[1::2]).view(param.shape)
    return flat.view(param.shape)


def copy_each(targets: list[Tensor], sources: list[Tensor]) -> None:
    """Copy in one call if the dtypes allow. On CUDA, PyTorch's writes all in the first one's."""
    if all(target.dtype is targets[0].dtype for target in targets):
        torch._foreach_copy_(targets, sources)
        return
    for target, source in zip(targets, sources, strict=True):
        target.copy_(source)


def spans_of(params: Sequence[Tensor]) -> dict[Tensor, slice]:
    """Return where each tensor lies when they are flattened and concatenated."""
    return dict(zip(params, consecutive(as_real(p).numel() for p in params), strict=True))


def consecutive(sizes: Iterable[int]) -> tuple[slice, ...]:
    """Return slices of these sizes, one after the other from 0."""
    ends = itertools.accumulate(sizes, initial=0)
    return tuple(slice(start, stop) for start, stop in itertools.pairwise(ends))


def index_of(spans: Sequence[slice], device: torch.device) -> slice | Tensor:
    """Return the index of these stretches, which is a slice if they follow each other."""
    if all(first.stop == second.start for first, second in itertools.pairwise(spans)):
        return slice(spans[0].start, spans[-1].stop) if spans else slice(0, 0)
    return torch.cat([torch.arange(span.start, span.stop, device=device) for span in spans])


class Layout:
    """Moves values and gradients between the parameters and a flat vector.

    The vector has the widest dtype among the parameters, and at least float32.
    """

    def __init__(self, params: Iterable[Tensor]) -> None:
        self.params = list(dict.fromkeys(params))
        _check(self.params)
        self.is_sharded = any(map(is_sharded, self.params))
        self.spans = spans_of(self.params)
        self.shapes = [as_real(p).shape for p in self.params]
        self.device = self.params[0].device
        dtypes = {p.dtype.to_real() for p in self.params if p.numel()}
        self.dtype: torch.dtype = functools.reduce(torch.promote_types, dtypes, torch.float32)
        self.eps = max(torch.finfo(dtype).eps for dtype in dtypes)
        self._sizes = [shape.numel() for shape in self.shapes]
        self._is_one_vector = len(self.shapes) == len(self.shapes[0]) == 1
        self._is_uniform = dtypes == {self.dtype}
        self._has_complex = any(p.is_complex() for p in self.params)

    def read(self) -> Tensor:
        return self._join(self.params).detach()

    def write(self, x: Tensor) -> None:
        copy_each(self._real(self.params), self._pieces(x))

    def holds(self, x: Tensor) -> bool:
        """Whether the parameters are x, to their own precision. Versions miss edits of `.data`."""
        are_small = len(x) < _MIN_ENTRIES_FOR_WORDS * len(self.params)
        if self._is_uniform and (are_small or not x.is_cpu):
            return _equal(self._view(self.params), x)  # One comparison waits for the device once.
        return all(map(_equal, self._real(self.params), self._pieces(x)))

    def gradient(self) -> Tensor:
        """Return a copy of the gradients. An unused parameter has gradient zero."""
        return self.joined([p.grad for p in self.params])

    def joined(self, gradients: Sequence[Tensor | None]) -> Tensor:
        """Return one gradient for each parameter as a new vector. None stands for zeros."""
        return self._join(list(map(_dense, gradients, self.params)))

    def _real(self, tensors: list[Tensor]) -> list[Tensor]:
        return [as_real(t) for t in tensors] if self._has_complex else tensors

    def _pieces(self, x: Tensor) -> list[Tensor]:
        """Return each parameter's piece of x, in its shape."""
        if self._is_one_vector:
            return [x]
        pieces = zip(x.split_with_sizes(self._sizes), self.shapes, strict=True)
        return [piece if len(shape) == 1 else piece.view(shape) for piece, shape in pieces]

    def _view(self, tensors: list[Tensor]) -> Tensor:
        if len(tensors) == 1 and tensors[0].dtype == self.dtype:
            return tensors[0].detach().reshape(-1)
        return self._join(tensors)

    def _join(self, tensors: list[Tensor]) -> Tensor:
        flat = torch.cat([t if t.ndim == 1 else t.flatten() for t in self._real(tensors)])
        return flat if flat.dtype == self.dtype else flat.to(self.dtype)


def _dense(grad: Tensor | None, param: Tensor) -> Tensor:
    if grad is None:
        return torch.zeros_like(param)
    return grad.to_dense() if grad.is_sparse else grad


def _equal(param: Tensor, piece: Tensor) -> bool:
    if piece.dtype != param.dtype:
        piece = piece.to(param.dtype)
    if param.numel() >= _MIN_ENTRIES_FOR_WORDS and param.is_cpu:
        with contextlib.suppress(RuntimeError):  # An odd length or offset makes no whole words.
            if param.view(torch.int64).equal(piece.view(torch.int64)):
                return True
    return param.equal(piece)


def _check(params: Sequence[Tensor]) -> None:
    for param in params:
        if torch.nn.parameter.is_lazy(param):
            raise ValueError("A lazy module has no shape yet. Run the model once before UAPD.")
        if getattr(param, "_fsdp_flattened", False):
            raise TypeError(
                "UAPD does not support FSDP's flat parameters, which hide where each tensor "
                "begins. Use fully_shard (FSDP2) or DistributedDataParallel."
            )
        if param.layout != torch.strided:
            raise TypeError(
                f"UAPD does not support sparse parameters, and one has layout {param.layout}. "
                "Make it dense with .to_dense(); sparse gradients are fine."
            )
    filled = [p for p in params if p.numel()]
    if not filled:
        raise ValueError(
            "There is nothing to optimise: no parameter has entries and requires_grad."
        )
    devices = {str(p.device) for p in params}
    if len(devices) > 1:
        raise ValueError(f"The parameters are on {sorted(devices)}. Move them to one device.")
    whole = [p for p in filled if not is_sharded(p)]
    if len({p.data_ptr() for p in whole}) < len(whole):
        raise ValueError(
            "Two different parameters share their memory. Tie weights by assigning the same "
            "Parameter to both modules, not its .data."
        )
