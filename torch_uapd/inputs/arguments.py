"""Checks the optimizer's arguments, and puts them in the form that the method takes."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from torch import Tensor

from ..common.options import Options
from ..constraints.conversion import as_tensor

_NOT_FOR_GROUPS = {"A", "b", "lb", "ub", "constraints", "constraint", "dual0", "maximize"}
_NOT_FOR_GROUPS |= {"method", "mu", "M0", "gamma0", "delta", "A_norm", "stochastic", "line_search"}


def number(name: str, value: Any, *, zero: bool = False) -> float | None:
    """Return an option as a float, or None, after checking that it is finite and positive."""
    if value is None or (type(value) is float and 0 < value < math.inf):
        return value
    is_single = hasattr(value, "shape") and math.prod(value.shape) == 1
    plain = as_tensor(name, value).item() if is_single else value
    result = float(plain) if isinstance(plain, numbers.Real) else math.nan
    if not (0 < result < math.inf or (zero and result == 0)):
        rule = "at least 0" if zero else "above 0"
        raise ValueError(f"{name} must be a finite number {rule}, but it is {value!r}.")
    return result


def options(
    *,
    method: str,
    stochastic: Any,
    lr: Any,
    M0: Any,
    mu: Any,
    gamma0: Any,
    delta: Any,
    A_norm: Any,
    line_search: Any,
) -> Options:
    if method not in ("adaptive", "paper"):
        raise ValueError(f"method must be 'adaptive' or 'paper', but it is {method!r}.")
    if stochastic not in (None, True, False):
        raise ValueError(f"stochastic must be True, False or None, but it is {stochastic!r}.")
    if stochastic and method == "paper":
        raise ValueError("The printed method has no rule for mini-batches. Drop method='paper'.")
    if line_search not in (True, False):
        raise ValueError(f"line_search must be True or False, but it is {line_search!r}.")
    if not line_search and method == "paper":
        raise ValueError("The printed method needs its line_search. Drop method='paper'.")
    if lr is not None and M0 is not None:
        raise ValueError("lr is another way to give M0 (lr = 1/M0). Pass only one of them.")
    lr = number("lr", lr, zero=True) or None
    return Options(
        adaptive=method == "adaptive",
        mu=number("mu", mu, zero=True) or 0.0,
        M0=number("M0", M0) if lr is None else 1 / lr,
        gamma0=number("gamma0", gamma0),
        delta=number("delta", delta),
        A_norm=number("A_norm", A_norm, zero=True),
        stochastic=None if stochastic is None else bool(stochastic),
        line_search=bool(line_search),
    )


class GroupOptions(NamedTuple):
    """The numeric options of a parameter group, under the group's own keys."""

    step_scale: float = 1.0
    weight_decay: float = 0.0
    decoupled_weight_decay: bool = False

    @property
    def l2(self) -> float:
        """The coefficient of ‖x‖²/2 in the objective."""
        return 0.0 if self.decoupled_weight_decay else self.weight_decay


def group_options(group: Mapping[str, Any]) -> GroupOptions:
    """Check a group as it is now: users may assign its options between steps."""
    _check_keys(group)
    scale = number("step_scale", group.get("step_scale"), zero=True)
    decay = number("weight_decay", group.get("weight_decay") or None)
    is_decoupled = group.get("decoupled_weight_decay", False)
    if is_decoupled not in (True, False):
        raise ValueError(
            f"decoupled_weight_decay must be True or False, but it is {is_decoupled!r}."
        )
    return GroupOptions(1.0 if scale is None else scale, decay or 0.0, bool(is_decoupled))


class Group(NamedTuple):
    """A parameter group, as it was when it was checked."""

    params: list[Tensor]
    prox: Any
    options: GroupOptions


def groups(param_groups: Iterable[Mapping[str, Any]]) -> list[Group]:
    return [Group(g["params"], g["prox"], group_options(g)) for g in param_groups]


def _check_keys(group: Mapping[str, Any]) -> None:
    """Refuse the options of a parameter group that would be ignored without a word."""
    if misplaced := sorted(group.keys() & _NOT_FOR_GROUPS):
        raise ValueError(
            f"A parameter group cannot set {misplaced}: its options are prox, step_scale, "
            "weight_decay and decoupled_weight_decay. Pass the others to UAPD itself; a "
            "LinearConstraint names its own tensors with params=. "
            "With skorch, assign net.optimizer__b and call net.initialize_optimizer()."
        )


def multipliers(dual0: Any, sizes: Mapping[str, int | None]) -> dict[str, Tensor]:
    """Return λ₀ by constraint, from a dict or from values for all the rows.

    A size is None if it is not known yet. A scalar for that constraint stays a scalar.
    """
    if not isinstance(dual0, Mapping):
        dual0 = _by_name(as_tensor("dual0", dual0), sizes)
    if unknown := dual0.keys() - sizes.keys():
        raise ValueError(f"dual0 names {unknown}, but the constraints are {list(sizes)}.")
    return {n: _one_for_each(f"dual0[{n!r}]", data, sizes[n]) for n, data in dual0.items()}


def _by_name(values: Tensor, sizes: Mapping[str, int | None]) -> dict[str, Tensor]:
    unsized = [name for name, size in sizes.items() if size is None]
    known = sum(size or 0 for size in sizes.values())
    if not values.ndim:
        return dict.fromkeys(sizes, _one_for_each("dual0", values, None))
    if unsized[1:]:
        raise ValueError(
            f"The numbers of rows of {unsized} are not known before their first values. Give "
            "dual0 as a dict by constraint name."
        )
    rest = max(values.numel() - known, 1) if unsized else 0
    counts = [rest if size is None else size for size in sizes.values()]
    return dict(
        zip(sizes, _one_for_each("dual0", values, known + rest).split(counts), strict=False)
    )


def _one_for_each(label: str, data: Any, rows: int | None) -> Tensor:
    values = as_tensor(label, data)
    if values.ndim and rows is not None and values.numel() != rows:
        raise ValueError(
            f"{label} has {values.numel()} entries for {rows} rows. Give one multiplier for each."
        )
    if not values.isfinite().all():
        raise ValueError(f"{label} has a NaN or infinite entry. Each must be finite.")
    if rows is None:
        return values.reshape(-1) if values.ndim else values
    return values.reshape(-1).expand(rows)
