"""Makes sparse tensors without PyTorch's warnings, on which a user cannot act."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor


def coo_tensor(indices: Tensor, values: Tensor, shape: Sequence[int], check: bool) -> Tensor:
    """`check` validates the indices, which is needed if they come from outside the package."""
    with _without_warnings():
        return torch.sparse_coo_tensor(
            indices, values, tuple(shape), device=values.device, check_invariants=check
        )


def to_csr(coo: Tensor) -> Tensor:
    with _without_warnings():
        csr = coo.to_sparse_csr()
        if max(*coo.shape, len(csr.values())) >= 2**31:
            return csr
        # The CPU kernels convert 64-bit indices on every product.
        indices = csr.crow_indices().int(), csr.col_indices().int()
        return torch.sparse_csr_tensor(
            *indices, csr.values(), csr.shape, device=csr.device, check_invariants=False
        )


@contextlib.contextmanager
def _without_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        # PyTorch 2.11 and 2.12 give this even when `check_invariants` is passed.
        warnings.filterwarnings("ignore", "Sparse invariant checks are implicitly disabled")
        yield
