"""`LinearConstraint`: the rows that a user declares, and their checks."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..common import devices, shards
from ..common.precision import first_that_works, full_precision, with_precision
from .conversion import refuse_operator, row_labels, warn_of_other_labels
from .holder import NAMES, Holder


class LinearConstraint(Holder):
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
        super().__init__()
        if A is None:
            raise ValueError("A is missing: bounds need a matrix or a function to apply to.")
        refuse_operator(A)
        self._function: Callable[..., Tensor] | None = A if callable(A) else None
        # Tuples, so that the module does not adopt the tensors as parameters of its own.
        self._params = None if params is None else _tensors(params)
        self._default_params: tuple[Tensor, ...] | None = None
        self.A, self.b, self.lb, self.ub = None if callable(A) else A, b, lb, ub
        self.penalty = penalty
        self._check()

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "A":
            self._labels = row_labels(value)
        elif name in NAMES:
            warn_of_other_labels(name, value, self._labels)
        if name in (*NAMES, "_default_params") and (params := self._params or self._default_params):
            self._match_precision(params)

    def forward(self) -> Tensor:
        """Return each row's violation: positive above its bound, negative below, else zero."""
        params = self._params or self._default_params
        if params is None:
            raise RuntimeError(
                "This constraint has no parameters yet. Pass params=[...], or give it to UAPD."
            )
        with full_precision(params[0].device):  # The function's constants may have any precision.
            _, image = first_that_works(
                lambda dtype: self._image(*(with_precision(p, dtype or p.dtype) for p in params)),
                [None, torch.float32, torch.float64],
            )
        lb, ub = (devices.like(bound, image) for bound in self._bounds(image.shape))
        image = image.reshape(-1)
        return image - (lb if image.is_complex() else image.clamp(lb, ub))

    def extra_repr(self) -> str:
        form = "function" if self.A is None else " x ".join(map(str, self.A.shape))
        kind = "ranges" if self.b is None else "equalities"
        return f"A: {form}, {kind}{'' if self.penalty is None else ' with a penalty'}"

    def _image(self, *params: Tensor) -> Tensor:
        """Return A x, or the function's value, in the parameters' precision."""
        params = tuple(map(shards.whole, params))
        if self.A is None:
            assert self._function is not None
            try:
                image = self._function(*params)
            except TypeError as error:
                raise TypeError(
                    f"A constraint's function failed on its {len(params)} tensor(s): {error}. It "
                    "gets one argument for each of params, by default all the trainable ones."
                ) from error
            if not isinstance(image, Tensor):
                raise TypeError(
                    f"A constraint's function must return one tensor, not {type(image).__name__}."
                    " Join several with torch.cat."
                )
            return image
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
        A, there = self._precise("A"), devices.hosted(x) if self.A.is_sparse else x
        return (devices.cast(A, there.device, dtype) @ there.to(dtype)).to(x.device)

    def _bounds(self, shape: Sequence[int]) -> tuple[Tensor, Tensor]:
        """Return lb and ub with one entry for each row of an image of this shape."""
        lb = self._per_row("lb" if self.b is None else "b", shape, -math.inf)
        ub = self._per_row("ub" if self.b is None else "b", shape, math.inf)
        if self.b is None and (crossed := (lb.cpu() > ub.cpu()).nonzero()).numel():
            row = int(crossed[0])
            raise ValueError(
                f"lb > ub in row {row} ({float(lb[row]):g} > {float(ub[row]):g}), so nothing "
                "satisfies it. Swap or correct the bounds."
            )
        return lb, ub

    def _penalties(self, shape: Sequence[int]) -> Tensor:
        return self._per_row("penalty", shape, math.inf)

    def _per_row(self, name: str, shape: Sequence[int], default: float) -> Tensor:
        if getattr(self, name) is None:
            return torch.full((math.prod(shape),), default, dtype=torch.float64, device="cpu")
        data = self._precise(name)
        if data.numel() == math.prod(shape) and min(data.ndim, len(shape)) <= 1:
            return data.detach().reshape(-1)
        try:
            return data.detach().broadcast_to(tuple(shape)).reshape(-1)
        except RuntimeError:
            raise ValueError(
                f"{name} has shape {tuple(data.shape)} but A has {math.prod(shape)} rows "
                f"(shape {tuple(shape)}). Give one value for each row, or a scalar."
            ) from None

    def _check(self) -> None:
        """Validate the data as they are now: users may change them between solves."""
        if self.b is None and self.lb is None and self.ub is None:
            raise ValueError("A was given without b. Pass b for A x = b, or lb and ub for ranges.")
        if self.b is not None and (self.lb is not None or self.ub is not None):
            raise ValueError("Pass either b or lb and ub. A row with lb == ub is an equality.")
        for name, allowed in ("A", None), ("b", None), ("lb", -math.inf), ("ub", math.inf):
            if getattr(self, name) is not None:
                _check_entries(name, self._precise(name), allowed)
        if self.penalty is not None:
            _check_penalty(self._precise("penalty"))
        if self.A is not None:
            self._bounds(self.A.shape[:1])
            self._penalties(self.A.shape[:1])
            if self._params is not None:
                self._check_columns(self._params)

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


def _tensors(params: Tensor | Iterable[Tensor]) -> tuple[Tensor, ...]:
    tensors = (params,) if isinstance(params, Tensor | nn.Module) else tuple(params)
    if not tensors or not all(isinstance(p, Tensor) for p in tensors):
        raise TypeError("params must be one or more tensors, such as params=[model.weight].")
    if len(set(tensors)) < len(tensors):
        raise ValueError("params names the same tensor twice. List each tensor once.")
    return tensors


def _check_penalty(penalty: Tensor) -> None:
    bad = torch.ones_like(penalty, dtype=torch.bool) if penalty.is_complex() else ~(penalty >= 0)
    if bad.any():
        index = bad.nonzero()[0].tolist()
        raise ValueError(
            f"penalty{index or ''} is {penalty[tuple(index)].item()}. A penalty is the cost of a "
            "unit of violation: make it positive, or inf for a hard row."
        )


def _check_entries(name: str, data: Tensor, allowed: float | None) -> None:
    if allowed is not None and data.is_complex():
        raise ValueError(f"{name} is complex, but complex numbers have no order. Use b.")
    data = data.coalesce() if data.is_sparse else data
    values = data.values() if data.is_sparse else data
    if values.sum().isfinite():
        return
    bad = ~values.isfinite() if allowed is None else ~values.isfinite() & (values != allowed)
    if bad.any():
        first = tuple(bad.nonzero()[0].tolist())
        index = data.indices()[:, first[0]].tolist() if data.is_sparse else list(first)
        rule = "finite" if allowed is None else f"finite or {allowed}"
        raise ValueError(
            f"{name}{index or ''} is {values[first].item()}. Every entry of {name} must be {rule}."
        )
