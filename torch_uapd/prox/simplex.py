"""The simplex, in Euclidean or entropy geometry."""

from __future__ import annotations

from typing import Literal

import torch
from torch import Tensor

from ..common import roundoff
from .arguments import Values, check_dim, check_shape, check_weight, per_group
from .base import Prox
from .derivatives import along_face

# Entropy steps multiply, so an entry that starts at zero needs this fraction of the uniform point.
UNIFORM_SHARE = 0.01
# A sum this many roundings from the radius is on the simplex: averaging iterates drifts that far.


class Simplex(Prox):
    """The set x ≥ 0 with ``x.sum(dim) == radius``. A tensor `radius` has one entry per slice.

    With ``geometry="entropy"`` the steps are multiplicative, in the Bregman geometry of
    φ(x) = radius · Σ x log x, and every entry stays positive.
    """

    def __init__(
        self,
        radius: Values = 1.0,
        dim: int = -1,
        geometry: Literal["euclidean", "entropy"] = "euclidean",
    ) -> None:
        self.radius = radius
        self.dim = dim
        self.geometry = geometry
        self._check(None)

    def value(self, x: Tensor) -> float:
        return 0.0

    def prox(self, z: Tensor, step: float) -> Tensor:
        radius = self._radii(z)
        if self.geometry == "euclidean":
            return project_simplex(z, radius, self.dim)
        if z.numel() == 0:
            return z
        # Shifted before the division, which would round away the differences of a large z.
        fractions = ((z - z.amax(self.dim, keepdim=True)) / radius).softmax(self.dim)
        return torch.where(radius > 0, (radius * fractions).clamp(min=_floor(z)), 0.0)

    def mirror(self, x: Tensor) -> Tensor:
        if self.geometry == "euclidean":
            return x
        return self._radii(x) * x.clamp(min=_floor(x)).log()

    def start(self, x: Tensor) -> Tensor:
        if self.geometry == "euclidean":
            return super().start(x)
        radius = self._radii(x)
        dim = self.dim
        error = (x.sum(dim, keepdim=True) - radius).abs()
        on_simplex = error <= roundoff.accumulated(torch.finfo(x.dtype).eps) * radius
        inside = on_simplex & (x > 0).all(dim, keepdim=True)
        x = torch.where(inside, x, project_simplex(x, radius, dim))
        uniform = radius * torch.zeros_like(x).softmax(dim)
        return torch.where((x > 0).all(dim, keepdim=True), x, x.lerp(uniform, UNIFORM_SHARE))

    def _radii(self, x: Tensor) -> Tensor:
        return per_group(self.radius, x, self.dim)

    @property
    def _is_bregman(self) -> bool:
        return self.geometry == "entropy" or type(self).mirror is not Simplex.mirror

    @property
    def _has_derivative(self) -> bool:
        return self.geometry == "euclidean" and super()._has_derivative

    def _derivative(self, z: Tensor, v: Tensor, step: float, directions: Tensor) -> Tensor:
        free = v.sign()
        return along_face(directions, free, free, self.dim)

    def _euclidean(self) -> Prox:
        return Simplex(self.radius, self.dim) if self._is_bregman and self._is_builtin else self

    def _check(self, x: Tensor | None) -> None:
        if self.geometry not in ("euclidean", "entropy"):
            raise ValueError(
                f"Simplex.geometry is {self.geometry!r}. Choose 'euclidean' or 'entropy'."
            )
        if not hasattr(self.dim, "__index__"):
            raise TypeError(f"Simplex.dim is {self.dim!r}. Pass one integer, such as dim=-1.")
        check_weight(self, "radius")
        check_dim(self, self.dim, x)
        if x is not None:
            check_shape(self, "radius", x, self.dim)


def project_simplex(z: Tensor, radius: Tensor, dim: int = -1) -> Tensor:
    """Return max(z − θ, 0), with θ such that each slice along `dim` sums to `radius`."""
    if z.numel() == 0:
        return z
    # A shift changes nothing, so bring a distant z to the set before the radius is rounded away.
    top = z.amax(dim, keepdim=True)
    z = z - (top - top.clamp(min=0).minimum(radius))
    sums = z.sort(dim, descending=True).values.cumsum(dim)
    theta = ((sums - radius) / torch.ones_like(z).cumsum(dim)).amax(dim, keepdim=True)
    v = (z - theta).clamp(min=0)
    # Every entry shares the rounding of θ, which adds up in a long slice.
    return v / v.sum(dim, keepdim=True).clamp(min=torch.finfo(z.dtype).tiny) * radius


def project_capped_simplex(z: Tensor, radius: Tensor, dim: int, lb: Tensor, ub: Tensor) -> Tensor:
    """Return clip(z − θ, lb, ub), with θ as in `project_simplex`, on a set that is not empty."""
    if z.numel() == 0 or z.ndim == 0:
        return project_simplex(z, radius, dim)
    lb = lb.clamp(min=0).expand_as(z)
    ub = ub.minimum(radius).expand_as(z)
    spare = radius - lb.sum(dim, keepdim=True)

    # Fill the largest entries first. θ is within `radius` of the one at which the mass runs out,
    # so measuring from there keeps a distant z accurate.
    ranked, order = z.sort(dim, descending=True)
    filled = (ub - lb).gather(dim, order).cumsum(dim)
    pivot = (filled < spare).sum(dim, keepdim=True).clamp(max=z.shape[dim] - 1)
    z = (z - ranked.gather(dim, pivot)).clamp(-radius, radius)

    # As θ falls the mass grows piecewise linearly: an entry moves between z − lb and z − ub.
    knots, order = torch.cat([z - lb, z - ub], dim).sort(dim=dim, descending=True, stable=True)
    moving = torch.where(order < z.shape[dim], 1, -1).cumsum(dim)
    gains = -knots.diff(dim=dim) * moving.narrow(dim, 0, knots.shape[dim] - 1)
    mass = torch.cat([torch.zeros_like(spare), gains.cumsum(dim)], dim)
    last = ((mass <= spare).sum(dim, keepdim=True) - 1).clamp(min=0)
    theta = (knots - (spare - mass) / moving.clamp(min=1)).gather(dim, last)
    v = (z - theta).clamp(lb, ub)

    # The entries between their bounds all carry the rounding of θ, so subtract their total error.
    free = (lb < v) & (v < ub)
    correction = (radius - v.sum(dim, keepdim=True)) / free.sum(dim, keepdim=True).clamp(min=1)
    return (v + free * correction).clamp(lb, ub)


def _floor(x: Tensor) -> float:
    """Return the least entry in entropy geometry: it can grow back, and is far from denormal."""
    info = torch.finfo(x.dtype)
    return min(info.tiny / info.eps, info.eps**2)  # float16 has no room for the first.
