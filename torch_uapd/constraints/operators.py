"""Linear operators, the kinds of matrix, and a stack of them."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property

import scipy.sparse
import torch
from torch import Tensor

from ..common import devices
from ..common.randomness import draws, signs
from ..common.sparse import coo_tensor, to_csr

_SPARSE_OVERHEAD = 2**15  # A sparse product's fixed cost is that of this many dense entries.
_SPARSE_COST = 8  # Each non-zero costs as much as this many dense entries.
# With this many rows to a column, products are up to three times faster if columns are contiguous.
_COLUMN_MAJOR_RATIO = 8
# This many vectors of random signs give a function's row norms to about 20%, enough for scaling.
_NORM_PROBES = 16
_MIN_THREADED_ENTRIES = 2**15  # From this many entries on, PyTorch uses several threads.
_MIN_ENTRIES_FOR_SUM = 32  # Over fewer entries, a product with ones is faster than a sum.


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
    root = weights.sqrt()
    probes = signs(weights, len(weights))
    total = product(root * next(probes)).square()
    for _ in range(_NORM_PROBES - 1):
        total += product(root * next(probes)).square()
    return total / _NORM_PROBES


class Matrix(Operator):
    """An operator whose entries are known, so that it can be factored."""

    entries: Tensor
    dtype: torch.dtype
    product_cost: int  # in dense entries

    @abstractmethod
    def apply(self, x: Tensor) -> Tensor:
        """Return A x, for a vector or a matrix."""

    @property
    def is_disjoint(self) -> bool:
        """Whether its rows are known to share no column."""
        return self.shape[0] == 1

    @property
    def wide(self) -> Matrix:
        """This operator in float64, on a device that has it."""
        return self if self.dtype == torch.float64 else self._widened

    @cached_property
    def exact_rows(self) -> Tensor:
        """The rows whose entries have so few bits, as small integers do, that none was rounded."""
        if self.entries.layout == torch.strided:
            return (self.entries == self.entries.bfloat16()).all(1)
        coo = self.entries.to_sparse_coo()
        is_rounded = coo._values() != coo._values().bfloat16()
        return coo._indices()[0, is_rounded].bincount(minlength=self.shape[0]) == 0

    def to_scipy(self) -> scipy.sparse.csr_array:
        coo = self.entries.cpu().to_sparse_coo()
        parts = coo._values().numpy(), tuple(coo._indices().numpy())
        return scipy.sparse.csr_array(parts, self.shape)

    @property
    @abstractmethod
    def _widened(self) -> Matrix: ...


class Dense(Matrix):
    def __init__(self, entries: Tensor) -> None:
        if entries.shape[0] > _COLUMN_MAJOR_RATIO * entries.shape[1]:
            entries = entries.T.contiguous().T
        self.entries = entries
        self._transposed = entries.T
        rows, columns = entries.shape
        self.shape = rows, columns
        self.dtype = entries.dtype
        self.product_cost = rows * columns

    def apply(self, x: Tensor) -> Tensor:
        used = self._few_columns(x)
        return self.entries @ x if used is None else self.columns(used) @ x[used]

    def adjoint(self, y: Tensor) -> Tensor:
        return self._transposed @ y

    def row_squares(self, weights: Tensor) -> Tensor:
        used = self._few_columns(weights)
        if used is None:
            return self._squares @ weights
        return self.columns(used).square_() @ weights[used]

    def column_squares(self, weights: Tensor) -> Tensor:
        return weights @ self._squares

    def columns(self, index: Tensor) -> Tensor:
        return self._columns.index_select(0, index).T

    @cached_property
    def _widened(self) -> Matrix:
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
        self.entries = to_csr(self._coo)
        self.transposed = to_csr(self._coo.t())
        self.shape = entries.shape[0], entries.shape[1]
        self.dtype = entries.dtype
        self.product_cost = _SPARSE_COST * len(self._coo.values())

    def apply(self, x: Tensor) -> Tensor:
        return _product(self.entries, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return _product(self.transposed, y)

    def row_squares(self, weights: Tensor) -> Tensor:
        return _product(self._squares[0], weights)

    def column_squares(self, weights: Tensor) -> Tensor:
        return _product(self._squares[1], weights)

    @cached_property
    def _widened(self) -> Matrix:
        return Sparse(self._coo.double())

    @cached_property
    def _squares(self) -> tuple[Tensor, Tensor]:
        return self.entries * self.entries, self.transposed * self.transposed


class Disjoint(Matrix):
    """Rows that share no column. Each column has one row and one coefficient, which may be zero."""

    def __init__(self, rows: int, owners: Tensor, coefficients: Tensor) -> None:
        self.shape = (rows, len(owners))
        self.product_cost = 4 * len(owners)
        self.dtype = coefficients.dtype
        self._is_plain = bool((coefficients == 1).all())
        ones = coefficients.new_ones(1).expand_as(coefficients)  # They take no memory.
        self.coefficients = ones if self._is_plain else coefficients
        self._grid = _grid(rows, owners)
        if self._grid is None:
            self._owners = owners

    @cached_property
    def _owners(self) -> Tensor:
        """Each column's row. On a grid, products do not need it, so it is made only on demand."""
        assert self._grid is not None
        rows = torch.arange(self.shape[0], device=self.coefficients.device)
        return rows.view(self._grid[0], 1, -1).expand(self._grid).reshape(-1)

    @cached_property
    def entries(self) -> Tensor:  # type: ignore[override]
        owners = devices.hosted(self._owners)
        values = devices.hosted(self.coefficients)
        used = values.nonzero()[:, 0]
        return coordinates(owners[used], used, values[used], self.shape)

    @property
    def is_disjoint(self) -> bool:
        return True

    def apply(self, x: Tensor) -> Tensor:
        return self.sums(self.scaled(x)) if x.ndim == 1 else self.sums(self.scaled(x.T)).T

    def adjoint(self, y: Tensor) -> Tensor:
        return self._spread(y, self.coefficients)

    def row_squares(self, weights: Tensor) -> Tensor:
        return self.sums(self.scaled(self.scaled(weights)))

    def column_squares(self, weights: Tensor) -> Tensor:
        return self._spread(weights, self.coefficients.square())

    @cached_property
    def _widened(self) -> Matrix:
        owners = devices.hosted(self._owners)
        return Disjoint(self.shape[0], owners, devices.widened(self.coefficients))

    def scaled(self, x: Tensor) -> Tensor:
        """Return x times the coefficients, which may be x itself."""
        return x if self._is_plain else x * self.coefficients

    def sums(self, x: Tensor) -> Tensor:
        """Add up the entries of each row's columns, along the last dimension."""
        batch = x.shape[:-1]
        if self._grid is None:
            return x.new_zeros(*batch, self.shape[0]).index_add_(-1, self._owners, x)
        outer, count, inner = self._grid
        if inner == 1 and count < _MIN_ENTRIES_FOR_SUM:
            return x.reshape(-1, count).mv(x.new_ones(count)).view(*batch, -1)
        if x.numel() >= _MIN_THREADED_ENTRIES and outer == 1 and (blocks := math.gcd(count, 8)) > 1:
            # PyTorch would give each thread some columns, but other operations give it a stretch of
            # memory. Summing stretches first keeps the entries in the same core's cache.
            return x.reshape(*batch, blocks, -1, inner).sum(-2).sum(-2)
        return x.reshape(*batch, *self._grid).sum(-2).view(*batch, -1)

    def subtract(self, x: Tensor, y: Tensor, factors: Tensor, out: Tensor) -> None:
        """Write to `out`, which may be x, each entry of x less its factor times its row's y."""
        grid = self._grid
        if grid is None:
            torch.addcmul(x, factors, y.index_select(0, self._owners), value=-1, out=out)
            return
        is_in_place = out is x
        x = x.view(grid)
        y = y.view(grid[0], 1, -1)
        out = x if is_in_place else out.view(grid)
        if self._is_plain and factors is self.coefficients:
            torch.sub(x, y, out=out)
        else:
            torch.addcmul(x, factors.view(grid), y, value=-1, out=out)

    def _spread(self, y: Tensor, factors: Tensor) -> Tensor:
        grid = self._grid
        if grid is None:
            return y.index_select(0, self._owners).mul_(factors)
        return (factors.view(grid) * y.view(grid[0], 1, -1)).view(-1)


