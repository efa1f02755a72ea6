"""Which library is tried, from where, and how often. This runs in the worker's thread.

SLSQP is the faster on a small problem, and needs no Hessian. POUNCE uses sparsity, and is the more
reliable. A run that falls short is repeated from where it ended, in the units that suit that point.
"""

from __future__ import annotations

import math
import sys
from typing import NamedTuple

from ...common import roundoff
from ...common.devices import Array
from ..penalties import ACCURACY
from ..scales import SHORT_REACH
from .derivatives import CALL_ENTRIES, share_of_a_call
from .interior_points import by_interior_points
from .model import LibraryIterate, PatternChanged, ProgramModel, Unusable
from .newton import by_newton_steps
from .optimality import Tested, is_near, tested
from .program import Linearised
from .scaled import Scaled
from .slsqp import by_slsqp

# Up to so many variables and rows, SLSQP's dense algebra is cheap, and it goes first.
_MOST_FOR_SLSQP = 100
# POUNCE takes about so many iterations. It goes first if each costs no more calls than that. For
# each further call, the solver first gets that many steps.
_USUAL_ITERATIONS = 30


class LibraryOutcome(NamedTuple):
    """How the libraries have ended. With no iterate, they have found no feasible point."""

    iterate: LibraryIterate | None = None
    multipliers: Array | None = None
    stationarity: float = math.inf
    wait: float = 0.0  # the steps that the solver should take before the libraries are called


def propose(model: ProgramModel, x: Array, tol: float, waited: int) -> LibraryOutcome:
    """`waited` is the number of steps that the solver has taken so far."""
    try:
        return _propose(model, x, tol, waited)
    except Unusable:
        return LibraryOutcome(wait=math.inf)


def _propose(model: ProgramModel, x: Array, tol: float, waited: int) -> LibraryOutcome:
    is_small = max(model.program.shape) <= _MOST_FOR_SLSQP
    # Nothing is zero by chance at a random point.
    generic = model.nearby(x, model.entry_units(x, is_first=True))
    if is_small:
        model.use_dense_jacobian()
    else:
        model.find_jacobian(generic)
        model.find_hessian(generic)
        wait = _USUAL_ITERATIONS * (_cost(model) - _USUAL_ITERATIONS) - waited
        if wait > 0:
            return LibraryOutcome(wait=wait)
    start = _first_point(model, x, generic)
    results = _Results(model, start, tol)
    if is_small:
        _try_slsqp(model, start, results, tol)
    if not results.is_solved:
        if is_small:
            model.find_hessian(generic)
        _try_interior_points(model, start, results, tol)
    best = results.best
    if best is None:
        return LibraryOutcome()
    return LibraryOutcome(model.iterate(best.at), best.multipliers, best.stationarity)


def _first_point(model: ProgramModel, x: Array, generic: Array) -> Linearised:
    """Take the first step, to a point beside x: symmetry could hold the steps at a saddle point.

    It goes farther if a row's gradient at x is zero or undefined, as a norm's is at zero.
    """
    at = model.start(x)
    is_regular = at.is_finite and model.units(at)[1][model.program.first_nonlinear :].all()
    # The move is as short as rounding allows, to keep a warm start. `generic` is SHORT_REACH away.
    reach = max(SHORT_REACH**2, roundoff.significant(model.eps))
    x = x + reach / SHORT_REACH * (generic - x) if is_regular else generic
    at = model.start(x)
    if not at.is_finite:
        raise Unusable
    model.report(at)
    size = abs(at.objective) + abs(at.gradient * model.units(at)[0]).sum()
    if not abs(model.start(x).objective - at.objective) <= model.rounding * size:
        raise Unusable  # The loss has changed with the step, as on mini-batches.
    return at


class _Results:
    """Keeps the solution that meets the rows best, or else the lowest feasible point."""

    def __init__(self, model: ProgramModel, start: Linearised, tol: float) -> None:
        self.best: Tested | None = None
        self.is_solved = False
        self._tol = tol
        self._farthest = model.units(start, is_first=True)[0].max() / sys.float_info.epsilon

    def add(self, new: Tested) -> None:
        """A point that has run away does not count."""
        if not (new.violation <= self._tol and abs(new.at.z).max() <= self._farthest):
            return
        self.best = min(filter(None, (self.best, new)), key=self._rank)
        self.is_solved = self._rank(self.best) <= (0, ACCURACY * self._tol)

    def _rank(self, result: Tested) -> tuple[int, float]:
        is_stationary = result.stationarity <= self._tol
        return (0, result.violation) if is_stationary else (1, result.at.objective)


def _try_slsqp(model: ProgramModel, start: Linearised, results: _Results, tol: float) -> None:
    def finish(at: Linearised) -> bool:
        found = by_newton_steps(model, at, tol)
        if found is not None:
            results.add(tested(model, found, tol))
        return results.is_solved

    for is_first in (True, False):
        end = by_slsqp(Scaled(model, start, is_first, is_for_bfgs=True), tol, finish)
        if results.is_solved:
            return
        found = tested(model, end, tol)
        results.add(found)
        if results.is_solved or not found.at.is_finite:
            return
        start = model.program.with_least_slacks(found.at)


def _try_interior_points(
    model: ProgramModel, start: Linearised, results: _Results, tol: float
) -> None:
    """Run it from the best point so far, and once more if that has helped."""
    for _ in range(2):
        best = results.best
        is_warm = best is not None and is_near(best.stationarity, tol)
        x = (start if best is None else best.at).z[: model.program.n]
        try:
            scaled = Scaled(model, model.start(x), is_first=best is None)
            results.add(tested(model, by_interior_points(scaled, tol, is_warm), tol))
        except PatternChanged:
            model.use_dense_jacobian()
            continue
        if results.is_solved or results.best is best:
            return


def _cost(model: ProgramModel) -> float:
    """Estimate an iteration of POUNCE, in calls of the closure."""
    hessian = model.hessian_pattern
    passes = model.program.pattern.passes + hessian.passes
    share = share_of_a_call(model.pass_entries)
    # A dense factorisation takes the 1.5th power of its entries, and runs a hundred times as fast.
    factoring = (2 * len(hessian.rows) + len(model.program.rows)) ** 1.5 / 100
    return passes * share + factoring / CALL_ENTRIES * (1 - share)
