"""The augmented Lagrangian as the solver's h: the closure's loss, and a term for the rows."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from ..common import devices
from ..common.layout import Layout
from ..common.oracle import Oracle, Point
from ..evaluation.ranks import Ranks
from .lagrangian import Lagrangian, checked
from .state import Rows
from .terms import gradients_of

Values = dict[str, Tensor]  # by constraint


class Linearisation(NamedTuple):
    """The loss and the rows at one point."""

    point: Point  # of the loss alone
    values: Tensor
    jacobian: Tensor


class Objective:
    """Takes part in each call of the closure, within one step or check."""

    def __init__(self, lagrangian: Lagrangian, layout: Layout, ranks: Ranks) -> None:
        self.lagrangian, self._layout, self._ranks = lagrangian, layout, ranks
        # The closure's loss and the rows' values, at each point that is still held.
        self._known = WeakTensorKeyDictionary()
        self.is_alone = ranks.size == 1
        self._values: Values = {}  # in this call
        self._jacobians: Values | None = None  # in this call, if they are wanted
        self._is_pulling = True

    def __enter__(self) -> Objective:
        self._receiver, self.lagrangian.receiver = self.lagrangian.receiver, self._enforced
        return self

    def __exit__(self, *_: object) -> None:
        self.lagrangian.receiver = self._receiver
        self.lagrangian.terms.forget()

    def open(self) -> None:
        """Begin a call of the closure."""
        self._values = {}
        self.lagrangian.terms.forget()

    def close(self, x: Tensor, loss: float, gradient: Tensor) -> tuple[float, Tensor]:
        """Return the closure's loss and gradient, with the rows' part added."""
        with torch.enable_grad():
            terms = [self._term(name, values) for name, values in self.lagrangian.functions()]
        if terms:
            pulls = gradients_of(terms, self._layout.params)
            gradient = gradient + self._ranks.average(self._layout.joined(pulls))
        self._known[x] = _, values = loss, self._values
        if not all(math.isfinite(part.sum().item()) for part in values.values()):
            return math.inf, gradient
        if self._is_pulling:
            loss += sum(self.lagrangian.state.rows[name].term(c) for name, c in values.items())
        return loss, gradient

    def check(self) -> None:
        self.lagrangian.collect()

    def values_at(self, h: Oracle, x: Tensor) -> Values:
        """Return the rows' values at x. The closure is called only if they are not known."""
        if x not in self._known:
            h(x)
        return self._known[x][1] if x in self._known else {}

    def note_values(self, x: Tensor) -> None:
        """Take the values in the state for those at x, as they are after a step on a fixed loss."""
        rows = self.lagrangian.state.rows
        known = {n: r.values for n, r in rows.items() if r.values is not None}
        self._known[x] = self.lagrangian.state.loss, known

    def store_values(self, h: Oracle, x: Tensor) -> dict[str, Rows]:
        """Put the loss and the values at x in the state, and return the rows that took them."""
        values, old = self.values_at(h, x), self.lagrangian.state.rows
        rows = {n: old[n]._replace(values=c) for n, c in values.items() if not old[n].averages}
        self.lagrangian.update(rows)
        self.lagrangian.note_loss(self._known[x][0] if x in self._known else math.nan)
        return rows

    @contextlib.contextmanager
    def loss_alone(self) -> Iterator[None]:
        """Let h leave out the rows' term. Their values are still recorded."""
        self._is_pulling = False
        try:
            yield
        finally:
            self._is_pulling = True

    def linearise(self, h: Oracle, x: Tensor, names: Sequence[str]) -> Linearisation | None:
        """Evaluate x, with a backward pass for each row. Return None if anything is not finite."""
        jacobians: Values = {}
        self._jacobians = jacobians
        try:
            with self.loss_alone():
                point = h(x)
        finally:
            self._jacobians = None
        if not (point.finite and jacobians.keys() == set(names)):
            return None
        jacobian = torch.cat([jacobians[name] for name in names])
        values = torch.cat([self._values[name] for name in names])
        return Linearisation(point, values, jacobian) if jacobian.sum().isfinite() else None

    def _enforced(self, name: str, values: Tensor) -> Tensor:
        if name in self._values:
            raise RuntimeError(
                f"The closure calls enforce twice for {name!r}. A line search needs one call, with "
                "all of its values. To accumulate over batches, call step() without a closure."
            )
        return self._term(name, values)

    def _term(self, name: str, values: Tensor) -> Tensor:
        """Record the values, and return a zero whose gradient is that of the rows' term."""
        lagrangian, ranks = self.lagrangian, self._ranks
        flat = devices.like(checked(name, values).flatten(), lagrangian.like)
        rows = lagrangian.rows(name, values.shape)
        if name not in lagrangian.state.rows:
            lagrangian.update({name: rows})
        plain = flat.detach()
        self._values[name] = mean = ranks.average(plain.clone())
        pull = rows.pull(mean) if self._is_pulling else torch.zeros_like(mean)
        if ranks.size > 1:  # Only the first rank knows the multipliers during a step.
            pull = ranks.from_first(pull.clone())
        if self._jacobians is not None:
            # Reentrant checkpoints and compiled graphs refuse a second backward pass.
            with contextlib.suppress(RuntimeError):
                self._jacobians[name] = self._jacobian(flat)
        return lagrangian.terms.of_a_closure(name, flat, pull)

    def _jacobian(self, values: Tensor) -> Tensor:
        layout, units = self._layout, torch.diag(torch.ones_like(values))
        gradient_of = partial(torch.autograd.grad, retain_graph=True, allow_unused=True)
        return torch.stack([layout.joined(gradient_of(values, layout.params, u)) for u in units])
