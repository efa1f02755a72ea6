"""The problem, as it is read from the parameter groups and the constraints."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch

from .arguments import check_group, number
from .constraints.registry import Binding, assemble
from .evaluation.closure import Evaluator
from .evaluation.decay import Decay
from .layout import Layout, as_real
from .method.options import Options
from .method.state import State
from .method.subproblem.geometry import Term
from .method.subproblem.problem import Problem
from .prox.base import Prox
from .prox.entrywise import is_uniform

Group = Mapping[str, Any]


class Setup:
    """The problem as it was when it was last read. Building one checks it and changes nothing."""

    @torch.inference_mode(False)
    @torch.no_grad()
    def __init__(
        self, groups: Sequence[Group], bindings: Mapping[str, Binding], options: Options
    ) -> None:
        self.bindings, self.options = bindings, options
        self.layout = Layout(p for group in groups for p in group["params"])
        self.assembly = assemble(bindings, self.layout)
        terms = _joined(_terms(groups, self.layout), self.assembly.system.spans)
        self.problem = Problem(terms, self.assembly.system, options, self.layout.eps)
        self.decay = _decay(groups, self.layout)
        self.evaluator = Evaluator(self.layout, self.decay, self.assembly.system.rows)
        self._structure, self._data = _structure(groups), _data_versions(bindings)
        # Taken now: the system may share memory with data that the user changes later.
        system = self.assembly.system
        x = torch.arange(system.A.shape[1], device=self.layout.device).to(system.lb).cos()
        soft = () if system.penalty is None else (system.penalty,)
        self.fingerprint = system.A.apply(x), system.lb, system.ub, *soft

    def first_state(self) -> State:
        lam = torch.zeros_like(self.assembly.system.lb)
        return State.at(self.layout.read(), lam, self.options.M0 or 0.0)

    def refreshed(self, groups: Sequence[Group]) -> Setup:
        """Return a new setup if the groups or the constraints' data have changed, else this one."""
        for group in groups:
            check_group(group)
        if _structure(groups) != self._structure:
            return Setup(groups, self.bindings, self.options)
        if (data := _data_versions(self.bindings)) != self._data:
            other = Setup(groups, self.bindings, self.options)
            old, new = self.fingerprint, other.fingerprint
            if len(old) != len(new) or not all(map(torch.equal, old, new)):
                return other
            self._data = data  # The same rows again, as after the model's load_state_dict.
        return self

    def shares_scales_with(self, other: Setup) -> bool:
        """Whether the metric and the kind of v step that suit one suit the other."""
        return self._kinds() == other._kinds()

    def _kinds(self) -> list[Any]:
        layout, terms = self.layout, self.problem.geometry.terms
        kinds = [(t.span, t.prox._is_entrywise, t.prox._is_bregman) for t in terms]
        vector = list(map(id, layout.params)), layout.shapes, layout.dtype, layout.device
        return [vector, kinds, self.problem.steps_before_exact]


def _structure(groups: Sequence[Group]) -> list[Any]:
    """Return something that compares unequal once a group has changed."""
    return [
        (
            group["prox"],
            group.get("weight_decay"),
            [(id(p), p.requires_grad, p.shape, p.dtype, p.device) for p in group["params"]],
        )
        for group in groups
    ]


def _data_versions(bindings: Mapping[str, Binding]) -> list[Any]:
    """Return something that compares unequal once a constraint's data may have changed."""
    return [
        # Holding the tensor keeps its id from being reused.
        (id(data), data.is_inference() or data._version, data)
        for constraint, _ in bindings.values()
        for data in constraint._data()
    ]


def _decay(groups: Sequence[Group], layout: Layout) -> Decay:
    coefficients: dict[tuple[int, int], float] = {}
    for group in groups:
        c = number("weight_decay", group.get("weight_decay"), zero=True) or 0.0
        spans = (layout.spans[p] for p in group["params"] if p.requires_grad)
        coefficients |= {(span.start, span.stop): c for span in spans}
    return Decay(coefficients)


def _terms(groups: Sequence[Group], layout: Layout) -> Iterator[Term]:
    for group in groups:
        if (prox := group["prox"]) is None:
            continue
        if not isinstance(prox, Prox):
            raise TypeError(
                f"prox must be a Prox, such as prox.L1(0.1), but it is {prox!r}. Add terms with +."
            )
        for param in dict.fromkeys(group["params"]):
            if param.requires_grad and param.numel():
                prox._check(as_real(param))
                yield Term(prox, layout.spans[param], as_real(param).shape)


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
