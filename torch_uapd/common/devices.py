"""What a device can do, and where the work goes that it cannot."""

from __future__ import annotations

import functools

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[np.float64]


@functools.cache
def is_limited(device: torch.device) -> bool:
    """Whether it lacks float64, as MPS does. Then sparse matrices and SVDs are not relied on."""
    try:
        torch.empty(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return True
    return False


def hosted(tensor: Tensor) -> Tensor:
    """Return the tensor where it can be factored: on its own device, or else on the CPU."""
    return tensor.cpu() if is_limited(tensor.device) else tensor


def widened(tensor: Tensor) -> Tensor:
    return hosted(tensor).double()


def cast(tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Do what `to` does, but convert on a side that has both dtypes."""
    if is_limited(tensor.device):
        return tensor.to(device).to(dtype)
    return tensor.to(dtype).to(device)


def like(tensor: Tensor, other: Tensor) -> Tensor:
    if tensor.device == other.device:
        return tensor if tensor.dtype is other.dtype else tensor.to(dtype=other.dtype)
    return cast(tensor, other.device, other.dtype)


def is_autocast_enabled(device: torch.device) -> bool:
    return torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)


def on_host(tensor: Tensor) -> Array:
    """Return a copy as a flat NumPy vector in float64."""
    return tensor.cpu().double().numpy(force=True).flatten()


def from_host(array: Array, other: Tensor) -> Tensor:
    """Return a vector with the other's dtype, which is float32 or float64, and on its device."""
    dtype = np.float64 if other.dtype is torch.float64 else np.float32
    tensor = torch.from_numpy(np.array(array, dtype, ndmin=1))
    return tensor if other.is_cpu else tensor.to(other.device)
