"""Keeps the user's settings for speed from rounding what must be exact."""

from __future__ import annotations

import cmath
import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor

from .devices import is_autocast_enabled

_Result = TypeVar("_Result")
_ROUNDED = ("tf32", "bf16")


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    with without_autocast(device), without_tf32():
        yield


@contextlib.contextmanager
def without_tf32() -> Iterator[None]:
    """Turn off the rounding of float32 products to TF32 or bfloat16, which is cuDNN's default."""
    with contextlib.ExitStack() as restore:
        backends = _backends()
        cudnn = torch.backends.cudnn
        for backend in backends:
            restore.callback(_set_precision, backend, backend.fp32_precision)
        # PyTorch has two sets of switches, and refuses to read the older ones if they disagree.
        with contextlib.suppress(RuntimeError):
            precision = torch.get_float32_matmul_precision()
            if precision != "highest":
                restore.callback(torch.set_float32_matmul_precision, precision)
                torch.set_float32_matmul_precision("highest")
        with contextlib.suppress(RuntimeError):
            if cudnn.allow_tf32:
                restore.callback(setattr, cudnn, "allow_tf32", True)
                cudnn.allow_tf32 = False
        for backend in backends:
            if backend.fp32_precision in _ROUNDED:
                backend.fp32_precision = "ieee"
        yield


def without_autocast(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    if is_autocast_enabled(device):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


def with_precision(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """Cast to the precision of this dtype. A complex tensor stays complex."""
    if tensor.dtype is dtype:  # Even a cast that does nothing takes microseconds.
        return tensor
    return tensor.to(dtype.to_complex() if tensor.is_complex() else dtype)


def has_finite_sum(tensor: Tensor) -> bool:
    """If so, all entries are finite. This is several times cheaper than to test each."""
    return cmath.isfinite(tensor.sum().item())


def first_that_works(
    call: Callable[[torch.dtype | None], _Result], dtypes: Iterable[torch.dtype | None]
) -> tuple[torch.dtype | None, _Result]:
    """Return the first dtype for which the call succeeds, and its result.

    PyTorch's products refuse tensors of different dtypes. If all calls fail, the first error is
    raised.
    """
    errors = []
    for dtype in dtypes:
        try:
            return dtype, call(dtype)
        except (RuntimeError, TypeError) as error:
            errors.append(error)
    raise errors[0]


@functools.cache
def _backends() -> list[Any]:
    """Return those with the newer switch, which PyTorch has from version 2.9."""
    if not hasattr(torch.backends, "fp32_precision"):
        return []
    backends: Any = torch.backends
    cudnn = backends.cudnn
    mkldnn = backends.mkldnn
    return [backends.cuda.matmul, cudnn.conv, cudnn.rnn, mkldnn.matmul, mkldnn.conv]


def _set_precision(backend: Any, precision: str) -> None:
    if backend.fp32_precision != precision:
        backend.fp32_precision = precision
