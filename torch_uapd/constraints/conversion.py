"""Turns the numbers that users pass, in whatever form, into tensors."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from ..common.sparse import coo_tensor
from ..common.warning import warn

_UNBOUNDED = {"lb": -math.inf, "ub": math.inf}  # what None stands for
_SHOWN_LABELS = 5  # A message lists this many, so that it stays short.


def convert(name: str, data: Any) -> Tensor | None:
    """Return the data as a tensor, sharing its memory where possible."""
    if data is None:
        return None
    if hasattr(data, "tocoo"):  # SciPy, without importing it
        coo = data.reshape(-1, data.shape[-1]).tocoo()
        indices = torch.from_numpy(np.stack([coo.row, coo.col]))
        data = coo_tensor(indices, as_tensor(name, coo.data), coo.shape, check=True)
    tensor = as_tensor(name, data)
    if name != "A":
        return tensor.to_dense()
    if not tensor.ndim:
        raise ValueError(
            "A must be a matrix, one row or a function, but it is one number. Write a constraint "
            "on the parameters as a function, such as `lambda x: x.sum()`. If the number is a "
            "learning rate, drop it: UAPD needs none."
        )
    if tensor.ndim > 2:  # a matrix for each problem of a batch
        return tensor.to_dense()
    if tensor.layout != torch.strided:
        tensor = tensor.to_dense() if tensor.dense_dim() else tensor.to_sparse_coo()
    if tensor.shape == (0,):  # An empty list has no rows.
        return tensor.reshape(0, 0)
    tensor = tensor if tensor.ndim == 2 else tensor.unsqueeze(0)
    return tensor.coalesce() if tensor.is_sparse else tensor


def not_a_matrix(A: Tensor) -> ValueError:
    return ValueError(
        f"A must be a matrix or one row, but it has shape {tuple(A.shape)}. Reshape it to (rows, "
        "entries of the parameters). Only argmin takes a batch of matrices."
    )


def as_tensor(name: str, data: Any) -> Tensor:
    """Convert numbers to a tensor without losing precision: Python floats stay float64."""
    if isinstance(data, Tensor):
        return data.detach()
    if np.ma.is_masked(data):
        warn(
            f"{name} is a masked array, and its mask is ignored: the values under it are used. "
            f"Pass {name}.filled({_UNBOUNDED.get(name, 0)}), or leave those rows out."
        )
    try:
        array = _as_array(data)
        if array.dtype == object and name in _UNBOUNDED:
            array = np.where(np.equal(array, np.array(None)), _UNBOUNDED[name], array)
        if array.dtype.kind in "biufO" and array.dtype not in (np.float16, np.float32):
            array = array.astype(np.float64, copy=False)
        shareable = array.flags.writeable and min(array.strides, default=0) >= 0
        return torch.from_numpy(array if shareable else array.copy())
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a tensor, an array or evenly nested lists of numbers, but this "
            f"{type(data).__name__} is not: {error}"
        ) from None


def refuse_operator(A: Any) -> None:
    if hasattr(A, "matvec") and hasattr(A, "rmatvec"):
        raise TypeError(
            "A is a LinearOperator, which works on NumPy arrays. Pass the same product as a "
            "function of tensors, such as lambda x: x.cumsum(0), or its matrix: "
            "A @ numpy.eye(A.shape[1])."
        )


def row_labels(data: Any) -> list[str] | None:
    """Return the index of a pandas DataFrame."""
    is_frame = hasattr(data, "columns") and hasattr(data, "index")
    return list(map(str, data.index)) if is_frame else None


def warn_of_other_labels(name: str, data: Any, rows: list[str] | None) -> None:
    """Warn if a pandas object has some of A's row labels, but not at the same positions."""
    if rows is None or not hasattr(data, "reindex"):
        return
    own = list(map(str, data.index))
    if own != rows and not set(own).isdisjoint(rows):
        moved = [pair for pair in zip(rows, own, strict=False) if pair[0] != pair[1]]
        pairs = ", ".join(f"{row!r} gets {label!r}" for row, label in moved[:_SHOWN_LABELS])
        warn(
            f"The labels of {name} are not in the order of A's rows, and are matched by position: "
            f"{pairs}. To match them by label, pass {name}.reindex(A.index)."
        )


def _as_array(data: Any) -> np.ndarray:
    try:
        return np.asarray(data)
    except TypeError:  # NumPy cannot read a list of tensors that are on a GPU.
        return np.asarray(tree_map_only(Tensor, Tensor.cpu, data))
