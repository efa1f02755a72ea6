"""An affine function of the user's, as an operator."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..common import devices
from .operators import Operator


class Function(Operator):
    """The linear part of an affine function. Autograd supplies the adjoint."""

    def __init__(self, function: Callable[[Tensor], Tensor], zero: Tensor) -> None:
        self._function, self._zero = function, zero.requires_grad_()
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

    def check_affine(self, eps: float) -> None:
        """Raise unless the function agrees with its own derivative, near zero and far from it."""
        generator = torch.Generator().manual_seed(0)
        norms = self.row_squares(torch.ones_like(self._zero)).sqrt()
        for scale in (1.0, 1e3, -1e3):
            x = scale * devices.like(
                torch.randn(self.shape[1], generator=generator, device="cpu"), self.offset
            )
            image = self.apply(x)
            size = abs(scale) * norms + self.offset.abs() + image.abs()
            additive = (image + self.apply(-x / 2) * 2).abs() <= eps**0.5 * size
            y = torch.where(size > 0, image / size / size, 0.0)
            error = y @ image - self.adjoint(y) @ x
            if not (additive.all() and error.abs() <= eps**0.5 * (y.abs() @ size)):
                raise ValueError(
                    "A constraint's function is not affine: it does not agree with its derivative "
                    "at zero. Use only sums, slices and products with constants; put anything "
                    "else in the loss or in a prox term."
                )
