"""`Projection`: a layer whose outputs obey constraints on every sample."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..common import devices
from ..constraints.linear import LinearConstraint
from ..constraints.registry import OutputConstraints, by_name, named
from ..prox import data
from ..prox.base import Prox
from .argmin import argmin
from .calls import HALVES
from .prox_derivative import nearby_prox


class Projection(nn.Module):
    """Maps each vector along the last dimension to the nearest one that meets the constraints.

    With a penalty it is the proximal map: it minimises ``‖x − input‖²/2 + penalty(x)``. Data that
    are an `nn.Parameter` become parameters of the layer.

    Args:
        A: With `b`, the constraint ``A x = b`` on each vector.
        b: The right side of that constraint.
        constraints: As for `argmin`.
        prox: A penalty or a set for each vector.

    Example:
        >>> from torch_uapd import prox
        >>> layer = Projection([1, 1, 1], 1, prox=prox.NonNegative())
        >>> layer(torch.tensor([[1.0, 0.5, -2.0]])).tolist()  # doctest: +NUMBER
        [[0.75000, 0.25000, 0.00000]]
    """

    def __init__(
        self, A: Any = None, b: Any = None, *, constraints: Any = None, prox: Prox | None = None
    ) -> None:
        super().__init__()
        if not (prox is None or isinstance(prox, Prox)):
            raise TypeError(
                f"prox must be a Prox, such as prox.L1(0.1), but it is {prox!r}. Add terms with +."
            )
        first = [] if A is None and b is None else [("A", LinearConstraint(A, b))]
        found = by_name([*first, *named(constraints)])
        self.constraints = OutputConstraints({n.replace(".", "_"): c for n, c in found.items()})
        self.prox = prox
        given = [source for c in found.values() for source in c._sources.values()]
        given += data.values_of(prox) if prox else ()
        # The layer holds these too, so that they follow `.to()`, `load_state_dict` and the like.
        self._given = list(dict.fromkeys(t for t in given if isinstance(t, Tensor) and t.is_leaf))
        for index, tensor in enumerate(self._given):
            if isinstance(tensor, nn.Parameter):
                self.register_parameter(f"data{index}", tensor)
            elif not tensor.requires_grad:
                self.register_buffer(f"data{index}", tensor)

    def forward(self, input: Tensor) -> Tensor:
        """Return the projections.

        Raises:
            RuntimeError: No point meets the constraints, or the input is not finite.
        """
        if not (isinstance(input, Tensor) and input.is_floating_point() and input.ndim):
            raise TypeError("Projection takes a real floating-point tensor with a last dimension.")
        target = input.float() if input.dtype in HALVES else input
        term = self.prox and data.substituted(self.prox, self._current)
        if term is not None and term._is_builtin and not self.constraints and input.numel():
            return devices.like(_prox(term, target), input)
        constraints = {name: self._with_current_data(c) for name, c in self.constraints.items()}
        return argmin(
            lambda x: (x - target).square().sum(-1) / 2, input, constraints=constraints, prox=term
        ).x

    def extra_repr(self) -> str:
        return "" if self.prox is None else f"prox={self.prox!r}"

    def _current(self, given: Any) -> Any:
        """Return what the layer now holds in place of these data."""
        for index, tensor in enumerate(self._given):
            if tensor is given:
                return getattr(self, f"data{index}", given)
        return given

    def _with_current_data(self, constraint: Any) -> Any:
        if not constraint._sources:
            return constraint
        twin = copy.copy(constraint)
        twin._sources = {name: self._current(given) for name, given in constraint._sources.items()}
        return twin


def _prox(term: Prox, input: Tensor) -> Tensor:
    """Apply a built-in term's own map, which needs no steps."""
    term = data.for_batch(term, input, input.ndim - 1)
    if data.is_polyhedral(term):
        term._check(input)
        return _with_derivative(term, input)
    vectors = []
    for index, vector in zip(
        np.ndindex(input.shape[:-1]), input.reshape(-1, input.shape[-1]), strict=True
    ):
        own = data.for_problem(term, input, index, keeps_graph=True)
        own._check(vector)
        vectors.append(_with_derivative(own, vector))
    return torch.stack(vectors).view(input.shape)


def _with_derivative(term: Prox, z: Tensor) -> Tensor:
    with torch.no_grad():
        exact = term.prox(z, 1.0).clone()
    if not torch.is_grad_enabled():
        return exact
    nearby = nearby_prox(term, devices.widened(z), 1.0)
    return exact + devices.like(nearby - nearby.detach(), exact)
