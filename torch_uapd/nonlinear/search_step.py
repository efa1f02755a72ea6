"""Takes a step of the line-search solver under non-linear constraints, and reviews its verdicts.

The solver knows nothing of these constraints, whose scalar components are called rows. `Objective`
adds a term for the rows to the user's loss. This file decides what happens to that term:

| State                            | `take`                            | `review`                  |
| -------------------------------- | --------------------------------- | ------------------------- |
| The loss is on mini-batches      | Step, then update the controller  | Accept only `infeasible`  |
| Fixed loss, no penalties yet     | Choose the penalties, then step   | Accept only `infeasible`  |
| Fixed loss, with penalties       | Update λ if that is due, and step | Accept if the rows hold   |
| The same, but λ's updates failed | Only step                         | The same, or else stalled |

The controller, in `batches.py`, moves the multipliers λ a little after each noisy value. On a fixed
loss, `multipliers.py` chooses the penalties and updates λ. Its updates have failed once many in a
row have not halved the violation. `infeasible` is a proof about the linear constraints.
"""

from __future__ import annotations

from functools import cache

from ..common.devices import on_host
from ..common.oracle import Oracle
from ..projection.problem import Problem
from ..report import Status
from ..solver import driver
from ..solver.state import State
from ..solver.stopping.decision import Verdict, decide_outer
from . import batches
from .multipliers import MethodOfMultipliers, has_failed
from .objective import Objective, Values
from .penalties import ByName
from .state import Updates


def is_review_due(updates: Updates) -> bool:
    """Whether `review` must be called even if the solver has no verdict, to end a failed run."""
    return updates.has_penalties and has_failed(updates)


class SearchStep:
    """Serves one step or one check. What lasts longer is in `s` and in the objective's Lagrangian.

    Args:
        objective: Adds the rows' term to h, and records their values at each point.
        p: The linear constraints, the prox terms and the options.
        h: Evaluates the loss with the rows' term.
        s: The solver's state.
        tol: How exactly the rows are to hold, relative to their sizes.
    """

    def __init__(self, objective: Objective, p: Problem, h: Oracle, s: State, tol: float) -> None:
        self._objective = objective
        self._lagrangian = objective.lagrangian
        self._p = p
        self._h = h
        self._s = s
        self._method = MethodOfMultipliers(objective, p, h, s, tol)

    def take(self, is_solving: bool) -> None:
        """Take one step. If `is_solving`, the closure must evaluate every constraint."""
        s = self._s
        if self._p.options.stochastic or s.phase.is_stochastic:
            self._step_on_a_batch()
            return
        # The solver recognises mini-batches by a change of h between steps. An update changes h
        # too and would hide that, so it waits until the solver has confirmed that h is fixed.
        if self._needs_penalties():
            self._method.start(is_solving)
        elif s.has_started and s.checks.is_confirmed:
            self._method.update_if_due()
        driver.step(self._p, self._h, s)

    def review(self, inner: Verdict | None) -> Verdict | None:
        """Return the verdict on the whole problem, or None if the run is to go on.

        `inner` is the solver's verdict on the augmented Lagrangian, if it has one. `converged` and
        `stalled` stand only if the rows hold, and `unbounded` never does. After a refused verdict,
        λ is updated. After `unbounded`, x returns to the last update, with higher penalties.
        """
        if inner is None and not is_review_due(self._lagrangian.state.updates):
            return None
        status = None if inner is None else inner.status
        method = self._method
        rows: ByName = self._objective.store_values(self._h, self._s.x)
        if self._needs_penalties():
            return inner if status is Status.infeasible else None
        if status is Status.converged:  # Sizes from an earlier point could be far too large.
            rows = method.update_sizes(rows)
        rows_hold = method.rows_hold(rows)
        verdict = decide_outer(inner, rows_hold, has_failed(self._lagrangian.state.updates))
        if verdict is not None:
            self._lagrangian.expire_penalties()  # The next call to `solve` may be for another loss.
        elif status is Status.unbounded:
            method.go_back()
        elif self._s.has_started:  # Otherwise the check has just restarted the solver.
            method.update(rows)
        return verdict

    def _needs_penalties(self) -> bool:
        """Whether they have expired, or some rows are new, have changed or were on mini-batches."""
        state = self._lagrangian.state
        return not state.updates.has_penalties or any(
            rows.averages is not None or (rows.scales is None and rows.values is not None)
            for rows in state.rows.values()
        )

    def _step_on_a_batch(self) -> None:
        """Step with the controller's present multipliers, and give it the values at the new x."""
        lagrangian = self._lagrangian
        lagrangian.drop_penalties()
        driver.step(self._p, self._h, self._s)
        values = self._objective.values_at(self._h, self._s.x)
        self._remove_term_from_stored_loss(values)
        self._update_controller(values)

    def _remove_term_from_stored_loss(self, values: Values) -> None:
        """Make the solver's stored h(x) the loss alone, as the next step's term is zero at x.

        On mini-batches the term counts from the rows' values at the start of the step. The next
        step then finds the same h(x) if the batch is the same, and so notices a fixed loss.
        """
        rows = self._lagrangian.state.rows
        point = self._s.iterate.point
        term = sum(rows[name].term(part) for name, part in values.items())
        self._s.iterate.move_to(point._replace(value=point.value - term))

    def _update_controller(self, values: Values) -> None:
        lagrangian = self._lagrangian
        point = self._s.iterate.point
        norms = batches.LazyNorms(
            of_gradient=cache(lambda: float(point.gradient.norm())),
            of_x=cache(lambda: float(point.x.norm())),
        )
        new = {}
        for name, part in values.items():
            shape = lagrangian.state.rows[name].shape
            new[name] = lagrangian.observed(name, on_host(part).reshape(shape), norms)
        lagrangian.update(new)