def _grid(rows: int, owners: Tensor) -> tuple[int, int, int] | None:
    """Return a shape of x whose middle dimension the rows sum over. That avoids indexing."""
    first = (owners == 0).nonzero()[:2, 0].tolist()
    inner = first[1] if len(first) > 1 else rows
    if len(owners) % rows or rows % inner:
        return None
    grid = rows // inner, len(owners) // rows, inner
    expected = torch.arange(rows, device=owners.device).view(grid[0], 1, inner)
    return grid if (owners.view(grid) == expected).all() else None


def coordinates(rows: Tensor, columns: Tensor, values: Tensor, shape: Sequence[int]) -> Tensor:
    """Return the sparse tensor with these entries."""
    return coo_tensor(torch.stack([rows, columns]), values, shape, check=False)


def _product(A: Tensor, x: Tensor) -> Tensor:
    return A @ x if A.device == x.device else (A @ x.to(A.device)).to(x.device)


def matrix(entries: Tensor, device: torch.device) -> Matrix:
    """Return the operator for these entries, in the form whose products are faster."""
    entries = entries if entries.is_sparse else devices.hosted(entries)
    if suits_dense(entries.shape, count_nonzero(entries)):
        return Dense(entries.to_dense().to(device))
    entries = entries.to_sparse()
    return disjoint(entries, device) or Sparse(entries)


