"""Avoids those of PyTorch's kernels that have no second derivative."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel


def without_fused_attention() -> contextlib.AbstractContextManager[Any]:
    return sdpa_kernel(SDPBackend.MATH)


@contextlib.contextmanager
def without_cudnn() -> Iterator[None]:
    """For its recurrent layers. PyTorch's own `cudnn.flags` would also turn TF32 on."""
    was_enabled = torch.backends.cudnn.enabled
    torch.backends.cudnn.enabled = False
    try:
        yield
    finally:
        torch.backends.cudnn.enabled = was_enabled
