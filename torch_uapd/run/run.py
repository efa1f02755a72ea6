"""A run: all that an optimizer changes, kept in step with its parameters and constraints.

A run holds the problem (`Setup`), the multipliers of the non-linear constraints (`Lagrangian`), and
one of two engines. A `Trainer` takes steps from the parameters' gradients, with no line search. A
`State` is that of the solver, whose steps call a closure.

    Method              Called for                       The engine afterwards
    begin, start_from   a new optimizer                  a new Trainer
    descend             a step with no line search       a Trainer
    step, attempt       a step that searches, `solve`    a State
    refresh, restart    changed groups or constraints    the same kind, or a Trainer if sharded
    resume              loading a checkpoint             the one that it is given

A change of engine keeps the parameters, the multipliers and the counts, and frees the rest.

A step that fails or is interrupted changes nothing. `descend` computes first, and then writes with
Ctrl-C held back. `attempt` works on a copy of the State, which one statement puts in its place.
"""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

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
from . import multipliers, reporting

Answer = TypeVar("Answer")

# A linear constraint that is given as a function was read into a matrix. The function may depend on
# data that changes, so the two are compared once in this many steps.
_FUNCTION_CHECK_INTERVAL = 100
# The first comparison comes after this many steps. It reads from the device, so it falls in an
# odd-numbered step, in which the trainer makes no reads of its own.
_STEPS_BEFORE_FUNCTION_CHECK = 24
# After this step, also an odd one, a warning says if the trainer's projections miss the rows.
_CONFLICT_CHECK_STEP = 27
_CONFLICT = (
    "The steps do not meet the linear constraints, which may conflict with each other or with a "
    "prox set. solve() without a closure names the rows that do. To let rows give way at a cost, "
    "pass penalty= to their LinearConstraint."
)


