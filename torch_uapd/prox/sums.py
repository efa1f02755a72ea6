"""Sums of terms, where the sum has an exact prox.

The entrywise terms merge into one. What else may join them is listed at the end.
"""

from __future__ import annotations

from typing import Any, cast

import torch
from torch import Tensor

from .arguments import FLOAT64, as_tensor, scalar
from .base import EXACT_SUMS, Prox, add, inexact
from .derivatives import along_face
from .entrywise import Entrywise, Parts, are_concentric, check_compatible, merge
from .penalties import GroupL1, NuclearNorm, SquaredL1
from .sets import L1Ball, L2Ball, PSDCone
from .simplex import Simplex, project_capped_simplex

# Ten bounds of 0.1 in float32 must still count as reaching a radius of 1.
BOUND_ROUNDING = 1e-6


class Sum(Prox):
    """Holds the user's own terms, so that a change to one of them reaches the sum."""

    def __init__(self, terms: list[Prox], coupled: list[Prox]) -> None:
        self.terms = tuple(terms)
        self._entrywise = [term for term in terms if isinstance(term, Entrywise)]
        self._coupled = coupled
        self._check(None)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))

    def value(self, x: Tensor) -> Tensor | float:
        return sum(term.value(x) for term in self.terms)

    @property
    def _summands(self) -> tuple[Prox, ...]:
        return self.terms

    @property
    def _has_derivative(self) -> bool:
        return all(term._has_derivative for term in self._coupled)

    def _parts(self, x: Tensor) -> Parts:
        return merge([term._parts(x) for term in self._entrywise])

    def _check(self, x: Tensor | None) -> None:
        if x is not None:
            for term in self.terms:
                term._check(x)
        check_compatible(self, self._entrywise)
        l2 = self._parts(FLOAT64).l2
        if self._coupled and isinstance(l2, Tensor) and l2.numel() != 1:
            raise inexact(self, " unless l2 is a single number")


class EntrywiseSum(Sum, Entrywise):
    """Entrywise terms alone, which make another."""


class Chain(Sum):
    """The entrywise prox, and then that of each other term in turn.

    This is exact because no later map changes a subgradient of an earlier term. These maps shrink
    entries without changing signs, which suits |x| and bounds at zero; and `L2Ball`, which comes
    last, only rescales, which suits any norm or cone.
    """

    def prox(self, z: Tensor, step: float) -> Tensor:
        parts = self._parts(z)
        return self._coupled_prox(parts.prox(z, step), _after_ridge(step, parts))

    def _derivative(self, z: Tensor, v: Tensor, step: float, directions: Tensor) -> Tensor:
        parts = self._parts(z)
        v = parts.prox(z, step)
        directions = directions * parts.slope(z, v, step)
        step = _after_ridge(step, parts)
        for term in self._coupled:
            z = v
            v = term.prox(v, step)
            directions = term._derivative(z, v, step, directions)
        return directions

    def _coupled_prox(self, z: Tensor, step: float) -> Tensor:
        for term in self._coupled:
            z = term.prox(z, step)
        return z

    def _check(self, x: Tensor | None) -> None:
        super()._check(x)
        self._check_uncentred()
        if not all((b.isinf() | (b == 0)).all() for b in self._parts(FLOAT64).bounds(FLOAT64)):
            raise inexact(self, " unless each bound is zero or infinite")

    def _check_uncentred(self) -> None:
        if any(getattr(term, "center", None) is not None for term in self.terms):
            raise inexact(self, " with a center")


def _after_ridge(step: float, parts: Parts) -> Any:
    """Return the step of the later maps, for which the ridge has joined the quadratic."""
    return step / _ridge(step, parts)


def _ridge(step: float, parts: Parts) -> Tensor | float:
    """Return what the ridge divides by. Its weight is a single number here."""
    l2 = parts.l2.reshape(()) if isinstance(parts.l2, Tensor) else parts.l2 or 0.0
    return 1 + step * l2


class L1BallSum(Sum):
    """An L1 ball with entrywise terms. An L1 penalty must have the ball's center."""

    @property
    def _ball(self) -> L1Ball:
        return cast(L1Ball, self._coupled[0])

    def prox(self, z: Tensor, step: float) -> Tensor:
        parts = self._parts(z)
        ball = self._ball
        v = parts.prox(z, step)
        center = as_tensor(0.0 if ball.center is None else ball.center, z)
        radius = scalar(ball.radius, z)
        if (v - center).abs().sum() <= radius:
            return v
        # The ball draws each entry towards the center, on the side where the bounds leave it.
        side = (v - center).sign()
        distance = side * (parts._replace(lb=None, ub=None).prox(z, step) - center)
        lb, ub = parts.bounds(z)
        nearest = center.clamp(lb, ub)
        least = (nearest - center).abs().expand_as(z)
        most = (v - center).abs()
        flat = project_capped_simplex(
            distance.flatten(), radius, 0, least.flatten(), most.flatten()
        )
        distance = flat.view(z.shape)
        moved = torch.where(distance == least, nearest, (center + side * distance).clamp(lb, ub))
        return torch.where(distance == most, v, moved)

    def _derivative(self, z: Tensor, v: Tensor, step: float, directions: Tensor) -> Tensor:
        parts = self._parts(z)
        slope = parts.slope(z, v, step)
        if v.equal(parts.prox(z, step)):
            return directions * slope
        side = self._ball._offset(v).sign()
        return along_face(directions, slope * side.abs(), side)

    def _check(self, x: Tensor | None) -> None:
        super()._check(x)
        parts = self._parts(FLOAT64)
        ball = self._ball
        if parts.l1 is not None and not are_concentric([parts.center, ball.center]):
            raise inexact(self, " unless the penalty and the ball have one center")
        if x is not None:
            center = as_tensor(0.0 if ball.center is None else ball.center, FLOAT64).expand(x.shape)
            distance = (center.clamp(*parts.bounds(FLOAT64)) - center).abs().sum()
            if distance > (1 + BOUND_ROUNDING) * scalar(ball.radius, FLOAT64):
                raise ValueError(
                    f"{self!r} is empty: the bounds are {distance:g} from the center. Widen them, "
                    "or raise the radius."
                )


