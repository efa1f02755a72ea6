"""Turns the numbers that users pass, in whatever form, into tensors."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor


def convert(name: str, data: Any) -> Tensor | None:
    """Return the data as a tensor, sharing its memory where possible."""
    if data is None:
        return None
    if hasattr(data, "tocoo"):  # SciPy, without importing it
        coo = data.reshape(-1, data.shape[-1]).tocoo()
        indices = torch.from_numpy(np.stack([coo.row, coo.col]))
        data = torch.sparse_coo_tensor(
            indices, as_tensor(name, coo.data), coo.shape, device="cpu", check_invariants=True
        )
    tensor = as_tensor(name, data)
    if name != "A":
        return tensor.to_dense()
    if tensor.ndim not in (1, 2):
        raise ValueError(
            f"A must be a matrix or one row, but it has shape {tuple(tensor.shape)}. Reshape it "
            "to (rows, entries of the parameters)."
        )
    if tensor.layout != torch.strided:
        tensor = tensor.to_dense() if tensor.dense_dim() else tensor.to_sparse_coo()
    tensor = tensor if tensor.ndim == 2 else tensor.unsqueeze(0)
    return tensor.coalesce() if tensor.is_sparse else tensor


def as_tensor(name: str, data: Any) -> Tensor:
    """Convert numbers to a tensor without losing precision: Python floats stay float64."""
    if isinstance(data, Tensor):
        return data.detach()
    try:
        array = np.asarray(data)
        if array.dtype.kind in "biufO" and array.dtype not in (np.float16, np.float32):
            array = array.astype(np.float64, copy=False)
        shareable = array.flags.writeable and min(array.strides, default=0) >= 0
        return torch.from_numpy(array if shareable else array.copy())
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a tensor, an array or evenly nested lists of numbers, but this "
            f"{type(data).__name__} is not: {error}"
        ) from None
