"""Calling a closure once, as other optimizers do, for a step that uses `.grad`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .backward import backward


def call_once(closure: Callable[[], Any], params: Sequence[Tensor]) -> Any:
    """Return the closure's loss, after a backward pass if the closure made none."""
    before = [(p.grad, None if p.grad is None else p.grad._version) for p in params]
    with torch.enable_grad():
        loss = closure()
        has_new_gradients = any(
            p.grad is not None and (p.grad is not grad or p.grad._version != version)
            for p, (grad, version) in zip(params, before, strict=True)
        )
        if isinstance(loss, Tensor) and loss.requires_grad and not has_new_gradients:
            for param in params:
                param.grad = None
            backward(loss, params)
    return loss
