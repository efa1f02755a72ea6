"""The named constraints of an optimizer, and the tensors that each refers to."""

from __future__ import annotations

import itertools
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor, nn

from .constraint import Constraint
from .linear import LinearConstraint


class Binding(NamedTuple):
    """A constraint and the tensors that its columns refer to."""

    constraint: Constraint
    params: tuple[Tensor, ...]


class OutputConstraints(nn.ModuleDict):
    """Holds constraints on a layer's outputs, which an optimizer must not take for its own."""


def linear(bindings: Mapping[str, Binding]) -> dict[str, Binding]:
    return {n: b for n, b in bindings.items() if isinstance(b.constraint, LinearConstraint)}


def named(constraints: Any) -> Iterator[tuple[str | None, Any]]:
    """Yield (name, constraint) from each form that `constraints=` accepts."""
    if isinstance(constraints, Constraint) or _is_scipys_dict(constraints):
        yield None, constraints
    elif isinstance(constraints, nn.Module):
        skipped: set[nn.Module] = {
            m for m in constraints.modules() if isinstance(m, OutputConstraints)
        }
        found = [(n, m) for n, m in constraints.named_modules(skipped) if isinstance(m, Constraint)]
        if not found:
            raise ValueError(
                f"The {type(constraints).__name__} passed as constraints has no LinearConstraint "
                "or NonlinearConstraint among its submodules. Assign one as an attribute, or pass "
                "it directly."
            )
        yield from found
    elif isinstance(constraints, Mapping):
        yield from constraints.items()
    elif isinstance(constraints, Iterable):
        yield from ((None, constraint) for constraint in constraints)
    elif constraints is not None:
        yield None, constraints


def by_name(
    new: Iterable[tuple[str | None, Any]], taken: Iterable[str] = ()
) -> dict[str, Constraint]:
    """Return the constraints of these (name, constraint) pairs, and name those that have none."""
    constraints: dict[str, Constraint] = {}
    used = set(taken)
    for name, given in new:
        constraint = _accepted(given)
        if name is None:
            candidates = (f"constraint{index}" for index in itertools.count(len(used)))
            name = next(candidate for candidate in candidates if candidate not in used)
        if name in used:
            raise ValueError(
                f"A constraint named {name!r} is registered already. Use another name."
            )
        constraints[name] = constraint
        used.add(name)
    return constraints


def bind(
    bindings: Mapping[str, Binding], new: Iterable[tuple[str | None, Any]], held: Sequence[Tensor]
) -> dict[str, Binding]:
    """Return the bindings with these (name, constraint) pairs, for an optimizer's tensors."""
    bindings = dict(bindings)
    known = dict.fromkeys(held)
    trainable = tuple(p for p in known if p.requires_grad)
    for name, constraint in by_name(new, bindings).items():
        params = constraint._params or trainable
        for index, param in enumerate(params):
            if param not in known:
                raise ValueError(
                    f"Constraint {name!r} refers to a tensor that the optimizer does not hold "
                    f"(params[{index}], shape {tuple(param.shape)}). Give that parameter to UAPD "
                    "too, and name the parameter itself, not a slice or a copy of it."
                )
        bindings[name] = Binding(constraint, params)
    return bindings


def _accepted(constraint: Any) -> Constraint:
    if _is_scipys(constraint, "LinearConstraint"):
        return LinearConstraint(constraint.A, lb=constraint.lb, ub=constraint.ub)
    if _is_scipys(constraint, "NonlinearConstraint"):
        raise TypeError(
            "SciPy's NonlinearConstraint works on NumPy arrays, which have no gradient. Write fun "
            "with torch operations, and use torch_uapd.NonlinearConstraint(fun, lb=..., ub=...)."
        )
    if _is_scipys_dict(constraint):
        raise TypeError(
            "UAPD does not take SciPy's constraint dicts, whose functions have no gradient in "
            "PyTorch. Write fun with torch operations. Then type 'eq' is LinearConstraint(fun, 0), "
            "and 'ineq' is LinearConstraint(fun, lb=0). Use NonlinearConstraint if fun is not "
            "affine."
        )
    if not isinstance(constraint, Constraint):
        raise TypeError(
            f"A constraint must be a LinearConstraint, not {type(constraint).__name__}. Write "
            "torch_uapd.LinearConstraint(A, b) or LinearConstraint(A, lb=..., ub=...), or else "
            "use NonlinearConstraint."
        )
    return constraint


def _is_scipys_dict(constraint: Any) -> bool:
    return isinstance(constraint, Mapping) and isinstance(constraint.get("type"), str)


def _is_scipys(constraint: Any, kind: str) -> bool:
    # SciPy is slow to import, and is loaded already if this is its class.
    optimize = sys.modules.get("scipy.optimize")
    return optimize is not None and isinstance(constraint, getattr(optimize, kind))


def refuse_swapped(bindings: Mapping[str, Binding], old: set[Tensor], new: set[Tensor]) -> None:
    """Raise if other tensors have replaced one that a constraint reads, in the optimizer's groups.

    A tensor that only leaves them becomes a constant.
    """
    gone = old - new if new - old else set()
    for name, (constraint, params) in bindings.items():
        reads_them = isinstance(constraint, LinearConstraint) or constraint._function is not None
        if reads_them and not gone.isdisjoint(params):
            raise ValueError(
                f"The optimizer no longer holds a tensor of constraint {name!r}, as after "
                "Accelerate's prepare() with FSDP2. Shard the model first, and then build the "
                "constraints and the optimizer from its new parameters."
            )


def refuse_frozen(bindings: Mapping[str, Binding], can_move: Callable[[Tensor], bool]) -> None:
    for name, binding in bindings.items():
        if not any(map(can_move, binding.params)):
            raise ValueError(
                f"Every tensor of constraint {name!r} is frozen, so it cannot be enforced. Let one "
                "require a gradient and have a step_scale above 0, or build the optimizer without "
                "this constraint."
            )
