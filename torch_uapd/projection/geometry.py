"""The prox terms g, the set Q and the metric, on the flat vector."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..prox.base import Prox
from ..prox.entrywise import Box, NonNegative

_LEAST_SQUARE = 1e-30  # A smaller sum of squares may have lost terms to underflow in float32.
_MAX_SQUARE = 1e30  # A larger one is near overflow in float32.


def root_of_dot(a: Tensor, b: Tensor) -> float:
    """Return √⟨a, b⟩, also where the squares leave the range of float32."""
    square = abs(a.dot(b).item())
    if _LEAST_SQUARE < square < _MAX_SQUARE or not a.numel():
        return square**0.5
    size_a = float(a.abs().max())
    size_b = float(b.abs().max())
    if not (size_a and size_b):
        return 0.0
    return (abs(float((a / size_a).dot(b / size_b))) * size_a) ** 0.5 * size_b**0.5


class Term(NamedTuple):
    """A prox term and the tensor that it applies to, or several neighbours as one vector."""

    prox: Prox
    span: slice
    shape: torch.Size

    def of(self, x: Tensor) -> Tensor:
        return x if x.shape == self.shape else x[self.span].view(self.shape)


class _Domain(Prox):
    """Another term's set, without its penalty."""

    def __init__(self, term: Prox) -> None:
        self._term = term

    def value(self, x: Tensor) -> float:
        return 0.0

    def prox(self, z: Tensor, step: Any) -> Tensor:
        return self._term.prox(self._term.mirror(z), 0.0)

    @property
    def _has_derivative(self) -> bool:
        return self._term._has_derivative

    def _derivative(self, z: Tensor, v: Tensor, step: Any, directions: Tensor) -> Tensor:
        return self._term._derivative(z, v, 0.0, directions)


class Geometry:
    """Prox terms in the metric ‖d‖² = Σ dᵢ²/Tᵢ.

    T must be constant on each tensor whose prox is not entrywise. None stands for 1.
    """

    def __init__(self, terms: Sequence[Term], T: Tensor | None = None) -> None:
        self.terms = terms
        self.T = T
        self.is_entrywise = all(term.prox._is_entrywise for term in terms)
        self.is_bregman = any(term.prox._is_bregman for term in terms)

    def value(self, x: Tensor) -> float:
        return sum((float(term.prox.value(term.of(x))) for term in self.terms), 0.0)

    def prox(self, z: Tensor, tau: float) -> Tensor:
        return self._map(z, lambda term: term.prox.prox(term.of(z), self._step(term, tau)))

    def mirror(self, x: Tensor) -> Tensor:
        return self._map(x, lambda term: term.prox.mirror(term.of(x))) if self.is_bregman else x

    def start(self, x: Tensor) -> Tensor:
        return self._map(x, lambda term: term.prox.start(term.of(x)))

    def project(self, x: Tensor) -> Tensor:
        """Return a nearest point of Q: the Euclidean one, if the terms know it."""
        return self.euclidean.prox(self.euclidean.mirror(x), 0.0)

    def derivative(self, z: Tensor, v: Tensor, tau: float, directions: Tensor) -> Tensor:
        """Apply the Jacobian of v = prox(z, tau) to each row of `directions`."""

        def image(term: Term) -> Tensor:
            rows = directions[:, term.span].view(-1, *term.shape)
            return term.prox._derivative(term.of(z), term.of(v), self._step(term, tau), rows)

        return self._map(directions, image)

    def slopes(self, z: Tensor, v: Tensor, tau: float) -> Tensor:
        """Return T times the diagonal Jacobian of v = prox(z, tau). The terms must be entrywise."""

        def slope(term: Term) -> Tensor:
            return term.prox._parts(z).slope(term.of(z), term.of(v), self._step(term, tau))  # type: ignore[attr-defined]

        return self.raised(self._map(z if self._is_one_term(z) else torch.ones_like(z), slope))

    def coefficients(self, like: Tensor) -> Tensor:
        """Return each entry's l1, l2, lb, ub and center as rows, if the terms are entrywise."""
        table = like.new_tensor([[0], [0], [-torch.inf], [torch.inf], [0]]).repeat(1, len(like))
        for term in self.terms:
            for row, part in zip(table, term.prox._parts(like), strict=True):  # type: ignore[attr-defined]
                if part is not None:
                    term.of(row).copy_(torch.as_tensor(part, dtype=like.dtype, device=like.device))
        return table

    def descend(self, z: Tensor, gradient: Tensor, tau: float) -> Tensor:
        if self.T is None:
            return torch.add(z, gradient, alpha=-tau)
        return torch.addcmul(z, gradient, self.T, value=-tau)  # τ·T alone may overflow.

    def raised(self, gradient: Tensor) -> Tensor:
        """Return T·gradient, which raises its index and makes it a move."""
        return gradient if self.T is None else gradient * self.T

    def lowered(self, move: Tensor) -> Tensor:
        """Return move/T, which lowers its index and makes it a gradient."""
        return move if self.T is None else move / self.T

    def norm(self, move: Tensor) -> float:
        return root_of_dot(move, self.lowered(move))

    def dual_norm(self, gradient: Tensor) -> float:
        return root_of_dot(gradient, self.raised(gradient))

    def distance(self, a: Tensor, b: Tensor) -> float:
        """Return ‖a − b‖, or the root of the symmetrised Bregman divergence."""
        return root_of_dot(*self.between(a, b))

    def between(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        """Return a − b, and the difference of their mirror images as a gradient."""
        move = a - b
        return move, self.lowered(self.mirror(a) - self.mirror(b) if self.is_bregman else move)

    def even_out(self, values: Tensor) -> Tensor:
        """Overwrite the values with their mean on each tensor whose prox takes one step size."""
        for term in self.terms:
            if not term.prox._is_entrywise:
                values[term.span] = values[term.span].mean()
        return values

    @cached_property
    def euclidean(self) -> Geometry:
        if not self.is_bregman:
            return self
        return Geometry([t._replace(prox=t.prox._euclidean()) for t in self.terms], self.T)

    def sets(self) -> list[Term]:
        """Return the terms with their sets alone, and no penalty."""
        return [term._replace(prox=_Domain(term.prox)) for term in self.terms]

    def terms_on(self, spans: Sequence[slice]) -> list[Term]:
        """Return the terms of these tensors, placed as if the vector held nothing else."""
        by_start = {term.span.start: term for term in self.terms}
        terms = []
        offset = 0
        for span in spans:
            size = span.stop - span.start
            if size and span.start in by_start:
                term = by_start[span.start]
                terms.append(term._replace(span=slice(offset, offset + term.shape.numel())))
            offset += size
        return terms

    def _step(self, term: Term, tau: float) -> Any:
        """Return the step of this term: a tensor if it can take one, else a number."""
        if self.T is None or tau == 0:
            return tau
        if term.prox._is_entrywise:
            is_bounds = isinstance(term.prox, Box | NonNegative)  # They ignore the step.
            return tau if is_bounds else tau * term.of(self.T)
        return tau * float(self.T[term.span.start])

    def _is_one_term(self, x: Tensor) -> bool:
        return bool(self.terms) and self.terms[0].span == slice(0, x.shape[-1])

    def _map(self, x: Tensor, function: Callable[[Term], Tensor]) -> Tensor:
        if not self.terms:
            return x
        if self._is_one_term(x):
            image = function(self.terms[0])
            return image if image.shape == x.shape else image.reshape(x.shape)
        result = x.clone()
        for term in self.terms:
            result[..., term.span] = function(term).reshape(*x.shape[:-1], -1)
        return result
