"""The augmented Lagrangian as the solver's h: the closure's loss, and a term for the rows."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from ..common import devices
from ..common.layout import Layout
from ..common.oracle import Oracle
from ..evaluation.ranks import Ranks
from .lagrangian import Lagrangian, checked
from .state import Rows
from .terms import gradients_of

Values = dict[str, Tensor]  # by constraint
Watch = Callable[[str, Tensor], None]


class Objective:
    """Takes part in each call of the closure, within one step or check."""

    def __init__(self, lagrangian: Lagrangian, layout: Layout, ranks: Ranks) -> None:
        self.lagrangian = lagrangian
        self._layout = layout
        self._ranks = ranks
        # The closure's loss and the rows' values, at each point that is still held.
        self._known = WeakTensorKeyDictionary()
        self.is_alone = ranks.size == 1
        self._values: Values = {}  # in this call
        self._pulls: Values | None = None  # in place of the penalties', within `loss_alone`
        self._watch: Watch | None = None

    def __enter__(self) -> Objective:
        self._receiver = self.lagrangian.receiver
        self.lagrangian.receiver = self._enforced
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
        # A row's gradient may be undefined where the loss's is not, as a norm's is at zero.
        has_pulls = not (self._pulls == {} and self.is_alone)
        terms = []
        with torch.enable_grad():
            for name, own in self.lagrangian.functions():
                flat = self._record(name, own)
                if has_pulls:
                    terms.append(self._term(name, flat))
        if terms:
            pulls = gradients_of(terms, self._layout.params)
            gradient = gradient + self._ranks.average(self._layout.joined(pulls))
        values = self._values
        self._known[x] = loss, values
        if not all(math.isfinite(part.sum().item()) for part in values.values()):
            return math.inf, gradient
        if self._pulls is None:
            loss += sum(self.lagrangian.state.rows[name].term(c) for name, c in values.items())
        return loss, gradient

    def check(self) -> None:
        self.lagrangian.collect()

    def values_at(self, h: Oracle, x: Tensor) -> Values:
        """Return the rows' values at x. The closure is called only if they are not known."""
        known = self._known.get(x)
        if known is None:
            h(x)
            known = self._known.get(x)
        return {} if known is None else known[1]

    def note_values(self, x: Tensor) -> None:
        """Take the values in the state for those at x, as they are after a step on a fixed loss."""
        rows = self.lagrangian.state.rows
        known = {n: r.values for n, r in rows.items() if r.values is not None}
        self._known[x] = self.lagrangian.state.loss, known

    def store_values(self, h: Oracle, x: Tensor) -> dict[str, Rows]:
        """Put the loss and the values at x in the state, and return the rows that took them."""
        values = self.values_at(h, x)
        old = self.lagrangian.state.rows
        rows = {n: old[n]._replace(values=c) for n, c in values.items() if not old[n].averages}
        self.lagrangian.update(rows)
        self.lagrangian.set_loss(self._known[x][0] if x in self._known else math.nan)
        return rows

    @contextlib.contextmanager
    def loss_alone(self, pulls: Values | None = None, watch: Watch | None = None) -> Iterator[None]:
        """Let h leave out the rows' term. Their values are still recorded.

        Args:
            pulls: Multipliers, with which the rows' gradients join h's all the same.
            watch: Receives each constraint's name and values, while these have their graph.
        """
        self._pulls = pulls or {}
        self._watch = watch
        try:
            yield
        finally:
            self._pulls = None
            self._watch = None

    def _enforced(self, name: str, values: Tensor) -> Tensor:
        if name in self._values:
            raise RuntimeError(
                f"The closure calls enforce twice for {name!r}. A line search needs one call, with "
                "all of its values. To accumulate over batches, call step() without a closure."
            )
        return self._term(name, self._record(name, values))

    def _record(self, name: str, values: Tensor) -> Tensor:
        """Check and keep the values, and return them as a vector with their graph."""
        lagrangian = self.lagrangian
        flat = devices.like(checked(name, values).flatten(), lagrangian.like)
        rows = lagrangian.rows(name, values.shape)
        if name not in lagrangian.state.rows:
            lagrangian.update({name: rows})
        self._values[name] = self._ranks.average(flat.detach().clone())
        if self._watch is not None:
            self._watch(name, flat)
        return flat

    def _term(self, name: str, flat: Tensor) -> Tensor:
        """Return a zero whose gradient is that of the rows' term, at the recorded values."""
        mean = self._values[name]
        if self._pulls is None:
            pull = self.lagrangian.state.rows[name].pull(mean)
        else:
            pull = self._pulls.get(name, torch.zeros_like(mean))
        if self._ranks.size > 1:  # Only the first rank knows the multipliers during a step.
            pull = self._ranks.from_first(pull.clone())
        return self.lagrangian.terms.of_a_closure(name, flat, pull)
