"""A run: the method's state, kept in step with the parameters, constraints and prox terms."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..common import devices
from ..common.layout import shaped_like
from ..common.options import default_tolerance
from ..common.precision import without_autocast
from ..common.warning import WarnOnce
from ..constraints.reading import NotAffineError
from ..constraints.registry import refuse_swapped
from ..evaluation.closure import Closure, SkippedBatch
from ..evaluation.ranks import Membership, Ranks
from ..inputs import arguments
from ..inputs.arguments import Group
from ..inputs.setup import Setup
from ..nonlinear import plain_step
from ..nonlinear.lagrangian import Lagrangian
from ..nonlinear.objective import Objective
from ..nonlinear.proposal.steps import Proposer
from ..nonlinear.search_step import SearchStep
from ..nonlinear.state import NonlinearState, Rows
from ..projection.problem import Problem
from ..report import Stats
from ..solver import driver, restarts
from ..solver.state import State
from ..solver.state.counts import Counts
from ..training import description
from ..training.block_step import Multipliers, Write
from ..training.interrupts import deferred_interrupts
from ..training.state import States
from ..training.trainer import Progress, Trainer
from . import reporting

Answer = TypeVar("Answer")
# The check reads from the device, so it comes in odd steps, in which the trainer measures nothing.
_FIRST_CHECK = 24
_CHECK_EVERY = 100
_CHECK_CONFLICTS = 27  # the step, also an odd one, that warns if projections have not met the rows
_CONFLICT = (
    "The steps do not meet the linear constraints, which may conflict with each other or with a "
    "prox set. solve() without a closure names the rows that do. To let rows give way at a cost, "
    "pass penalty= to their LinearConstraint."
)


class Run:
    """All that an optimizer changes.

    An optimizer keeps one for life. A wrapper such as Lightning's forwards reads of attributes
    but keeps writes, so a new run assigned through it would never reach the optimizer.
    """

    engine: Trainer | State  # the trainer, unless the last step searched
    _stats: Stats | None
    _image: Tensor | None = None  # A x after the last step, if the parameters are sharded
    _objective: Objective | None = None  # of the last attempt
    proposer: Proposer | None = None  # within `solve`

    def __init__(self, setup: Setup, membership: Membership, has_warned: bool = False) -> None:
        self.membership = membership
        self.has_warned = has_warned
        self.k_abandoned: int | None = None  # the last step that `solve` had no time for
        self.warn_once = WarnOnce()
        self._states = States()
        self._v_in_states: Tensor | None = None
        self.lagrangian = Lagrangian(setup)
        self.begin(setup, torch.zeros_like(setup.assembly.system.lb))

    @property
    def state(self) -> State:
        """The state of steps that search. After other steps it is a fresh one at the parameters."""
        engine = self.engine
        if isinstance(engine, State):
            return engine
        done = engine.progress
        lam = engine.multipliers.mean.clone()
        # The trainer's M describes the noise, and not h's curvature.
        fresh = State.at(self.setup.layout.read(), lam, 0.0 if done.k else done.M)
        return replace(fresh, counts=Counts(k=done.k, calls=done.calls, restarts=done.restarts))

    @property
    def states(self) -> States:
        """Each parameter's state. After a step that searches, it shows that step's v."""
        s = self.engine
        if isinstance(s, State) and s.iterate.v is not self._v_in_states:
            self._states.clear()
            for param, span in self.setup.layout.spans.items():
                self._states[param]["v"] = shaped_like(s.iterate.v[span], param)
            self._v_in_states = s.iterate.v
        return self._states

    @property
    def progress(self) -> Progress:
        s = self.engine
        if isinstance(s, Trainer):
            return s.progress
        return Progress(s.k, s.counts.calls, s.counts.restarts, s.step_sizes.M)

    @property
    def problem(self) -> Problem:
        return self.state.view(self.setup.problem)

    @property
    def ranks(self) -> Ranks:
        return self.membership.ranks(self.setup.layout.device)

    @property
    def dual(self) -> Tensor:
        return reporting.dual(self.setup, self.engine)

    @property
    def duals(self) -> dict[str, Tensor]:
        return reporting.duals(self.setup, self.engine, self.lagrangian)

    @property
    def violations(self) -> dict[str, Tensor]:
        return reporting.violations(self.setup, self.lagrangian, self._image)

    @property
    def enforcement(self) -> str:
        return reporting.enforcement(self.setup, self.engine, self.progress.k)

    @property
    def stats(self) -> Stats:
        """Describe the last step. Nothing is computed for a run that nobody looks at."""
        if self._stats is None:
            self._stats = reporting.stats(self.setup, self.engine, self.lagrangian)
        return self._stats

    def begin(self, setup: Setup, lam: Tensor) -> None:
        progress = Progress(M=setup.options.M0 or 0.0)
        self.resume(setup, Trainer(setup, self._states, Multipliers(lam, lam), progress), None)

    def start_from(self, dual0: Any) -> None:
        """Take the user's first multipliers."""
        lagrangian = self.lagrangian
        assembly = self.setup.assembly
        unknown = lagrangian.bindings.keys() - lagrangian.state.rows.keys()
        sizes = {name: None if name in unknown else len(lam) for name, lam in self.duals.items()}
        parts = arguments.multipliers(dual0, sizes)
        lam = torch.zeros_like(assembly.system.lb)
        for name, part in parts.items():
            if name in assembly.complex_names:
                part = torch.view_as_real(part.to(torch.complex128).contiguous()).view(-1)
            if name in assembly.rows:
                lam[assembly.rows[name]] = devices.like(part.real, lam)
            else:
                lagrangian.start_from(name, devices.like(part.real, lam).clone())
        self.begin(self.setup, assembly.system.admissible(lam))

    def resume(self, setup: Setup, engine: Trainer | State, stats: Stats | None) -> None:
        if stats is None and setup.layout.is_sharded:
            # These gather tensors, and one rank alone may ask later.
            self._image = description.image(setup)
            stats = reporting.stats(setup, engine, self.lagrangian)
        if isinstance(engine, Trainer):
            self._states = engine.states
            self._v_in_states = None
        self.setup = setup
        self.engine = engine
        self._stats = stats

    def refresh(self, groups: Sequence[Group], calls_functions: bool | None = None) -> None:
        """Restart if the groups or the constraints have changed.

        By default the constraints' functions are compared with their rows only now and then.
        """
        if calls_functions is None:
            calls_functions = self.progress.k % _CHECK_EVERY == _FIRST_CHECK
        setup = self.setup.refreshed(groups, calls_functions)
        if setup is not self.setup:
            self.restart(setup)
        if self.lagrangian:
            self.lagrangian.refresh()

    def preview(self, groups: Sequence[Group]) -> Run:
        """Return a copy as the next step would find it, or as it is if no step could be taken."""
        twin = copy.copy(self)
        twin._states, twin.lagrangian = self.states.copy(), copy.copy(self.lagrangian)
        with contextlib.suppress(ValueError):  # as on a model that has been frozen for good
            twin.refresh(groups, calls_functions=False)
        return twin

    @torch.no_grad()
    def restart(self, new: Setup) -> None:
        """Go on with another problem, from the parameters and the multipliers that still fit."""
        old = self.setup
        engine = self.engine
        system = new.assembly.system
        refuse_swapped(new.bindings, old.held, new.held)
        if new.assembly is not old.assembly:
            lagrangian = self.lagrangian.restarted(new)
            lagrangian.meet_functions()  # This may raise, so it comes before any change.
            self.lagrangian = lagrangian
        new.evaluator.replay.inherit(old.evaluator.replay)
        if isinstance(engine, Trainer) and new.assembly is old.assembly:
            self.resume(new, engine, self._stats)  # Only the decay differs, which each step reads.
            return
        lam = torch.zeros_like(system.lb)
        for name, rows in old.assembly.rows.items():
            part = self.dual[rows]
            if len(part) == len(lam[new.assembly.rows[name]]):
                lam[new.assembly.rows[name]] = part
        lam = system.admissible(lam)
        if isinstance(engine, Trainer) or new.layout.is_sharded:
            done = self.progress
            done = replace(done, restarts=done.restarts + (done.k > 0))
            self.resume(new, Trainer(new, self._states, Multipliers(lam, lam), done), self._stats)
            return
        x = new.layout.read()
        s = engine.copy() if new.shares_scales_with(old) else engine.transplant(x)
        s.counts.add(restarts=engine.has_started)
        restarts.reset(s, x, lam)
        self.resume(new, s, self.stats)

    @contextlib.contextmanager
    def undone_if_not_affine(self) -> Iterator[None]:
        """Put back the parameters and the state, if a function turns out not to be affine."""
        if not self.setup.assembly.functions or self.setup.layout.is_sharded:  # It is refused.
            yield
            return
        before = (self.setup, self.engine, self.stats)
        x = self.setup.layout.read()
        lagrangian = self.lagrangian
        multipliers = self.lagrangian.state
        try:
            yield
        except NotAffineError:
            with torch.no_grad():
                before[0].layout.write(x)
            self.lagrangian = lagrangian
            lagrangian.state = multipliers
            self.resume(*before)
            raise

    @contextlib.contextmanager
    def with_libraries(self, tol: float | None) -> Iterator[None]:
        """Let the steps of `solve` be a library's, under non-linear constraints."""
        proposer = Proposer(tol or default_tolerance(self.setup.problem.eps))
        self.proposer = proposer if self.ranks.size == 1 else None
        try:
            yield
        finally:
            self.proposer = None
            proposer.close()

    def drop_momentum(self) -> None:
        """Steps that search have lost theirs in `restart`."""
        if isinstance(self.engine, Trainer):
            self.engine.drop_momentum()

    def attempt(
        self, work: Callable[[State], Answer], closure: Closure | None, is_aside: bool = False
    ) -> Answer:
        """Let `work` change a copy of the state, which replaces it only if all goes well.

        The calls of work that is aside leave no trace in the random state or the buffers.
        """
        layout = self.setup.layout
        h = self.setup.evaluator
        engine = self.engine
        old = self.state
        if isinstance(engine, Trainer):  # Its stats read the parameters, which trials will change.
            self._stats = self.stats
        before = old.shown if layout.holds(old.shown) else layout.read()
        lagrangian = self.lagrangian
        multipliers = self.lagrangian.state
        objective = self._objective = (
            Objective(lagrangian, layout, self.ranks) if lagrangian else None
        )

        def on_a_copy() -> tuple[State, Answer, NonlinearState | None]:
            s = old.copy()
            s.best.show(False)
            if objective and old.has_started:
                objective.note_values(old.x)
            if before is not old.shown or not s.has_started:
                restarts.after_edit(old.view(self.setup.problem), h, s, before.clone())
            answer = work(s)
            if objective:
                objective.store_values(h, s.x)
            s.counts.add(calls=h.calls)
            return s, answer, lagrangian.state if objective else None

        h.open(closure, self.ranks, before, objective)
        try:
            with objective or contextlib.nullcontext():
                s, answer, found = h.share(on_a_copy)
            if is_aside:
                h.forget()
            h.close(s.shown)
            # One statement, so that Ctrl-C cannot come between these.
            self.engine, self._stats, lagrangian.state = s, None, found or multipliers
        except BaseException as error:
            if self.engine is engine:
                lagrangian.state = multipliers
                h.abandon(before, redraw=not isinstance(error, SkippedBatch))
            raise
        if isinstance(engine, Trainer):
            self._states = States()  # This frees the trainer's memory.
        return answer

    def descend(self, groups: Sequence[Group], loss: float, calls: int) -> None:
        """Step from the gradients that the parameters hold."""
        setup = self.setup
        trainer = self.engine
        options_of = {p: group.options for group in groups for p in group.params}
        with torch.no_grad(), without_autocast(setup.layout.device):
            if isinstance(trainer, State):
                trainer = Trainer(setup, States(), Multipliers(self.dual, self.dual), self.progress)
            lagrangian = self.lagrangian
            if not lagrangian:
                self._write(trainer, trainer.propose(options_of, loss, calls), {})
                return
            with plain_step.with_functions(lagrangian, setup.layout, ranks := self.ranks):
                rows = plain_step.next_rows(lagrangian, setup.layout, ranks)
                self._write(trainer, trainer.propose(options_of, loss, calls), rows)

    def step(self, closure: Closure | None, tol: float | None, is_solving: bool) -> None:
        def work(s: State) -> None:
            if self._objective and self.proposer and is_solving:
                self.proposer.step(self.setup, self._objective, self.search_step(s, tol), s)
            elif self.lagrangian:
                self.search_step(s, tol).take(is_solving)
            else:
                driver.step(self.setup.problem, self.setup.evaluator, s)

        with torch.no_grad():
            self.attempt(work, closure)

    def search_step(self, s: State, tol: float | None) -> SearchStep:
        """Return what steers the non-linear rows, within an attempt."""
        assert self._objective is not None
        p = self.setup.problem
        h = self.setup.evaluator
        return SearchStep(self._objective, p, h, s, tol or default_tolerance(p.eps))

    def _write(self, trainer: Trainer, write: Write | None, rows: Mapping[str, Rows]) -> None:
        if write is not None:
            with deferred_interrupts():
                write()
                if rows:
                    self.lagrangian.update(rows)
                self.resume(self.setup, trainer, None)
            if self.progress.k == _CHECK_CONFLICTS and reporting.may_conflict(self.setup, trainer):
                self.warn_once(_CONFLICT)
