"""`LinearConstraint`: the rows that a user declares, and their checks."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..common import devices, shards
from ..common.precision import first_that_works, full_precision, with_precision
from .constraint import Constraint
from .conversion import not_a_matrix, refuse_operator, row_labels, warn_of_other_labels
from .holder import NAMES


class LinearConstraint(Constraint):
    """The constraint ``A x = b`` or ``lb <= A x <= ub`` on some parameters.

    Args:
        A: A dense or sparse tensor, a NumPy array, a SciPy sparse matrix, nested lists, one row
            as a vector, or an affine function that takes the tensors of `params` as arguments.
        b: The right side of equalities. A scalar broadcasts.
        lb: Lower bounds; ``-inf`` or None leaves a row without one.
        ub: Upper bounds, likewise. A row with ``lb == ub`` is an equality.
        params: The tensors that the columns refer to, flattened and concatenated. By default,
            all the trainable parameters that the optimizer holds when it gets the constraint.
        penalty: Makes the rows soft: the objective gains ``Σ penalty·|violation|`` in their place.
            It is one value or one for each row, and ``inf`` keeps a row hard.

    Raises:
        ValueError: The shapes disagree, an entry is NaN, or ``lb > ub``.

    Example:
        >>> W = torch.ones(2, 3)
        >>> LinearConstraint(lambda W: W.sum(0), ub=1.5, params=[W])()
        tensor([0.5000, 0.5000, 0.5000])
    """

    _labels: list[str] | None = None  # of the rows, if A came from pandas

    def __init__(
        self,
        A: Any,
        b: Any = None,
        *,
        lb: Any = None,
        ub: Any = None,
        params: Tensor | Iterable[Tensor] | None = None,
        penalty: Any = None,
    ) -> None:
        super().__init__(A if callable(A) else None, params)
        if A is None:
            raise ValueError("A is missing: bounds need a matrix or a function to apply to.")
        refuse_operator(A)
        self.A = None if callable(A) else A
        self.b = b
        self.lb = lb
        self.ub = ub
        self.penalty = penalty
        if self._params is None and self._may_be_a_batch():
            self._check_values()  # Whatever takes the constraint checks the shapes.
        else:
            self._check()

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "A":
            self._labels = row_labels(value)
        elif name in NAMES:
            warn_of_other_labels(name, value, self._labels)

    def forward(self) -> Tensor:
        """Return each row's violation: positive above its bound, negative below, else zero."""
        params = self._arguments()
        with full_precision(params[0].device):  # The function's constants may have any precision.
            _, image = first_that_works(
                lambda dtype: self._image(*(with_precision(p, dtype or p.dtype) for p in params)),
                [None, torch.float32, torch.float64],
            )
        return self._violations(image)

    def extra_repr(self) -> str:
        form = "function" if self.A is None else " x ".join(map(str, self.A.shape))
        return f"A: {form}, {super().extra_repr()}"

    def _image(self, *params: Tensor) -> Tensor:
        """Return A x, or the function's value, in the parameters' precision."""
        if self.A is None:
            return self._call(params)
        params = tuple(map(shards.whole, params))
        if self.A.ndim > 2:
            raise not_a_matrix(self.A)
        if self.A.shape == (0, 0):
            return params[0].new_zeros(0)
        pieces = [p.reshape(-1) for p in params]
        if self.A.shape[1] != sum(p.numel() for p in params):
            self._check_columns(params)
            pieces = [torch.view_as_real(p).reshape(-1) if p.is_complex() else p for p in pieces]
        x = torch.cat(pieces)
        dtype = torch.promote_types(
            x.dtype, torch.complex64 if self.A.is_complex() else torch.float32
        )
        A = self._precise("A")
        there = devices.hosted(x) if self.A.is_sparse else x
        return (devices.cast(A, there.device, dtype) @ there.to(dtype)).to(x.device)

    def _check(self) -> None:
        """Validate the data as they are now: users may change them between solves."""
        super()._check()
        if self.A is not None:
            if self.A.ndim > 2:
                raise not_a_matrix(self.A)
            self._bounds(self.A.shape[:1])
            self._penalties(self.A.shape[:1])
            if self._params is not None:
                self._check_columns(self._params)

    def _may_be_a_batch(self) -> bool:
        """Whether the data have dimensions in front of those of one problem."""
        if self.A is None:
            return False
        rows = self.A.shape[-2]
        shapes = [data.shape for data in self._data() if data is not self.A]
        has_more = self.A.ndim > 2 or any(len(shape) > 1 for shape in shapes)
        return has_more and all(shape[-1:] in ((), (1,), (rows,)) for shape in shapes)

    def _check_columns(self, params: Sequence[Tensor]) -> None:
        assert self.A is not None
        entries = sum(p.numel() for p in params)
        real_entries = entries + sum(p.numel() for p in params if p.is_complex())
        if self.A.shape != (0, 0) and self.A.shape[1] not in (entries, real_entries):
            shapes = ", ".join(f"{tuple(p.shape)}: {p.numel()}" for p in params[:8])
            raise ValueError(
                f"A has {self.A.shape[1]} columns but the parameters have {entries} entries "
                f"({shapes}{', ...' if len(params) > 8 else ''}). Give A one column for each "
                "entry, or name its tensors: LinearConstraint(A, b, params=[model.weight])."
            )
