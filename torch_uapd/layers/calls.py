"""Calls the user's functions so that autograd can follow them, whatever is set around `argmin`."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from ..common.precision import full_precision
from ..second_order.derivatives import has_cudnn_rnn
from ..second_order.kernels import without_cudnn, without_fused_attention

HALVES = (torch.float16, torch.bfloat16)


@contextlib.contextmanager
def differentiating(device: torch.device) -> Iterator[None]:
    """Turn autograd on, and turn off autocast and the code that has no second derivative."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.enable_grad())
        stack.enter_context(full_precision(device))
        stack.enter_context(without_fused_attention())
        # Bounds are infinite, and a loss may be NaN.
        stack.enter_context(np.errstate(all="ignore"))
        if "torch._dynamo" in sys.modules:  # It is slow to import.
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        yield


def refuse_transforms(*gradients: Tensor) -> None:
    """Raise within `torch.func`, or if these are a batch of gradients."""
    functorch = torch._C._functorch
    is_transformed = functorch.peek_interpreter_stack() is not None
    if is_transformed or any(map(functorch.is_legacy_batchedtensor, gradients)):
        raise RuntimeError(
            "argmin does not work under torch.func or vectorize=True. Give it the whole batch in "
            "place of vmap, and use torch.autograd.grad or torch.autograd.functional.jacobian."
        )


class UserFunction:
    """A function of the user's, which may close over tensors that its argument cannot meet.

    Autograd refuses tensors from inference mode, and products refuse those that autocast has left
    in 16 bits. If a plain call fails, this one and the later ones read copies of such tensors.

    If it turns out to run a recurrent layer of cuDNN's, it is called without cuDNN. Other functions
    keep cuDNN, without which convolutions are several times slower.
    """

    def __init__(self, function: Callable[[Tensor], Any]) -> None:
        self._function = function
        self._copies = False
        self._has_cudnn_rnn: bool | None = None  # unknown until a call on a GPU has left a graph

    def __call__(self, x: Tensor) -> Any:
        if self._has_cudnn_rnn is None and x.is_cuda and x.requires_grad:
            values = self._call(x.clone())  # It may write to its argument.
            self._has_cudnn_rnn = isinstance(values, Tensor) and has_cudnn_rnn(values, x)
        with without_cudnn() if self._has_cudnn_rnn else contextlib.nullcontext():
            return self._call(x)

    def _call(self, x: Tensor) -> Any:
        if not self._copies:
            try:
                return self._function(x)
            except RuntimeError:
                self._copies = True
        with _ReadCopies(x.dtype):
            return self._function(x)


class _ReadCopies(TorchFunctionMode):
    def __init__(self, dtype: torch.dtype) -> None:
        super().__init__()
        self._dtype = dtype

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = getattr(function, "__name__", "")
        is_in_place = name.endswith("_") and not name.endswith("__")
        kept = int(is_in_place or name in ("__setitem__", "__get__"))
        others, kwargs = tree_map_only(Tensor, self._copy, (args[kept:], kwargs or {}))
        return function(*args[:kept], *others, **kwargs)

    def _copy(self, tensor: Tensor) -> Tensor:
        if tensor.dtype in HALVES:
            return tensor.to(self._dtype)
        return tensor.clone() if tensor.is_inference() else tensor
