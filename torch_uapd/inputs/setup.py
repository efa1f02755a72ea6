"""The problem, as it is read from the parameter groups and the constraints."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..common.layout import Layout, as_real
from ..common.options import Options
from ..common.precision import full_precision
from ..constraints.assembly import assemble
from ..constraints.holder import data_versions
from ..constraints.registry import Binding, linear, refuse_frozen
from ..constraints.system import System
from ..evaluation.closure import Evaluator
from ..evaluation.decay import Decay
from ..projection.geometry import Term
from ..projection.problem import Problem
from ..prox.base import Prox
from ..prox.entrywise import is_uniform
from . import data
from .arguments import Group


class Setup:
    """The problem as it was when it was last read. Building one checks it and changes nothing."""

    @torch.inference_mode(False)
    @torch.no_grad()
    def __init__(
        self, groups: Sequence[Group], bindings: Mapping[str, Binding], options: Options
    ) -> None:
        self.bindings = bindings
        self.linear = linear(bindings)
        self.options = options
        if len(self.linear) < len(bindings) and not options.adaptive:
            raise ValueError(
                "The printed method takes only linear constraints. Drop method='paper' to use a "
                "NonlinearConstraint."
            )
        self.layout = Layout(_movable(groups))
        self.held = {param for group in groups for param in group.params}
        # with the prox of each, also of those that a step_scale of 0 holds still
        self.trainable = {p: g.prox for g in groups for p in g.params if p.requires_grad}
        with full_precision(self.layout.device):
            self.assembly = assemble(self.linear, self.layout)
            # Taken now: the system may share memory with data that the user changes later.
            self.fingerprint = _fingerprint(self.assembly.system)
        self.terms = _terms(groups, self.layout)
        self._read_terms()
        placed = (Term(t, self.layout.spans[p], as_real(p).shape) for p, t in self.terms.items())
        terms = _joined(placed, self.assembly.system.spans)
        self.problem = Problem(terms, self.assembly.system, options, self.layout.eps)
        constrained = dict.fromkeys(p for binding in self.linear.values() for p in binding.params)
        self._constants = [p for p in constrained if p not in self.layout.spans]
        self._take_options(groups)
        self._structure = _structure(groups)
        self._data = self._data_versions()

    def refreshed(self, groups: Sequence[Group], calls_functions: bool) -> Setup:
        """Return a new setup if the groups or the constraints have changed, else this one.

        A function that disagrees with its rows is read again: either its constants have changed,
        or that raises because it is not affine.
        """
        is_same = _structure(groups) == self._structure
        if not is_same or (calls_functions and not self.assembly.matches_functions()):
            return Setup(groups, self.bindings, self.options)
        versions = self._data_versions()
        if versions != self._data:
            other = Setup(groups, self.bindings, self.options)
            old = self.fingerprint
            new = other.fingerprint
            if len(old) != len(new) or not all(map(torch.equal, old, new)):
                return other
            self._data = versions  # The same rows again, as after the model's load_state_dict.
        if [group.options.l2 for group in groups] == self._l2_of_groups:
            return self
        other = copy.copy(self)  # It keeps the constraints, with their factorisations.
        other._take_options(groups)
        return other

    def has_changed_terms(self) -> bool:
        """Whether an argument of a prox term has been assigned or written to since it was read."""
        return data.versions(data.of_terms(self.terms.values())) != self._term_versions

    def check_searchable(self, groups: Sequence[Group]) -> None:
        """Raise if the problem suits only steps without a line search."""
        if self.layout.is_sharded:
            raise TypeError(
                "A line search does not support DTensor parameters (FSDP2, tensor parallelism): it "
                "needs whole tensors. Call step() without a closure, pass line_search=False, or "
                "use DistributedDataParallel."
            )
        for scale, decay, is_decoupled in (group.options for group in groups):
            if scale and decay and is_decoupled:
                raise ValueError(
                    "Decoupled weight decay is no term of an objective, so a line search cannot "
                    "take it. Call step() without a closure, pass line_search=False, or set "
                    "decoupled_weight_decay=False with a far smaller weight_decay."
                )
        refuse_frozen(self.bindings, self.layout.spans.__contains__)

    def _read_terms(self) -> None:
        arguments = list(data.of_terms(self.terms.values()))
        data.refuse_views([*arguments, *data.of_constraints(self.bindings)], self.layout.params)
        self._term_versions = data.versions(arguments)

    def _data_versions(self) -> list[Any]:
        """Return something that compares unequal once a constraint's rows may have changed."""
        tensors = [t for constraint, _ in self.linear.values() for t in constraint._data()]
        return data_versions([*tensors, *self._constants])

    def _take_options(self, groups: Sequence[Group]) -> None:
        spans = self.layout.spans
        self._l2_of_groups = [g.options.l2 for g in groups]
        pairs = zip(groups, self._l2_of_groups, strict=True)
        self.l2 = {p: c for group, c in pairs for p in group.params if p in spans}
        self.decay = Decay({(spans[p].start, spans[p].stop): c for p, c in self.l2.items()})
        self.evaluator = Evaluator(self.layout, self.decay, self.assembly.system.rows)

    def shares_scales_with(self, other: Setup) -> bool:
        """Whether the metric and the kind of v step that suit one suit the other."""
        return self._kinds() == other._kinds()

    def _kinds(self) -> list[Any]:
        layout = self.layout
        terms = self.problem.geometry.terms
        kinds = [(t.span, t.prox._is_entrywise, t.prox._is_bregman) for t in terms]
        vector = list(map(id, layout.params)), layout.shapes, layout.dtype, layout.device
        return [vector, kinds, self.problem.plan.steps_before_exact]


