"""What the optimizer asks of a penalty or a set."""

from __future__ import annotations

import functools
import reprlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from torch import Tensor


class Prox(ABC):
    """A convex penalty g on a convex set Q: a value and a proximal map.

    Both receive one parameter tensor in its own shape, and must not change it.

    Example:
        The penalty g(x) = Σ max(x, 0), which charges only for positive entries:

        >>> import torch
        >>> class PositivePart(Prox):
        ...     def value(self, x):
        ...         return x.relu().sum()
        ...
        ...     def prox(self, z, step):
        ...         return z - z.clamp(0, step)
        >>> PositivePart().prox(torch.tensor([-1.0, 0.5, 3.0]), 1.0)
        tensor([-1.,  0.,  2.])
    """

    @abstractmethod
    def value(self, x: Tensor) -> Tensor | float:
        """Return g(x) for a point of Q. A plain set returns zero."""

    @abstractmethod
    def prox(self, z: Tensor, step: float) -> Tensor:
        """Return the v in Q that minimises ``step * g(v) + ‖v − z‖² / 2``.

        With ``step == 0`` this is the projection onto Q. If you override `mirror`, minimise
        ``step * g(v) + φ(v) − ⟨z, v⟩`` instead.
        """

    def mirror(self, x: Tensor) -> Tensor:
        """Return ∇φ(x). Override it to step in the Bregman geometry of φ."""
        return x

    def start(self, x: Tensor) -> Tensor:
        """Return a point of Q near `x` where `mirror` is finite: `x` itself, if it is one."""
        return self.prox(self.mirror(x), 0.0)

    def __add__(self, other: Prox) -> Prox:
        """Return the sum of two terms, or raise ValueError if it has no exact prox."""
        return add(self, other) if isinstance(other, Prox) else NotImplemented

    def __repr__(self) -> str:
        fields = (f"{k}={_brief(v)}" for k, v in vars(self).items() if not k.startswith("_"))
        return f"{type(self).__name__}({', '.join(fields)})"

    @property
    def _summands(self) -> tuple[Prox, ...]:
        return (self,)

    @property
    def _is_builtin(self) -> bool:
        """Whether `value` and `prox` are this package's own, so the type tells the term."""
        kind = type(self)
        modules = kind.value.__module__, kind.prox.__module__, kind.mirror.__module__
        return _are_ours(modules)

    @property
    def _is_bregman(self) -> bool:
        return type(self).mirror is not Prox.mirror

    @property
    def _is_entrywise(self) -> bool:
        """Whether `prox` takes a step for each entry, and has a diagonal derivative."""
        return False

    @property
    def _has_derivative(self) -> bool:
        return type(self)._derivative is not Prox._derivative and self._is_builtin

    def _derivative(self, z: Tensor, v: Tensor, step: Any, directions: Tensor) -> Tensor:
        """Apply the Jacobian of ``v = prox(z, step)`` to a batch of directions."""
        raise NotImplementedError

    def _euclidean(self) -> Prox:
        """Return the same g and Q in Euclidean geometry where that is known, or else self."""
        return self

    def _check(self, x: Tensor) -> None:  # noqa: B027
        """Raise ValueError if this term cannot apply to a tensor like `x`."""


# The sums that have an exact prox, filled in by the module that defines them. The key is the terms
# other than entrywise ones, in the order in which they apply. The value makes the sum from all
# its terms and from those.
EXACT_SUMS: dict[tuple[type[Prox], ...], Callable[[list[Prox], list[Prox]], Prox]] = {}


def add(*summands: Prox) -> Prox:
    """Return the sum, however it is ordered or nested, or raise if it has no exact prox."""
    terms = [term for summand in summands for term in summand._summands]
    name = " + ".join(map(repr, terms))
    for term in terms:
        if not term._is_builtin:
            raise inexact(name, f" that is known, as {type(term).__name__} defines its own maps")
    others = [term for term in terms if not term._is_entrywise]
    for kinds, rule in EXACT_SUMS.items():
        matches = [[term for term in others if isinstance(term, kind)] for kind in kinds]
        if len(kinds) == len(others) and all(matches):
            return rule(terms, [term for (term,) in matches])
    raise inexact(name)


def inexact(name: Prox | str, condition: str = "") -> ValueError:
    return ValueError(
        f"The sum {name} has no exact prox{condition}. Write a linear set as a LinearConstraint, "
        "or add a penalty to the loss in the closure."
    )


def _brief(value: Any) -> str:
    """Show an array by its shape and cut a long list, to keep a term on one line."""
    if getattr(value, "ndim", 0):
        return f"<shape {tuple(value.shape)}>"
    return reprlib.repr(value)


@functools.cache  # It is asked many times in each step.
def _are_ours(modules: tuple[str, ...]) -> bool:
    return all(module.startswith(f"{__package__}.") for module in modules)
