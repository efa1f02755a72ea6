"""The interface of the solvers that make a v step meet the constraints."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor


class ProxResult(NamedTuple):
    """The result of a v step: v = prox(z), where z has been shifted by the multipliers."""

    v: Tensor
    lam: Tensor
    z: Tensor
    solved: bool = True  # False if v should meet the constraints, and does not
    took_barrier: bool = False


class Projector(ABC):
    """Solves the v step for one system in one metric T.

    Its vectors hold the constrained entries only, and its multipliers are u = τλ. The methods that
    are not abstract are optional, and callers manage without their result.
    """

    @abstractmethod
    def project(self, z: Tensor, guess: Tensor, tau: float, near: Tensor) -> ProxResult:
        """Return v = prox(z − T Aᵀu, τ), for the u at which v meets the constraints.

        An iterative solver starts from the guess of u and the point near v. z may be overwritten.
        """

    @abstractmethod
    def normal_gram(self, moves: Tensor, z: Tensor, v: Tensor, lam: Tensor, tau: float) -> Tensor:
        """Return the Gram matrix of the moves' components normal to the constraints active at v."""

    def try_project(self, z: Tensor, guess: Tensor, tau: float) -> ProxResult | None:
        """Return what `project` would, if it takes only a few iterations."""
        return None

    def feasible_perturbation(self, x: Tensor, move: Tensor) -> Tensor | None:
        """Return a feasible point near x + move, if that is cheaper to find than the nearest."""
        return None

    def infeasibility_candidates(self, x: Tensor) -> Iterator[Tensor]:
        """Yield multipliers that tend to a Farkas certificate, if the constraints conflict."""
        return iter(())

    def interior_points(self, x: Tensor) -> Iterator[Tensor]:
        """Yield feasible points near x that are strictly inside their bounds, if any are."""
        return iter(())