class Run:
    """An optimizer keeps one for life.

    A wrapper such as Lightning's forwards reads of attributes but keeps writes, so a new run
    assigned through it would never reach the optimizer.
    """

    engine: Trainer | State  # the trainer, unless the last step searched
    _stats: Stats | None  # of the last step, or None until they are asked for
    _image: Tensor | None = None  # A x after the last step, if the parameters are sharded
    _objective: Objective | None = None  # the non-linear constraints' term in the last attempt
    proposer: Proposer | None = None  # takes a library's steps, within `solve`

    def __init__(self, setup: Setup, membership: Membership, has_warned: bool = False) -> None:
        self.membership = membership  # of a process group
        self.has_warned = has_warned
        self.k_abandoned: int | None = None  # the last step that `solve` had no time for
        self.warn_once = WarnOnce()
        self._states = States()
        self._v_in_states: Tensor | None = None  # the solver's momentum point v, as last shown
        self.lagrangian = Lagrangian(setup)
        self.begin(setup, torch.zeros_like(setup.assembly.system.lb))

    @property
    def state(self) -> State:
        """The solver's state. While the trainer is the engine, a fresh one at the parameters."""
        engine = self.engine
        if isinstance(engine, State):
            return engine
        done = engine.progress
        lam = engine.multipliers.mean.clone()
        # M is an inverse step size. The trainer's reflects noise, so 0 asks for a new estimate.
        fresh = State.at(self.setup.layout.read(), lam, 0.0 if done.k else done.M)
        return replace(fresh, counts=Counts(k=done.k, calls=done.calls, restarts=done.restarts))

    @property
    def states(self) -> States:
        """Each parameter's state. After a step that searches, it shows that step's v."""
        engine = self.engine
        if isinstance(engine, State) and engine.iterate.v is not self._v_in_states:
            self._states.clear()
            for param, span in self.setup.layout.spans.items():
                self._states[param]["v"] = shaped_like(engine.iterate.v[span], param)
            self._v_in_states = engine.iterate.v
        return self._states

    @property
    def progress(self) -> Progress:
        engine = self.engine
        if isinstance(engine, Trainer):
            return engine.progress
        counts = engine.counts
        return Progress(counts.k, counts.calls, counts.restarts, engine.step_sizes.M)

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
        """Start at step 0, with these multipliers of the linear rows."""
        progress = Progress(M=setup.options.M0 or 0.0)
        self.resume(setup, Trainer(setup, self._states, Multipliers(lam, lam), progress), None)

    def start_from(self, dual0: Any) -> None:
        """Start at step 0, with the user's multipliers."""
        lagrangian = self.lagrangian
        # A non-linear constraint's number of rows is unknown until it has been evaluated.
        unknown = lagrangian.bindings.keys() - lagrangian.state.rows.keys()
        sizes = {name: None if name in unknown else len(lam) for name, lam in self.duals.items()}
        given = arguments.multipliers(dual0, sizes)
        linear, nonlinear = multipliers.from_user(self.setup.assembly, given)
        for name, lam in nonlinear.items():
            lagrangian.start_from(name, lam)
        self.begin(self.setup, linear)

    def resume(self, setup: Setup, engine: Trainer | State, stats: Stats | None) -> None:
        """Go on with this problem and engine. Without `stats`, they are computed when needed."""
        if stats is None and setup.layout.is_sharded:
            # These gather tensors from all ranks, and one rank alone may ask later.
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

        `calls_functions` says whether to compare the linear constraints' functions with their
        matrices. By default that is done only now and then.
        """
        if calls_functions is None:
            k = self.progress.k
            calls_functions = k % _FUNCTION_CHECK_INTERVAL == _STEPS_BEFORE_FUNCTION_CHECK
        setup = self.setup.refreshed(groups, calls_functions)
        if setup is not self.setup:
            self.restart(setup)
        if self.lagrangian:
            self.lagrangian.refresh()

    def preview(self, groups: Sequence[Group]) -> Run:
        """Return a copy as the next step would find it, or as it is if no step could be taken."""
        twin = copy.copy(self)
        twin._states = self.states.copy()
        twin.lagrangian = copy.copy(self.lagrangian)
        with contextlib.suppress(ValueError):  # as on a model that has been frozen for good
            twin.refresh(groups, calls_functions=False)
        return twin

    @torch.no_grad()
    def restart(self, new: Setup) -> None:
        """Go on with another problem, from the parameters and the multipliers that still fit."""
        old = self.setup
        engine = self.engine
        refuse_swapped(new.bindings, old.held, new.held)
        if new.assembly is not old.assembly:
            lagrangian = self.lagrangian.restarted(new)
            lagrangian.meet_functions()  # This may raise, so it comes before any change.
            self.lagrangian = lagrangian
        new.evaluator.replay.inherit(old.evaluator.replay)
        if isinstance(engine, Trainer) and new.assembly is old.assembly:
            # Only the weight decay differs, which the trainer reads in each step.
            self.resume(new, engine, self._stats)
            return
        lam = multipliers.carried_over(self.dual, old.assembly, new.assembly)
        if isinstance(engine, Trainer) or new.layout.is_sharded:
            self._restart_trainer(new, lam)
        else:
            self._restart_solver(new, engine, lam)

    def drop_momentum(self) -> None:
        """Set the trainer's momentum to zero. The solver loses its own in every restart."""
        if isinstance(self.engine, Trainer):
            self.engine.drop_momentum()

    @contextlib.contextmanager
    def undone_if_not_affine(self) -> Iterator[None]:
        """Put back the parameters and the state, if a function given as linear is not affine."""
        setup = self.setup
        if not setup.assembly.functions or setup.layout.is_sharded:  # `solve` refuses shards.
            yield
            return
        engine = self.engine
        stats = self.stats
        x = setup.layout.read()
        lagrangian = self.lagrangian
        nonlinear_state = lagrangian.state
        try:
            yield
        except NotAffineError:
            with torch.no_grad():
                setup.layout.write(x)
            self.lagrangian = lagrangian
            lagrangian.state = nonlinear_state
            self.resume(setup, engine, stats)
            raise

    @contextlib.contextmanager
    def with_libraries(self, tol: float | None) -> Iterator[None]:
        """Let a library such as SLSQP take the steps of `solve`, under non-linear constraints."""
        proposer = Proposer(tol or default_tolerance(self.setup.problem.eps))
        self.proposer = proposer if self.ranks.size == 1 else None
        try:
            yield
        finally:
            self.proposer = None
            proposer.close()

    def descend(self, groups: Sequence[Group], loss: float, calls: int) -> None:
        """Take the trainer's step, from the gradients that the parameters hold."""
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
            ranks = self.ranks
            # This adds the gradients of the non-linear constraints' functions to the loss's.
            with plain_step.with_functions(lagrangian, setup.layout, ranks):
                rows = plain_step.next_rows(lagrangian, setup.layout, ranks)
                self._write(trainer, trainer.propose(options_of, loss, calls), rows)

    def step(self, closure: Closure | None, tol: float | None, is_solving: bool) -> None:
        """Take a step that searches: a library's, or the solver's."""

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
        """Return the solver's step under non-linear constraints. Call it within an attempt."""
        assert self._objective is not None
        p = self.setup.problem
        h = self.setup.evaluator
        return SearchStep(self._objective, p, h, s, tol or default_tolerance(p.eps))

    def attempt(
        self, work: Callable[[State], Answer], closure: Closure | None, is_aside: bool = False
    ) -> Answer:
        """Let `work` change a copy of the state, which replaces it only if all goes well.

        The work may call the closure. If `is_aside`, as for a stopping test, those calls leave no
        trace in the random state or the model's buffers. An exception restores both too, except
        that a batch which the closure has skipped keeps its random draws, or it would come again.
        """
        layout = self.setup.layout
        h = self.setup.evaluator
        engine = self.engine
        old = self.state
        if isinstance(engine, Trainer):  # Its stats read the parameters, which trials will change.
            self._stats = self.stats
        # `shown` is what the last attempt left in the parameters. The user may have edited them.
        x = old.shown if layout.holds(old.shown) else layout.read()
        lagrangian = self.lagrangian
        old_nonlinear = lagrangian.state
        objective = Objective(lagrangian, layout, self.ranks) if lagrangian else None
        self._objective = objective

        h.open(closure, self.ranks, x, objective)
        try:
            with objective or contextlib.nullcontext():
                s, answer, nonlinear = h.share(partial(self._work_on_copy, work, old, x))
            if is_aside:
                h.forget()
            h.close(s.shown)
            # One statement, so that Ctrl-C cannot come between these.
            self.engine, self._stats, lagrangian.state = s, None, nonlinear or old_nonlinear
        except BaseException as error:
            if self.engine is engine:  # The exception came before that statement.
                lagrangian.state = old_nonlinear
                h.abandon(x, redraw=not isinstance(error, SkippedBatch))
            raise
        if isinstance(engine, Trainer):
            self._states = States()  # This frees the trainer's memory.
        return answer

    def _work_on_copy(
        self, work: Callable[[State], Answer], old: State, x: Tensor
    ) -> tuple[State, Answer, NonlinearState | None]:
        """Do an attempt's work, with the parameters at x, and return all that it has changed.

        Under data parallelism only the first rank runs this, and the others receive the result.
        """
        h = self.setup.evaluator
        objective = self._objective
        lagrangian = self.lagrangian
        s = old.copy()
        s.best.show(False)  # Go on from the last iterate, even if `solve` left its best point.
        if objective and old.has_started:
            objective.note_values(old.x)
        if x is not old.shown or not s.has_started:
            restarts.after_edit(old.view(self.setup.problem), h, s, x.clone())
        answer = work(s)
        if objective:
            objective.store_values(h, s.x)
        s.counts.add(calls=h.calls)
        return s, answer, lagrangian.state if objective else None

    def _write(self, trainer: Trainer, write: Write | None, rows: Mapping[str, Rows]) -> None:
        """Make the trainer's step, if there is one, and store the non-linear multipliers too."""
        if write is None:
            return
        with deferred_interrupts():
            write()
            if rows:
                self.lagrangian.update(rows)
            self.resume(self.setup, trainer, None)
        if self.progress.k == _CONFLICT_CHECK_STEP and reporting.may_conflict(self.setup, trainer):
            self.warn_once(_CONFLICT)

    def _restart_trainer(self, new: Setup, lam: Tensor) -> None:
        """The new trainer keeps the state of each parameter that it still fits."""
        progress = self.progress
        if progress.k > 0:
            progress = replace(progress, restarts=progress.restarts + 1)
        self.resume(new, Trainer(new, self._states, Multipliers(lam, lam), progress), self._stats)

    def _restart_solver(self, new: Setup, old: State, lam: Tensor) -> None:
        """The new state keeps the scales that were measured, if they hold for the new problem."""
        x = new.layout.read()
        s = old.copy() if new.shares_scales_with(self.setup) else old.transplant(x)
        s.counts.add(restarts=old.has_started)
        restarts.reset(s, x, lam)
        self.resume(new, s, self.stats)