def suits_dense(shape: Sequence[int], nonzeros: int) -> bool:
    """Whether dense products are the faster ones."""
    return math.prod(shape) <= _SPARSE_OVERHEAD + _SPARSE_COST * nonzeros


def count_nonzero(entries: Tensor) -> int:
    return int(entries.count_nonzero()) if entries.layout == torch.strided else entries._nnz()


def disjoint(entries: Tensor, device: torch.device) -> Disjoint | None:
    """Return the operator for these entries, if no two rows share a column."""
    if count_nonzero(entries) > entries.shape[1]:
        return None
    entries = entries.to_sparse()
    m, n = entries.shape
    rows, columns = entries._indices()
    values = entries._values()
    if (columns.bincount() > 1).any():
        return None
    owners = rows.new_zeros(n).scatter_(0, columns, rows).to(device)
    return Disjoint(m, owners, values.new_zeros(n).scatter_(0, columns, values).to(device))


def spectral_norm(A: Operator, like: Tensor) -> float:
    """Return ‖A‖: exact for a matrix of moderate size, else a slightly high estimate."""
    if min(A.shape) == 0:
        return 0.0
    if isinstance(A, Matrix) and A.shape[0] * A.shape[1] <= 2**22:
        return float(torch.linalg.matrix_norm(devices.hosted(A.entries).to_dense(), 2))
    square = largest_eigenvalue(lambda x: A.adjoint(A.apply(x)), like.new_empty(A.shape[1]), 200)
    return 1.01 * square**0.5


def largest_eigenvalue(gram: Callable[[Tensor], Tensor], like: Tensor, steps: int) -> float:
    """Estimate that of a positive semidefinite map from below, by power iteration."""
    x = draws(like, 1, seed=0)[0]
    for _ in range(steps):
        x = gram(x / (float(x.norm()) or 1.0))
    return float(x.norm())
