"""What linear and non-linear constraints share: bounds, a penalty, tensors and a function."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ..common import devices, shards
from ..common.precision import has_finite_sum
from .holder import NAMES, Holder


class Constraint(Holder):
    _subject: ClassVar[str] = "A"  # what errors call the rows' source

    def __init__(
        self, function: Callable[..., Tensor] | None, params: Tensor | Iterable[Tensor] | None
    ) -> None:
        super().__init__()
        # Tuples, so that the module does not adopt the tensors as parameters of its own.
        self._params = None if params is None else _tensors(params)
        self._default_params: tuple[Tensor, ...] | None = None
        self._function = function

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        is_data = value is not None and name in (*NAMES, "_default_params")
        if is_data and (params := self._params or self._default_params):
            self._match_precision(params)

    def extra_repr(self) -> str:
        kind = "ranges" if self.b is None else "equalities"
        return kind if self.penalty is None else f"{kind} with a penalty"

    def _arguments(self) -> tuple[Tensor, ...]:
        params = self._params or self._default_params
        if params is None:
            raise RuntimeError(
                "This constraint has no parameters yet. Pass params=[...], or give it to UAPD."
            )
        return params

    def _call(self, params: Sequence[Tensor]) -> Tensor:
        assert self._function is not None
        try:
            image = self._function(*map(shards.whole, params))
        except TypeError as error:
            raise TypeError(
                f"A constraint's function failed on its {len(params)} tensor(s): {error}. It "
                "gets one argument for each of params, by default all the trainable ones."
            ) from error
        if not isinstance(image, Tensor):
            raise TypeError(
                f"A constraint's function must return one tensor, not {type(image).__name__}."
                " Join several with torch.cat, and do not call .item()."
            )
        return image

    def _violations(self, image: Tensor) -> Tensor:
        lb, ub = (devices.like(bound, image) for bound in self._bounds(image.shape))
        image = image.reshape(-1)
        return image - (lb if image.is_complex() else image.clamp(lb, ub))

    def _bounds(self, shape: Sequence[int]) -> tuple[Tensor, Tensor]:
        """Return lb and ub with one entry for each row of an image of this shape."""
        if self.b is not None:
            b = self._per_row("b", shape, 0.0)
            return b, b
        lb = self._per_row("lb", shape, -math.inf)
        ub = self._per_row("ub", shape, math.inf)
        crossed = (lb.cpu() > ub.cpu()).nonzero()
        if crossed.numel():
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
                f"{name} has shape {tuple(data.shape)} but {self._subject} has {math.prod(shape)} "
                f"rows (shape {tuple(shape)}). Give one value for each row, or a scalar. For "
                f"one value in each problem of argmin, pass {name}[..., None]."
            ) from None

    def _check(self) -> None:
        """Validate the data as they are now: users may change them between solves."""
        self._check_values()

    def _check_values(self) -> None:
        if self.b is None and self.lb is None and self.ub is None:
            raise ValueError(
                f"{self._subject} was given without b. Pass b for equalities, or lb and ub "
                "for ranges."
            )
        if self.b is not None and (self.lb is not None or self.ub is not None):
            raise ValueError("Pass either b or lb and ub. A row with lb == ub is an equality.")
        for name, allowed in ("A", None), ("b", None), ("lb", -math.inf), ("ub", math.inf):
            if getattr(self, name) is not None:
                _check_entries(name, self._precise(name), allowed)
        if self.penalty is not None:
            _check_penalty(self._precise("penalty"))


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
    if has_finite_sum(values):
        return
    bad = ~values.isfinite() if allowed is None else ~values.isfinite() & (values != allowed)
    if bad.any():
        first = tuple(bad.nonzero()[0].tolist())
        index = data.indices()[:, first[0]].tolist() if data.is_sparse else list(first)
        rule = "finite" if allowed is None else f"finite or {allowed}"
        raise ValueError(
            f"{name}{index or ''} is {values[first].item()}. Every entry of {name} must be {rule}."
        )
