"""The steps of `solve` that are a library's iterations, and when the solver takes over."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...common.devices import from_host, on_host
from ...common.layout import consecutive
from ...constraints.bounds import Bounds
from ...inputs.setup import Setup
from ...projection import feasible_points
from ...solver import restarts
from ...solver.state import State
from ...solver.stopping.decision import Residuals
from ...solver.stopping.feasibility import infeasibility
from .. import first_point, multipliers, penalties
from ..lagrangian import Lagrangian
from ..objective import Objective
from ..search_step import SearchStep
from ..state import NonlinearState
from . import strategy
from .derivatives import Derivatives
from .model import LibraryIterate, ProgramModel
from .optimality import is_near
from .program import Program, can_be_written
from .strategy import LibraryOutcome
from .worker import Worker

# With more, finding the pattern of a Hessian is too slow: it takes 2√n products of n entries.
_MOST_PARAMETERS = 2**15
# The libraries get so many runs in one `solve`, as the solver may lead them to a better start.
_MOST_RUNS = 3


class _Before(NamedTuple):
    """Where the solver was, when a library took over."""

    x: Tensor
    lam: Tensor
    nonlinear: NonlinearState
    k: int


class Proposer:
    """Serves one call to `solve`. Nothing of it is saved: the next call starts a library afresh."""

    def __init__(self, tol: float) -> None:
        self._tol = tol
        self.residuals: Residuals | None = None  # if a library has ended in the last step
        self._worker: Worker[Derivatives] | None = None
        self._runs = 0
        self._start_x: Tensor | None = None
        self._before: _Before  # This and the next are set whenever a library starts.
        self._is_origin: bool
        self._solver_steps = 0
        self._due: float = 0  # the number of solver's steps after which a library is tried
        self._seen: tuple[Setup, Tensor, list[Bounds]] | None = None  # after the last step

    @property
    def is_running(self) -> bool:
        return self._worker is not None

    def may_try_again(self) -> bool:
        """Call this if the solver has stalled. If True, a library takes the next step."""
        if self._runs >= _MOST_RUNS - 1 or self._due == math.inf:
            return False
        self._solver_steps = max(self._solver_steps, math.ceil(self._due))
        return True

    def close(self) -> None:
        if self._worker is not None:
            self._worker.stop()
        self._worker = None

    def step(self, setup: Setup, objective: Objective, search: SearchStep, s: State) -> None:
        """Take a library's step if one is running or due, or else the solver's."""
        has_stepped = self.is_running or self.residuals is not None
        self.residuals = None
        if has_stepped and not self.is_unchanged(setup, objective.lagrangian):
            self.close()
            self._runs -= 1
            self._due = 0
        if not self.is_running and self._solver_steps >= self._due:
            self._start(setup, objective, s)
        if self._worker is not None:
            derivatives = Derivatives(objective, setup.evaluator, setup.layout)
            found = self._worker.advance(derivatives)
            if isinstance(found, LibraryIterate):
                self._move(setup, objective, derivatives, s, found)
                return
            self.close()
            if self._finish(setup, objective, derivatives, s, found):
                return
        self._solver_steps += 1
        search.take(is_solving=True)

    def is_unchanged(self, setup: Setup, lagrangian: Lagrangian) -> bool:
        """Whether no callback has changed the problem or the parameters since the last step."""
        assert self._seen is not None
        old_setup, x, bounds = self._seen
        rows = lagrangian.state.rows.values()
        return (
            setup is old_setup
            and setup.layout.holds(x)
            and all(part.bounds is old for part, old in zip(rows, bounds, strict=True))
        )

    def _start(self, setup: Setup, objective: Objective, s: State) -> None:
        p = setup.problem
        is_smooth = not (p.options.stochastic or s.phase.is_stochastic or s.phase.tangents)
        is_precise = p.eps <= torch.finfo(torch.float32).eps
        is_possible = len(s.x) <= _MOST_PARAMETERS and can_be_written(p)
        self._due = math.inf
        if not (is_smooth and is_precise and is_possible and self._runs < _MOST_RUNS):
            return
        lagrangian = objective.lagrangian
        self._before = _Before(s.x, s.iterate.lam_mean, lagrangian.state, s.k)
        if self._start_x is None:
            self._start_x = s.x
        elif not self._runs and not is_near(lagrangian.state.updates.gap, self._tol):
            restarts.reset(s, self._start_x, s.iterate.lam)  # The solver has lost the constraints.
        multipliers.reset(lagrangian)
        x = first_point.find(objective, p, setup.evaluator, s, is_solving=True).x
        rows = lagrangian.state.rows
        if not any(len(part.lam) for part in rows.values()):
            return
        program = Program(p, x, Bounds.joined([part.bounds for part in rows.values()]))
        start = on_host(x)
        work = partial(strategy.propose, x=start, tol=self._tol, waited=self._solver_steps)
        self._worker = Worker(lambda worker: work(ProgramModel(worker, program, p.eps, start)))
        self._runs += 1
        self._is_origin = not x.any()

    def _move(
        self,
        setup: Setup,
        objective: Objective,
        derivatives: Derivatives,
        s: State,
        new: LibraryIterate,
    ) -> None:
        """Make a step to this iterate, or to the nearest point that meets the linear rows."""
        p = setup.problem
        given = from_host(new.x, s.x)
        exact = p.variant(None, restarts.may_be_exact(p, s))
        x = given if new.meets_linear_rows else feasible_points.start(exact, given)
        point = None if x is None else derivatives.point(x)
        if point is None or not point.finite:
            point = derivatives.point(s.x)
        restarts.step_to(s, point)
        rows = objective.store_values(setup.evaluator, point.x)
        sizes = from_host(new.sizes, s.x).split([len(part.lam) for part in rows.values()])
        lagrangian = objective.lagrangian
        lagrangian.update(
            {
                name: penalties.with_sizes(part, size, size, self._is_origin)
                for (name, part), size in zip(rows.items(), sizes, strict=True)
            }
        )
        self._seen = setup, s.x, [part.bounds for part in lagrangian.state.rows.values()]

    def _finish(
        self,
        setup: Setup,
        objective: Objective,
        derivatives: Derivatives,
        s: State,
        end: LibraryOutcome,
    ) -> bool:
        """Hand over to the solver. Return whether that has taken a step."""
        p = setup.problem
        lagrangian = objective.lagrangian
        before = self._before
        self._due = self._solver_steps + (end.wait or s.k - before.k + self._solver_steps)
        self._runs -= bool(end.wait)
        if end.iterate is None:
            lagrangian.state = before.nonlinear
            restarts.reset(s, before.x, before.lam)
            return False
        assert end.multipliers is not None
        self._move(setup, objective, derivatives, s, end.iterate)
        lam = from_host(end.multipliers, s.x)
        s.iterate.set_multipliers(lam[: p.system.rows])
        rows = lagrangian.state.rows
        counts = [len(part.lam) for part in rows.values()]
        own = lam[len(lam) - sum(counts) :]
        rows = {
            name: part._replace(lam=part.bounds.admissible(own[span]))
            for (name, part), span in zip(rows.items(), consecutive(counts), strict=True)
        }
        lagrangian.update(rows)
        point = derivatives.point(s.x)
        f = p.objective(point)
        rows_hold = not any(penalties.unmet(r, self._tol, p.eps, f).any() for r in rows.values())
        # A gradient of exactly zero may be that of a plateau, which the solver would leave.
        is_plateau = point.value != 0 and not point.gradient.any()
        self.residuals = Residuals(
            point,
            s.iterate.lam,
            infeasibility(p, s.x) if rows_hold else math.inf,
            end.stationarity,
            is_each_entry_stationary=not is_plateau,
            gap=0.0,
            R=0.0,
        )
        return True
