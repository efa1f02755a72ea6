"""Terms that treat each entry alone: l1·|x − center| + l2/2·x² on lb ≤ x ≤ ub."""

from __future__ import annotations

from abc import abstractmethod
from functools import reduce
from math import inf, isfinite
from operator import add
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .arguments import (
    FLOAT64,
    Values,
    as_tensor,
    check_center,
    check_shape,
    check_weight,
    like,
    read,
    require,
)
from .base import Prox, inexact


class Parts(NamedTuple):
    """The coefficients of an entrywise term. One that is absent is None, and costs nothing."""

    l1: Tensor | float | None = None
    l2: Tensor | float | None = None
    lb: Tensor | float | None = None
    ub: Tensor | float | None = None
    center: Tensor | float | None = None  # of the l1 part

    def prox(self, z: Tensor, step: Tensor | float) -> Tensor:
        l1, l2, lb, ub, center = self
        step = like(step, z)
        if center is not None:
            z = z - (center if l2 is None else center * (1 + step * l2))
        if l1 is not None:
            threshold = step * l1
            z = z - _clip(z, -threshold, threshold)
        if l2 is not None:
            z = z / (1 + step * l2)
        if center is not None:
            z = z + center  # An entry that stays put adds an exact zero.
        return z if lb is None and ub is None else _clip(z, lb, ub)

    def slope(self, z: Tensor, v: Tensor, step: Tensor | float) -> Tensor:
        """Return the derivative of each entry of ``v = prox(z, step)`` with respect to z.

        A step for each entry is positive.
        """
        l1, l2, lb, ub, center = self
        step = like(step, z)
        # Signs are several times faster than comparisons, which make Booleans.
        gaps = []
        if l1 is not None:
            moved = (v if center is None else v - center).abs()
            if isinstance(l1, Tensor) or not (isinstance(step, Tensor) or step):
                moved += as_tensor(step * l1 == 0, z)  # There is no kink.
            gaps.append(moved)
        if lb is not None:
            gaps.append(v - lb)
        if ub is not None:
            gaps.append(ub - v)
        slope = reduce(torch.minimum, gaps).sign_().clamp_(min=0) if gaps else torch.ones_like(z)
        return slope if l2 is None else slope / (1 + step * l2)

    def bounds(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return lb and ub as tensors, infinite where they are absent."""
        lb = -inf if self.lb is None else self.lb
        ub = inf if self.ub is None else self.ub
        return as_tensor(lb, x), as_tensor(ub, x)


class Entrywise(Prox):
    """g(x) = Σ l1·|x − center| + l2/2·x² on lb ≤ x ≤ ub. Each entry may take a step of its own."""

    @abstractmethod
    def _parts(self, x: Tensor) -> Parts:
        """Return the current coefficients, in the dtype and on the device of `x`."""

    def value(self, x: Tensor) -> Tensor | float:
        l1, l2, _, _, center = self._parts(x)
        total: Tensor | float = 0.0
        if l1 is not None:
            total = (l1 * (x if center is None else x - center).abs()).sum()
        if l2 is not None:
            total = total + (l2 / 2 * x.square()).sum()
        return total

    def prox(self, z: Tensor, step: Tensor | float) -> Tensor:
        return self._parts(z).prox(z, step)

    @property
    def _is_entrywise(self) -> bool:
        return self._is_builtin

    def _derivative(self, z: Tensor, v: Tensor, step: Any, directions: Tensor) -> Tensor:
        return directions * self._parts(z).slope(z, v, step)


class L1(Entrywise):
    """g(x) = Σ weight·|x − center|, the lasso penalty. Both broadcast to the parameter."""

    center: Values = None

    def __init__(self, weight: Values = 1.0, center: Values = None) -> None:
        self.weight = weight
        if center is not None:
            self.center = center
        self._check(None)

    def _parts(self, x: Tensor) -> Parts:
        l1 = _part(self.weight, x, neutral=0.0)
        if l1 is None:
            return Parts()
        return Parts(l1=l1, center=_part(self.center, x, neutral=0.0))

    def _check(self, x: Tensor | None) -> None:
        check_center(self, x)
        check_weight(self, "weight")
        if x is not None:
            check_shape(self, "weight", x)


class ElasticNet(Entrywise):
    """g(x) = Σ l1·|x| + l2/2·x². Both weights broadcast to the parameter."""

    def __init__(self, l1: Values, l2: Values) -> None:
        self.l1 = l1
        self.l2 = l2
        self._check(None)

    def _parts(self, x: Tensor) -> Parts:
        return Parts(l1=_part(self.l1, x, neutral=0.0), l2=_part(self.l2, x, neutral=0.0))

    def _check(self, x: Tensor | None) -> None:
        for name in ("l1", "l2"):
            check_weight(self, name)
            if x is not None:
                check_shape(self, name, x)


class NonNegative(Entrywise):
    """The set x ≥ 0."""

    def _parts(self, x: Tensor) -> Parts:
        return Parts(lb=0.0)


class Box(Entrywise):
    """The set lb ≤ x ≤ ub. The bounds broadcast to the parameter; None or ±inf is no bound."""

    def __init__(self, lb: Values = None, ub: Values = None) -> None:
        self.lb = lb
        self.ub = ub
        self._check(None)

    def _parts(self, x: Tensor) -> Parts:
        return Parts(lb=_part(self.lb, x, neutral=-inf), ub=_part(self.ub, x, neutral=inf))

    def _check(self, x: Tensor | None) -> None:
        for name, impossible in (("lb", inf), ("ub", -inf)):
            given = getattr(self, name)
            if not (given is None or (isinstance(given, int | float) and isfinite(given))):
                bound = read(self, name)
                valid = ~bound.isnan() & (bound != impossible)
                require(self, name, valid, f"finite, or {-impossible} for no bound")
                if x is not None:
                    check_shape(self, name, x)
        check_compatible(self, [self])


def check_compatible(whole: Prox, terms: list[Entrywise]) -> None:
    """Check that the coefficients of `terms` fit one shape, and that their bounds leave a point."""
    parts = [term._parts(FLOAT64) for term in terms]
    shapes = [tuple(c.shape) for part in parts for c in part if isinstance(c, Tensor)]
    try:
        np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(
            f"{whole!r} mixes the shapes {shapes}. Make each broadcast to the parameter's shape."
        ) from None
    if not are_concentric([part.center for part in parts if part.l1 is not None]):
        raise inexact(whole, " unless its L1 terms have one center")
    merged = merge(parts)
    if merged.lb is None or merged.ub is None:
        return
    lb, ub = torch.broadcast_tensors(*merged.bounds(FLOAT64))
    if (lb > ub).any():
        index = tuple((lb > ub).nonzero()[0].tolist())
        where = f" at index {list(index)}" if index else ""
        raise ValueError(
            f"{whole!r} is empty: lb = {lb[index]:g} is above ub = {ub[index]:g}{where}. "
            "Lower lb or raise ub."
        )


def is_uniform(term: Prox) -> bool:
    """Whether the term treats every entry of every tensor alike."""
    if not (isinstance(term, Entrywise) and term._is_entrywise):
        return False
    return not any(isinstance(part, Tensor) and part.ndim for part in term._parts(FLOAT64))


def are_concentric(centers: list[Values]) -> bool:
    if len(centers) < 2:
        return True
    points = [as_tensor(0.0 if center is None else center, FLOAT64) for center in centers]
    return all((point == points[0]).all() for point in points[1:])


def merge(parts: list[Parts]) -> Parts:
    """Return the coefficients of a sum: weights add up, and the tightest bounds hold."""
    rules = (add, add, _larger, _smaller, lambda first, _: first)
    present = ([c for c in column if c is not None] for column in zip(*parts, strict=True))
    return Parts(*(reduce(f, cs) if cs else None for cs, f in zip(present, rules, strict=False)))


def _part(values: Values, x: Tensor, neutral: float) -> Tensor | float | None:
    part = None if values is None else like(values, x)
    return None if isinstance(part, float) and part == neutral else part


def _clip(z: Tensor, lb: Any, ub: Any) -> Tensor:
    if lb is None or ub is None or isinstance(lb, Tensor) == isinstance(ub, Tensor):
        return z.clamp(lb, ub)
    return z.clamp(min=lb).clamp(max=ub)  # One call cannot take a tensor and a number.


def _larger(a: Any, b: Any) -> Tensor | float:
    if isinstance(a, Tensor):
        return a.clamp(min=b)
    return b.clamp(min=a) if isinstance(b, Tensor) else max(a, b)


def _smaller(a: Any, b: Any) -> Tensor | float:
    if isinstance(a, Tensor):
        return a.clamp(max=b)
    return b.clamp(max=a) if isinstance(b, Tensor) else min(a, b)
