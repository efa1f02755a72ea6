"""The kinds of linear operator: dense, sparse, a function, and a stack of these."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import torch
from torch import Tensor

from .. import devices

# A sparse product costs about as much as a dense one with this many entries ...
_SPARSE_OVERHEAD = 2**15
# ... plus this many for each of its non-zeros.
_SPARSE_COST = 8
# Random signs estimate a function's row norms to about 20%, which is enough for scaling.
_PROBES = 16


def _signs(like: Tensor, size: int) -> Iterator[Tensor]:
    """Yield vectors of ±1, the same in every run, without touching the user's random state."""
    generator = torch.Generator().manual_seed(0)
    while True:
        bits = torch.randint(2, (size,), generator=generator, dtype=torch.int8, device="cpu")
        yield bits.mul_(2).sub_(1).to(like)


class Operator(ABC):
    """A linear map A with `shape` (rows, columns)."""

    shape: tuple[int, int]

    @abstractmethod
    def apply(self, x: Tensor) -> Tensor:
        """Return A x."""

    @abstractmethod
    def adjoint(self, y: Tensor) -> Tensor:
        """Return Aᵀ y."""

    def row_squares(self, weights: Tensor) -> Tensor:
        """Return Σⱼ Aᵢⱼ² weightsⱼ for each row, or an estimate."""
        return _mean_square(self.apply, weights)

    def column_squares(self, weights: Tensor) -> Tensor:
        """Return Σᵢ Aᵢⱼ² weightsᵢ for each column, or an estimate."""
        return _mean_square(self.adjoint, weights)


def _mean_square(product: Callable[[Tensor], Tensor], weights: Tensor) -> Tensor:
    root, probes = weights.sqrt(), _signs(weights, len(weights))
    total = product(root * next(probes)).square()
    for _ in range(_PROBES - 1):
        total += product(root * next(probes)).square()
    return total / _PROBES


class Matrix(Operator):
    """An operator whose entries are known, so that it can be factored."""

    entries: Tensor
    product_cost: int  # in dense entries
    gram_cost: int  # in multiplications

    @abstractmethod
    def apply(self, x: Tensor) -> Tensor:
        """Return A x, for a vector or a matrix."""

    @abstractmethod
    def gram(self, weights: Tensor, rows: Tensor) -> Tensor:
        """Return A diag(weights) Aᵀ for the rows with these indices, as a dense matrix."""

    @abstractmethod
    def double(self) -> Matrix:
        """Return this operator in float64, on a device that has it."""


class Dense(Matrix):
    def __init__(self, entries: Tensor) -> None:
        self.entries, self._transposed = entries, entries.T
        rows, columns = self.shape = entries.shape[0], entries.shape[1]
        self.product_cost, self.gram_cost = rows * columns, rows * rows * columns

    def apply(self, x: Tensor) -> Tensor:
        used = self._few_columns(x)
        return self.entries @ x if used is None else x[used] @ self._columns.index_select(0, used)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._transposed @ y

    def row_squares(self, weights: Tensor) -> Tensor:
        if (used := self._few_columns(weights)) is None:
            return self._squares @ weights
        return weights[used] @ self._columns.index_select(0, used).square_()

    def column_squares(self, weights: Tensor) -> Tensor:
        return weights @ self._squares

    def gram(self, weights: Tensor, rows: Tensor) -> Tensor:
        A = self.entries if len(rows) == self.shape[0] else self.entries[rows]
        if len(rows) > 16:  # Below this, finding the columns costs more than it saves.
            columns = weights.nonzero()[:, 0]
            A, weights = A.index_select(1, columns), weights[columns]
        return (A * weights) @ A.T

    def double(self) -> Matrix:
        return Dense(devices.widened(self.entries))

    def _few_columns(self, x: Tensor) -> Tensor | None:
        """Return where x is not zero, if reading only those columns saves time."""
        if self.product_cost < 8 * _SPARSE_OVERHEAD or self.shape[0] < 32 or x.ndim > 1:
            return None
        used = x.nonzero()[:, 0]
        return used if 4 * len(used) < len(x) else None

    @cached_property
    def _columns(self) -> Tensor:
        return self._transposed.contiguous()

    @cached_property
    def _squares(self) -> Tensor:
        return self.entries.square()


