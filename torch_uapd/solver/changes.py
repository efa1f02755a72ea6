"""Detects that the loss has changed: once, or with every mini-batch."""

from __future__ import annotations

import warnings
from enum import Enum, auto

from ..common.oracle import Oracle, finite_point
from ..projection.problem import Problem
from .line_search.secant import differs
from .state import State

# Two changes within this many steps mean mini-batches; as many steps without one mean the end.
_WINDOW = 10
_CHECK_EVERY = 32  # steps between checks, once the loss has been the same in two of them


class Change(Enum):
    NONE = auto()  # or another batch, on mini-batches
    NEW_LOSS = auto()
    BATCHES_BEGAN = auto()
    BATCHES_ENDED = auto()


def check_if_due(p: Problem, h: Oracle, s: State) -> Change:
    return check(p, h, s) if _is_due(s) else Change.NONE


def _is_due(s: State) -> bool:
    if s.k % _CHECK_EVERY == 0:
        return True
    if s.phase.is_stochastic:
        return s.checks.unchanged > 0
    is_unconfirmed = not s.checks.is_confirmed and s.k > s.checks.k_changed + 1
    return s.checks.unchanged < 2 or is_unconfirmed


def check(p: Problem, h: Oracle, s: State) -> Change:
    """Evaluate h at x again, and compare it with the value that the state holds."""
    old = s.iterate.value
    checks = s.checks
    on_batches = s.phase.is_stochastic
    detects = p.options.stochastic is None
    s.iterate.move_to(finite_point(h, s.x))
    if not differs(p, s, s.iterate.value, old):
        checks.note_same(s.k)
        ended = on_batches and detects and checks.unchanged >= _WINDOW
        return Change.BATCHES_ENDED if ended else Change.NONE
    again = s.k - checks.k_changed <= _WINDOW
    checks.note_change(s.k)
    if on_batches:
        return Change.NONE
    return Change.BATCHES_BEGAN if again and detects else Change.NEW_LOSS


def check_repeatable(p: Problem, h: Oracle, s: State) -> bool:
    """Return whether two calls within one step agree, and warn if they do not."""
    if not differs(p, s, h(s.x).value, s.iterate.value):
        return True
    warnings.warn(
        "The closure gives different losses at one point within one step, so UAPD cannot "
        "search for M and will be slow. If it draws a batch, do that outside the closure, or with "
        "torch's default generator, which UAPD replays.",
        stacklevel=2,
    )
    return False
