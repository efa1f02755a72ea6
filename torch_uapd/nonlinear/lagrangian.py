"""Owns the multipliers of the non-linear rows, and turns their values into terms of the loss."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..common import devices, shards
from ..common.devices import Array
from ..common.warning import WarnOnce
from ..constraints.bounds import Bounds, none_if_all_hard
from ..constraints.holder import data_versions
from ..inputs.setup import Setup
from ..report import Stats
from . import batch_penalties, batches, samples
from .state import NonlinearState, Rows
from .terms import Terms

_CANNOT_BE_MET = (
    "Training does not meet the constraint {!r}, although its pull now far outweighs the loss. Its "
    "multiplier will grow no further. Relax the bound, or give the constraint a penalty."
)
_ROW_FOR_EACH_SAMPLE = (
    "The values that enforce gets for {!r} seem to have one row for each sample. Only each row's "
    "mean over the batches is constrained, so single samples may break the bound, and feasibility "
    "will not show it. Bound the mean violation instead, as in enforce((lower - out).relu().mean())"
    " with a small ub, or end the model with a Projection, which constrains every sample."
)


class Lagrangian:
    """Serves the non-linear constraints of one optimizer, in one dtype and on one device."""

    def __init__(self, setup: Setup, state: NonlinearState | None = None) -> None:
        self.bindings = {n: b for n, b in setup.bindings.items() if n not in setup.linear}
        self.like = setup.assembly.system.lb[:0]
        self.state = _cast(state or NonlinearState({}, {}), self.like)
        # Turns the values that `enforce` is given into its term. A search has its own.
        self.receiver: Callable[[str, Tensor], Tensor] = self._from_a_batch
        self._links = {name: partial(self._enforce, name) for name in self.bindings}
        self._versions: dict[str, list[Any]] = {}
        self._warn_once = WarnOnce()
        # FSDP2 may keep a gradient outside `.grad`, while it accumulates over batches.
        self.terms = Terms(None if setup.layout.is_sharded else setup.layout.params)
        self.with_fun = [n for n, (c, _) in self.bindings.items() if c._function is not None]

    def __bool__(self) -> bool:
        return bool(self.bindings)

    def restarted(self, setup: Setup) -> Lagrangian:
        """Return one for a problem that has been read again, with the same multipliers."""
        new = Lagrangian(setup, self.state)
        self.terms.params = new.terms.params
        new.terms = self.terms
        new._warn_once = self._warn_once
        new.expire_penalties()
        new.drop_penalties()
        new.refresh()
        return new

    def link(self) -> None:
        """Let the constraints' `enforce` use these multipliers."""
        for name, (constraint, _) in self.bindings.items():
            constraint.__dict__["_term"] = self._links[name]

    def update(self, rows: Mapping[str, Rows]) -> None:
        self.state = self.state._replace(rows={**self.state.rows, **rows})

    def set_updates(self, **fields: Any) -> None:
        self.state = self.state._replace(updates=self.state.updates._replace(**fields))

    def expire_penalties(self) -> None:
        """Let the next step on a fixed loss choose them again. `dual` still uses the old ones."""
        self.set_updates(k=-1)

    def drop_penalties(self) -> None:
        self.update({name: rows.without_penalties() for name, rows in self.state.rows.items()})

    def start_from(self, name: str, lam: Tensor) -> None:
        rows = self.state.rows.get(name)
        if rows is None:
            self.state = self.state._replace(first={**self.state.first, name: lam})
        else:
            self.update({name: rows._replace(lam=rows.bounds.admissible(lam))})

    def set_loss(self, loss: float) -> None:
        self.state = self.state._replace(loss=loss)

    def refresh(self) -> None:
        """Read the bounds that may have changed."""
        changed = {}
        versions = {}
        for name, rows in self.state.rows.items():
            constraint = self.bindings[name].constraint
            versions[name] = data_versions(constraint._data())
            if versions[name] == self._versions.get(name):
                continue
            new = self.bounds(name, rows.shape)
            if not new.equal(rows.bounds):
                changed[name] = rows.without_penalties()._replace(
                    bounds=new, lam=new.admissible(rows.lam)
                )
        self._versions = versions
        if changed:
            self.update(changed)

    def bounds(self, name: str, shape: Sequence[int]) -> Bounds:
        constraint = self.bindings[name].constraint
        constraint._check()
        parts = *constraint._bounds(shape), constraint._penalties(shape)
        lb, ub, penalty = (devices.like(part, self.like).clone() for part in parts)
        return Bounds(lb, ub, none_if_all_hard(penalty))

    def rows(self, name: str, shape: Sequence[int]) -> Rows:
        """Return a constraint's rows, or new ones if these are its first values."""
        rows = self.state.rows.get(name)
        if rows is None:
            bounds = self.bounds(name, shape)
            lam = self.state.first.get(name, self.like.new_zeros(()))
            if lam.ndim and len(lam) != len(bounds.lb):
                raise ValueError(
                    f"dual0 has {len(lam)} entries for the {len(bounds.lb)} rows of {name!r}. Give "
                    "one multiplier for each."
                )
            return Rows(tuple(shape), bounds, bounds.admissible(lam.expand_as(bounds.lb)))
        if rows.shape != shape:
            raise ValueError(
                f"The values of {name!r} have shape {tuple(shape)}, but had {rows.shape} before. "
                "Each row has its own multiplier, so reduce over the batch, with .mean(0) for "
                "example."
            )
        return rows

    def observed(self, name: str, values: Array, norms: batches.LazyNorms) -> Rows:
        """Return a constraint's rows after one more step's values on mini-batches."""
        old = self.rows(name, values.shape)
        new = batches.observed(old, values.ravel(), norms)
        if samples.have_a_row_each(old.shape, old.averages, values):
            self._warn_once(_ROW_FOR_EACH_SAMPLE.format(name))
        if batch_penalties.is_at_limit(new.averages):
            self._warn_once(_CANNOT_BE_MET.format(name))
        return new

    def functions(self) -> Iterator[tuple[str, Tensor]]:
        """Call each constraint that has a function, unless all of its tensors are frozen."""
        for name in self.with_fun:
            constraint, params = self.bindings[name]
            if any(param.requires_grad for param in params):
                with torch.enable_grad():
                    values = constraint._call(params)
                yield name, values

    def meet_functions(self) -> None:
        """Learn the shape and the values of the functions that are new."""
        for name in self.with_fun:
            constraint, params = self.bindings[name]
            if name not in self.state.rows:
                with torch.inference_mode(False), torch.enable_grad():
                    values = constraint._call(params)
                    flat = devices.like(checked(name, values).detach().flatten(), self.like).clone()
                    self.update({name: self.rows(name, values.shape)._replace(values=flat)})

    def collect(self) -> dict[str, list[Array]]:
        """Return and forget the batches' values. A function may reach no tensor that can move."""
        return self.terms.collect(optional=self.with_fun)

    def duals(self) -> dict[str, Tensor]:
        rows = self.state.rows
        first = self.state.first
        return {
            name: (rows[name].dual if name in rows else first.get(name, self.like))
            .flatten()
            .clone()
            for name in self.bindings
        }

    def describe(self, stats: Stats, has_searched: bool) -> Stats:
        """Turn an engine's stats, which may be those of the augmented loss, into the user's."""
        rows = [(r.bounds, c) for r in self.state.rows.values() if (c := r.reported) is not None]
        worst = [float(bounds.violation(c).abs().max()) for bounds, c in rows if len(c)]
        loss = self.state.loss if has_searched else stats.loss
        others = stats.objective - stats.loss + sum(bounds.cost(c) for bounds, c in rows)
        is_known = len(rows) == len(self.bindings)  # A constraint may have had no values yet.
        feasibility = max([stats.feasibility, *worst]) if is_known else math.nan
        return replace(stats, loss=loss, objective=loss + others, feasibility=feasibility)

    def _enforce(self, name: str, values: Tensor) -> Tensor:
        return self.receiver(name, values)

    def _from_a_batch(self, name: str, values: Tensor) -> Tensor:
        """The pull comes from earlier batches, so that this waits for no other rank."""
        values = checked(name, values)
        rows = self.rows(name, values.shape)
        # A scalar is the usual case, and Python's numbers are far cheaper than tensors.
        is_scalar = not rows.shape and rows.averages is not None
        record = (
            np.array(values.item()) if is_scalar else devices.on_host(values).reshape(rows.shape)
        )
        if not math.isfinite(record if is_scalar else record.sum()):
            raise FloatingPointError(
                f"A value of {name!r} is NaN or infinite, so nothing has changed. If the batch "
                "lacks the samples for it, skip the constraint in that batch."
            )
        pull = devices.on_host(rows.dual) if rows.averages is None else rows.averages.pull
        factor = float(pull) if is_scalar else devices.from_host(pull, self.like).view(rows.shape)
        return self.terms.of_a_batch(name, values, factor, record)


def checked(name: str, values: Tensor) -> Tensor:
    """Check values from the user's code, and return them whole."""
    if not values.requires_grad:
        raise ValueError(
            f"The values of {name!r} have no gradient. Compute them from the parameters with "
            "torch operations, and without .detach(), .item() or a comparison such as p > 0.5. "
            "Join them with torch.stack, not torch.tensor."
        )
    if values.is_complex():
        raise ValueError(f"The values of {name!r} are complex. Use torch.view_as_real.")
    return shards.whole(values)


def _cast(item: Any, like: Tensor) -> Any:
    """Return a copy of nested records, whose tensors have this dtype and device."""
    if isinstance(item, Tensor):
        return devices.like(item, like).clone()
    if isinstance(item, Bounds):
        return Bounds(*(_cast(part, like) for part in (item.lb, item.ub, item.penalty)))
    if isinstance(item, dict):
        return {key: _cast(value, like) for key, value in item.items()}
    return type(item)(*(_cast(part, like) for part in item)) if hasattr(item, "_fields") else item
