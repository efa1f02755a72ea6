"""An affine function of the user's, as an operator."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..common import roundoff
from ..common.precision import full_precision
from ..common.randomness import draws
from .operators import Operator

# The test of affinity also uses entries of this size, to reach a clamp or a weak curvature.
_FAR_PROBE_SIZE = 1e3


class Function(Operator):
    """The linear part of an affine function. Autograd supplies the adjoint."""

    def __init__(self, function: Callable[[Tensor], Tensor], zero: Tensor) -> None:
        self._function = function
        self._zero = zero.requires_grad_()
        with torch.enable_grad():
            self._graph = function(self._zero)
        self.offset = self._graph.detach()
        self.shape = len(self.offset), len(zero)
        if not self._graph.requires_grad:
            raise ValueError(
                "A constraint's function does not depend on its arguments. Compute it from them "
                "with torch operations, as in lambda W: W.sum(0)."
            )

    def apply(self, x: Tensor) -> Tensor:
        return self._function(x) - self.offset

    def adjoint(self, y: Tensor) -> Tensor:
        return torch.autograd.grad(self._graph, self._zero, y, retain_graph=True)[0]

    def is_affine(self, A: Operator, x: Tensor, eps: float) -> bool:
        """Whether it agrees with its derivative A: near zero, far from it, at x and around x."""
        draw = draws(x, 1, seed=0)[0]
        norms = A.row_squares(torch.ones_like(x)).sqrt()
        # A function that computes in half precision would overflow far away.
        far = _FAR_PROBE_SIZE if eps < 1e-6 else 2.0
        if not all(self._agrees(draw * scale, abs(scale) * norms, eps) for scale in (1, far, -far)):
            return False
        terms = term_sizes(A, x)
        if not terms.isfinite().all():  # The first step reports this.
            return True
        return self._agrees(x, terms, eps) and self._agrees(draw.mul_(x).add_(x), terms, eps)

    def _agrees(self, x: Tensor, terms: Tensor, eps: float) -> bool:
        """Test it at x, where the terms of its rows have these sizes."""
        image = self.apply(x)
        size = terms + self.offset.abs() + image.abs()
        is_additive = (image + self.apply(x * -0.5) * 2).abs() <= roundoff.significant(eps) * size
        y = torch.where(size > 0, image / size / size, 0.0)
        error = y @ image - self.adjoint(y) @ x
        return bool(
            is_additive.all() and error.abs() <= roundoff.significant(eps) * (y.abs() @ size)
        )


class MatrixFree(Operator):
    """A function that is called in every step, whatever the user has set around that step."""

    def __init__(self, function: Function) -> None:
        self._function = function
        self.shape = function.shape

    def apply(self, x: Tensor) -> Tensor:
        with full_precision(x.device):
            return self._function.apply(x)

    def adjoint(self, y: Tensor) -> Tensor:
        with full_precision(y.device):
            return self._function.adjoint(y)


def term_sizes(A: Operator, x: Tensor) -> Tensor:
    """Return the size of the terms in each row at x, which sets its rounding error.

    Entries count as at least 1, because a function may add constants that cancel again.
    """
    return A.row_squares(x.square().add_(1)).sqrt()