def nothing_can_move(groups: Sequence[Group]) -> bool:
    """Whether every parameter is frozen, or has a `step_scale` of 0."""
    scaled = (group for group in groups if group.options.step_scale)
    return not any(p.requires_grad for group in scaled for p in group.params)


def _free_groups(groups: Sequence[Group]) -> list[bool]:
    """Say which groups belong to x. If all are held, no step is taken, and all stay in it."""
    free = [group.options.step_scale > 0 for group in groups]
    return free if all(free) or not nothing_can_move(groups) else [True] * len(groups)


def _movable(groups: Sequence[Group]) -> Iterator[Tensor]:
    for group in itertools.compress(groups, _free_groups(groups)):
        yield from (p for p in group.params if p.requires_grad)


def _structure(groups: Sequence[Group]) -> list[Any]:
    """Return something that compares unequal once a group has changed."""
    return [
        (
            group.prox,
            is_free,
            [(id(p), p.requires_grad, p.shape, p.dtype, p.device) for p in group.params],
        )
        for group, is_free in zip(groups, _free_groups(groups), strict=True)
    ]


def _fingerprint(system: System) -> tuple[Tensor, ...]:
    x = torch.arange(system.A.shape[1], device=system.lb.device).to(system.lb).cos_()
    soft = () if system.penalty is None else (system.penalty,)
    return system.A.apply(x), system.lb, system.ub, *soft


def _terms(groups: Sequence[Group], layout: Layout) -> dict[Tensor, Prox]:
    terms = {}
    for group in groups:
        prox = group.prox
        if prox is None:
            continue
        if not isinstance(prox, Prox):
            raise TypeError(
                f"prox must be a Prox, such as prox.L1(0.1), but it is {prox!r}. Add terms with +."
            )
        for param in dict.fromkeys(group.params):
            if param in layout.spans and param.numel():
                prox._check(as_real(param))
                terms[param] = prox
    return terms


def _joined(terms: Iterable[Term], constrained: Sequence[slice]) -> list[Term]:
    """Let a term that treats all entries alike cover neighbouring tensors in one go."""
    joined: list[Term] = []
    starts = {span.start for span in constrained if span.start < span.stop}
    for term in terms:
        last = joined[-1] if joined else term
        is_next = last.prox is term.prox and last.span.stop == term.span.start
        is_alike = (last.span.start in starts) == (term.span.start in starts)
        if is_next and is_alike and is_uniform(term.prox):
            span = slice(last.span.start, term.span.stop)
            joined[-1] = Term(term.prox, span, torch.Size([span.stop - span.start]))
        else:
            joined.append(term)
    return joined
