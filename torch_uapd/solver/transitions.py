"""Which phase takes the steps. Only this module knows the phases' classes, or assigns `s.phase`."""

from __future__ import annotations

from ..common.oracle import Oracle
from ..projection.problem import Problem
from .phases.accelerated import Accelerated
from .phases.bundle.phase import Bundle
from .phases.paper import Paper
from .phases.quasi_newton.phase import QuasiNewton
from .phases.stochastic import Stochastic
from .state import Phase, State, Unstarted


def open_cycle(p: Problem, s: State, kkt: float, was_smooth: bool) -> None:
    """Choose the phase after a restart, where the KKT residual is `kkt`. The first fit wins."""
    if same := s.phase.restarted(s):  # mini-batches
        s.phase = same
    elif _suits_bundle(p, s):  # a convex loss with kinks
        s.phase = Bundle.begin(p, s)
    elif s.k >= s.schedule.k_quasi_newton and QuasiNewton.is_possible(p, s):  # a smooth loss
        s.phase = QuasiNewton.begin(s, kkt)
    else:  # any loss
        s.phase = Accelerated.begin(s, kkt, was_smooth)


def should_switch_to_bundle(p: Problem, s: State) -> bool:
    return s.phase.yields_to_bundle() and _suits_bundle(p, s)


def to_paper(p: Problem, h: Oracle, s: State) -> None:
    """Begin the printed algorithm, which never restarts."""
    s.phase = Paper.begin(p, h, s)


def to_mini_batches(s: State, is_repeatable: bool) -> None:
    s.phase = Stochastic(s.x, is_repeatable)


def to_unstarted(s: State) -> None:
    s.phase = Unstarted()


def back_to(s: State, phase: Phase) -> None:
    """Undo a restart's choice, after an edit of the parameters that should not interrupt it."""
    s.phase = phase


def _suits_bundle(p: Problem, s: State) -> bool:
    is_known = s.metric.k_probed is not None and s.checks.is_confirmed
    return s.metric.has_kinks and is_known and Bundle.is_possible(p, s)