class MatrixChain(Chain):
    """A chain on singular values or eigenvalues. Of the entrywise terms only a ridge suits it."""

    def _coupled_prox(self, z: Tensor, step: float) -> Tensor:
        first, *rest = self._coupled
        if isinstance(first, NuclearNorm) and rest and isinstance(rest[0], PSDCone):
            # On the cone the nuclear norm is the trace, which is linear.
            z = z - step * first._weights(z) * z.new_ones(z.shape[-1]).diag()
        else:
            z = first.prox(z, step)
        for term in rest:
            z = term.prox(z, step)
        return z

    def _check(self, x: Tensor | None) -> None:
        Sum._check(self, x)  # Not a chain's check, whose advice on bounds does not apply.
        self._check_uncentred()
        l1, _, lb, ub, _ = self._parts(FLOAT64)
        if any(part is not None for part in (l1, lb, ub)):
            raise inexact(self)


class SimplexSum(Sum):
    """A simplex, on which |x| is linear, with entrywise terms."""

    @property
    def _simplex(self) -> Simplex:
        return cast(Simplex, self._coupled[0])

    def prox(self, z: Tensor, step: float) -> Tensor:
        simplex = self._simplex
        parts = self._parts(z)
        if parts.center is not None and z.ndim:
            return self._around_center(z, step, parts)
        if isinstance(parts.l1, Tensor) and z.numel():
            # The part of the weights that is common to a slice is constant on the set. Drop it for
            # accuracy.
            l1 = parts.l1.expand_as(z)
            z = z - step * (l1 - l1.amin(simplex.dim, keepdim=True))
        if parts.l2 is not None:
            z = z / (1 + step * parts.l2)
        if simplex._is_bregman or (parts.lb is None and parts.ub is None):
            return simplex.prox(z, step)
        return project_capped_simplex(z, simplex._radii(z), simplex.dim, *parts.bounds(z))

    def _around_center(self, z: Tensor, step: float, parts: Parts) -> Tensor:
        """Split each entry into its parts below and above the center, on which g is linear."""
        assert parts.l1 is not None
        dim = self._simplex.dim
        (lb, ub) = parts.bounds(z)
        lb = lb.clamp(min=0).expand_as(z)
        ub = ub.expand_as(z)
        center = as_tensor(parts.center, z).clamp(lb, ub)
        ridge = _ridge(step, parts)
        below = (z + step * parts.l1) / ridge
        above = (z - step * parts.l1) / ridge - center
        pairs = (below, above), (lb, torch.zeros_like(z)), (center, ub - center)
        both, least, most = (torch.cat(pair, dim) for pair in pairs)
        found = project_capped_simplex(both, self._simplex._radii(z), dim, least, most)
        return torch.add(*found.chunk(2, dim)).minimum(ub)

    def _derivative(self, z: Tensor, v: Tensor, step: float, directions: Tensor) -> Tensor:
        slope = self._parts(z).slope(z, v, step) * (free := v.sign())
        return along_face(directions, slope, free, self._simplex.dim)

    def mirror(self, x: Tensor) -> Tensor:
        return self._simplex.mirror(x)

    def start(self, x: Tensor) -> Tensor:
        return self._simplex.start(x) if self._is_bregman else super().start(x)

    @property
    def _is_bregman(self) -> bool:
        return self._simplex._is_bregman

    def _euclidean(self) -> Prox:
        return add(*(term._euclidean() for term in self.terms)) if self._is_bregman else self

    def _check(self, x: Tensor | None) -> None:
        super()._check(x)
        parts = self._parts(FLOAT64)
        lb, ub = parts.bounds(FLOAT64)
        is_nonlinear = parts.l2 is not None or parts.center is not None
        if self._is_bregman and (is_nonlinear or (lb > 0).any() or ub.isfinite().any()):
            raise inexact(self, " unless the geometry is 'euclidean'")
        if x is not None and x.numel():
            self._check_reachable(lb.clamp(min=0).expand(x.shape), ub.expand(x.shape))

    def _check_reachable(self, lb: Tensor, ub: Tensor) -> None:
        if (ub < 0).any():
            raise ValueError(f"{self!r} is empty: ub = {ub.min():g} is negative. Raise it.")
        low, high = (bound.sum(self._simplex.dim, keepdim=True) for bound in (lb, ub))
        radius = self._simplex._radii(lb).expand_as(low)
        empty = (radius.clamp(low, high) - radius).abs() > BOUND_ROUNDING * radius
        if empty.any():
            raise ValueError(
                f"{self!r} is empty: the bounds allow sums from {low[empty][0]:g} to "
                f"{high[empty][0]:g} but the radius is {radius[empty][0]:g}. Widen the bounds."
            )


EXACT_SUMS |= {
    (): EntrywiseSum,
    (SquaredL1,): Chain,
    (L1Ball,): L1BallSum,
    (L2Ball,): Chain,
    (GroupL1,): Chain,
    (GroupL1, L2Ball): Chain,
    (NuclearNorm,): MatrixChain,
    (NuclearNorm, L2Ball): MatrixChain,
    (NuclearNorm, PSDCone): MatrixChain,
    (NuclearNorm, PSDCone, L2Ball): MatrixChain,
    (PSDCone,): MatrixChain,
    (PSDCone, L2Ball): MatrixChain,
    (Simplex,): SimplexSum,
}