class Sparse(Matrix):
    """For a device that has no sparse products, the entries stay on the CPU."""

    def __init__(self, entries: Tensor) -> None:
        self._coo = entries.coalesce()
        self.entries, self._transposed = _csr(self._coo), _csr(self._coo.t())
        self.shape = entries.shape[0], entries.shape[1]
        self.product_cost = _SPARSE_COST * len(self._coo.values())
        self._column_counts = self._transposed.crow_indices().diff().long()
        # A scattered update costs about as much as 64 multiplications in a dense product.
        self.gram_cost = 64 * int(self._column_counts.square().sum())

    def apply(self, x: Tensor) -> Tensor:
        return _product(self.entries, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return _product(self._transposed, y)

    def row_squares(self, weights: Tensor) -> Tensor:
        return _product(self.entries * self.entries, weights)

    def column_squares(self, weights: Tensor) -> Tensor:
        return _product(self._transposed * self._transposed, weights)

    def gram(self, weights: Tensor, rows: Tensor) -> Tensor:
        m = self.shape[0]
        cells, products, columns = self._pairs
        gram = weights.new_zeros(m * m).scatter_add_(
            0, cells, weights.index_select(0, columns).mul_(products)
        )
        return gram.view(m, m) if len(rows) == m else gram.view(m, m)[rows][:, rows]

    def double(self) -> Matrix:
        return Sparse(self._coo.double())

    @cached_property
    def _pairs(self) -> tuple[Tensor, Tensor, Tensor]:
        """For every two entries of one column: their cell of A Aᵀ, their product, the column."""
        counts, starts = self._column_counts, self._transposed.crow_indices().long()
        rows, values = self._transposed.col_indices().long(), self._transposed.values()
        columns = torch.repeat_interleave(counts.square())
        first_pair = counts.square().cumsum(0) - counts.square()
        pair = torch.arange(len(columns), device=columns.device) - first_pair[columns]
        left = starts[columns] + pair // counts[columns]
        right = starts[columns] + pair % counts[columns]
        return rows[left] * self.shape[0] + rows[right], values[left] * values[right], columns


def _product(A: Tensor, x: Tensor) -> Tensor:
    return A @ x if A.device == x.device else (A @ x.to(A.device)).to(x.device)


def _csr(coo: Tensor) -> Tensor:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        csr = coo.to_sparse_csr()
        if max(*coo.shape, len(csr.values())) >= 2**31:
            return csr
        # The CPU kernels convert 64-bit indices on every product.
        indices = csr.crow_indices().int(), csr.col_indices().int()
        return torch.sparse_csr_tensor(
            *indices, csr.values(), csr.shape, device=csr.device, check_invariants=False
        )


def matrix(entries: Tensor, device: torch.device) -> Matrix:
    """Return the operator for these entries, in the form whose products are faster."""
    size = entries.shape[0] * entries.shape[1]
    entries = entries.coalesce() if entries.is_sparse else devices.hosted(entries)
    nonzeros = len(entries.values()) if entries.is_sparse else int(entries.count_nonzero())
    if size <= _SPARSE_OVERHEAD + _SPARSE_COST * nonzeros:
        return Dense(entries.to_dense().to(device))
    return Sparse(entries.to_sparse())


class Function(Operator):
    """The linear part of an affine function. Autograd supplies the adjoint."""

    def __init__(self, function: Callable[[Tensor], Tensor], zero: Tensor) -> None:
        self._function, self._zero = function, zero.requires_grad_()
        with torch.enable_grad():
            self._graph = function(self._zero)
        self.offset = self._graph.detach()
        self.shape = len(self.offset), len(zero)
        if not self._graph.requires_grad:
            raise ValueError(
                "A constraint's function does not depend on its arguments. Compute it from them "
                "with torch operations, as in lambda W: W.sum(0)."
            )

    def apply(self, x: Tensor) -> Tensor:
        return self._function(x) - self.offset

    def adjoint(self, y: Tensor) -> Tensor:
        return torch.autograd.grad(self._graph, self._zero, y, retain_graph=True)[0]

    def check_affine(self, eps: float) -> None:
        """Raise unless the function agrees with its own derivative, near zero and far from it."""
        generator = torch.Generator().manual_seed(0)
        for scale in (1.0, 1e3, -1e3):
            x = scale * devices.like(
                torch.randn(self.shape[1], generator=generator, device="cpu"), self.offset
            )
            image = self.apply(x)
            size = self.row_squares(torch.full_like(x, scale**2)).sqrt()
            size += self.offset.abs() + image.abs()
            additive = (image + self.apply(-x / 2) * 2).abs() <= eps**0.5 * size
            y = torch.where(size > 0, image / size / size, 0.0)
            error = y @ image - self.adjoint(y) @ x
            if not (additive.all() and error.abs() <= eps**0.5 * (y.abs() @ size)):
                raise ValueError(
                    "A constraint's function is not affine: it does not agree with its derivative "
                    "at zero. Use only sums, slices and products with constants; put anything "
                    "else in the loss or in a prox term."
                )

    def tabulate(self) -> Matrix:
        units = torch.ones_like(self.offset).diag()
        return matrix(torch.stack([self.adjoint(unit) for unit in units]), units.device)


class Stack(Operator):
    """Operators on the same columns, one below the other."""

    def __init__(self, blocks: Sequence[Operator]) -> None:
        self._blocks, self._rows = blocks, [block.shape[0] for block in blocks]
        self.shape = sum(self._rows), blocks[0].shape[1]

    def apply(self, x: Tensor) -> Tensor:
        return torch.cat([block.apply(x) for block in self._blocks])

    def adjoint(self, y: Tensor) -> Tensor:
        parts = zip(self._blocks, y.split(self._rows), strict=True)
        return sum((block.adjoint(part) for block, part in parts), y.new_zeros(()))


def stack(blocks: Sequence[Operator], device: torch.device) -> Operator:
    """Join operators by rows, into one matrix if they all are matrices."""
    if len(blocks) == 1:
        return blocks[0]
    entries = [devices.hosted(block.entries) for block in blocks if isinstance(block, Matrix)]
    if len(entries) < len(blocks):
        return Stack(blocks)
    if any(isinstance(block, Sparse) for block in blocks):
        entries = [block.to_sparse_coo() for block in entries]
    return matrix(torch.cat(entries), device)


def spectral_norm(A: Operator, like: Tensor) -> float:
    """Return ‖A‖: exact for a matrix of moderate size, else a slightly high estimate."""
    if min(A.shape) == 0:
        return 0.0
    if isinstance(A, Matrix) and A.shape[0] * A.shape[1] <= 2**22:
        return float(torch.linalg.matrix_norm(devices.hosted(A.entries).to_dense(), 2))
    x, norm = next(_signs(like, A.shape[1])), 0.0
    for _ in range(200):
        x = A.adjoint(A.apply(x / x.norm()))
        if (norm := float(x.norm()) ** 0.5) == 0:
            break
    return 1.01 * norm  # Power iteration approaches from below.
