"""A run: the method's state, kept in step with the parameters, constraints and prox terms."""

from __future__ import annotations

import contextlib
import copy
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from .devices import is_autocast_enabled
from .evaluation.closure import Closure, SkippedBatch
from .evaluation.ranks import Membership, Ranks
from .method import driver
from .method.phases.one_gradient import OneGradient
from .method.state import State
from .method.subproblem.problem import Problem
from .method.termination import stationarity
from .problem_setup import Group, Setup
from .report import Stats

Answer = TypeVar("Answer")


class Run:
    """All that an optimizer changes.

    An optimizer keeps one for life. A wrapper such as Lightning's forwards reads of attributes
    but keeps writes, so a new run assigned through it would never reach the optimizer.
    """

    _stats: Stats | None

    def __init__(self, setup: Setup, membership: Membership, has_warned: bool = False) -> None:
        self.membership, self.has_warned = membership, has_warned
        self.k_abandoned: int | None = None  # the last step that `solve` had no time for
        self.resume(setup, setup.first_state(), None)

    @property
    def problem(self) -> Problem:
        return self.state.view(self.setup.problem)

    @property
    def ranks(self) -> Ranks:
        return self.membership.ranks(self.setup.layout.device)

    @property
    def dual(self) -> Tensor:
        return dual(self.setup, self.state)

    @property
    def enforcement(self) -> str:
        """Say whether the rows hold after every step, or why not."""
        p, s = self.setup.problem, self.state
        if p.obstacle:
            return f"in the limit, because {p.obstacle}"
        if s.k < p.steps_before_exact:
            first = math.ceil(p.steps_before_exact) + 1
            return f"in the limit, and exactly from step {first}, because factoring them is costly"
        if s.has_started and not s.schedule.exact and s.k <= s.schedule.k_exact:
            return "in the limit for now, because no point was found that meets them and has a loss"
        return "exactly, after every step"

    @property
    def stats(self) -> Stats:
        """Describe the last step. Nothing is computed for a run that nobody looks at."""
        if self._stats is None:
            self._stats = describe(self.setup, self.state)
        return self._stats

    def resume(self, setup: Setup, state: State, stats: Stats | None) -> None:
        self.setup, self.state, self._stats = setup, state, stats

    def refresh(self, groups: Sequence[Group]) -> None:
        """Restart if the groups or the constraints' data have changed."""
        if (setup := self.setup.refreshed(groups)) is not self.setup:
            self.restart(setup)

    def preview(self, groups: Sequence[Group]) -> Run:
        """Return a copy as the next step would find it, or as it is if no step could be taken."""
        twin = copy.copy(self)
        with contextlib.suppress(ValueError):  # as on a model that has been frozen for good
            twin.refresh(groups)
        return twin

    @torch.no_grad()
    def restart(self, new: Setup) -> None:
        """Go on with another problem, from the parameters and the multipliers that still fit."""
        old, fresh = self.setup, new.first_state()
        new.evaluator.replay.inherit(old.evaluator.replay)
        lam = fresh.iterate.lam
        for name, rows in old.assembly.rows.items():
            if len(part := self.dual[rows]) == len(lam[new.assembly.rows[name]]):
                lam[new.assembly.rows[name]] = part
        s = self.state.copy() if new.shares_scales_with(old) else self.state.transplant(fresh.x)
        s.counts.add(restarts=self.state.has_started)
        driver.change_problem(s, fresh.x, new.assembly.system.admissible(lam))
        self.resume(new, s, self.stats)

    def attempt(
        self, work: Callable[[State], Answer], closure: Closure | None, is_aside: bool = False
    ) -> Answer:
        """Let `work` change a copy of the state, which replaces it only if all goes well.

        The calls of work that is aside leave no trace in the random state or the buffers.
        """
        layout, h, old = self.setup.layout, self.setup.evaluator, self.state
        before = old.shown if layout.holds(old.shown) else layout.read()

        def on_a_copy() -> tuple[State, Answer]:
            s = old.copy()
            s.best.show(False)
            driver.resume_search(s)
            if before is not old.shown or not s.has_started:
                driver.follow(self.problem, h, s, before.clone())
            answer = work(s)
            s.counts.add(calls=h.calls)
            return s, answer

        h.open(closure, self.ranks, before)
        try:
            s, answer = h.share(on_a_copy)
            if is_aside:
                h.forget()
            h.close(s.shown)
            self.state, self._stats = s, None
        except BaseException as error:
            if self.state is old:
                h.abandon(before, redraw=not isinstance(error, SkippedBatch))
            raise
        return answer

    def descend(self, loss: float, calls: int) -> None:
        """Step from the gradients that the parameters hold."""
        layout, s = self.setup.layout, self.state.copy()
        with torch.no_grad(), _without_autocast(layout.device):
            y = layout.peek()
            gradient = self.setup.decay.added_to(layout.peek_gradient(), y)
            edit = layout.edit(y, s.x)
            size = y.new_zeros(()) if edit is None else edit.dot(edit)
            driver.descend(self.setup.problem, s, y, size, gradient, loss)
            s.counts.add(calls=calls)
            try:
                layout.write(s.x)
                self.state, self._stats = s, None
            except BaseException:
                if self.state is not s:
                    layout.write(
                        self.state.x if edit is None else layout.rounded(self.state.x) + edit
                    )
                raise

    def step(self, closure: Closure | None) -> None:
        with torch.no_grad():
            self.attempt(partial(driver.step, self.setup.problem, self.setup.evaluator), closure)


def _without_autocast(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    if is_autocast_enabled(device):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


def dual(setup: Setup, s: State) -> Tensor:
    return s.iterate.lam_mean if setup.options.adaptive else s.iterate.lam


def describe(setup: Setup, s: State) -> Stats:
    with torch.no_grad(), _without_autocast(setup.layout.device):
        return _describe(s.view(setup.problem), s, setup.decay.value(s.x))


def _describe(p: Problem, s: State, decay: float) -> Stats:
    pace, counts, is_searched = s.pace, s.counts, not isinstance(s.phase, OneGradient)
    violation = p.system.violation(p.system.apply(s.x))
    feasibility = float(violation.abs().max()) if p.system.rows else 0.0
    if s.k == 0:
        return Stats(M=pace.M or math.nan, feasibility=feasibility)
    value = s.iterate.value  # A line search sees the decay as a part of h.
    loss, smooth = (value - decay, value) if is_searched else (value, value + decay)
    return Stats(
        step=s.k,
        loss=loss,
        objective=smooth + p.penalty(s.x),
        M=pace.M,
        beta=pace.beta / pace.beta_start,
        gamma=pace.gamma,
        alpha=pace.alpha,
        delta=pace.delta,
        trials=counts.trials,
        closure_calls=counts.calls,
        restarts=counts.restarts,
        feasibility=feasibility,
        stationarity=min(1.0, stationarity.estimate(p, s)) if is_searched else math.nan,
    )
