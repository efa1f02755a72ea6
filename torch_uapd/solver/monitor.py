"""The checks between the steps of `solve`: gather evidence, decide, and act on the result."""

from __future__ import annotations

from ..common.oracle import Oracle
from ..projection.problem import Problem
from ..report import Status
from . import restarts
from .convergence import ConvergenceCheck, Finding
from .state import State
from .stopping.decision import Evidence, Verdict, decide
from .stopping.progress import ProgressTracker
from .unsolvable import UnsolvableSearch


class Monitor:
    """Serves one call to `solve`, from the state and the objective f after its first step."""

    def __init__(self, s: State, f: float, tol: float) -> None:
        self._tol = tol
        self._progress = ProgressTracker(s, tol)
        self._convergence = ConvergenceCheck(s, f, tol)
        self._unsolvable = UnsolvableSearch(s, tol)

    def observe(self, p: Problem, s: State, f: float) -> None:
        """Note a step, after which the objective is f. This is cheap, and calls no closure."""
        self._progress.observe(p, s, f)
        self._convergence.vanishing.observe(s)

    def is_check_due(self, p: Problem, s: State) -> bool:
        return self._is_test_due(p, s) or self._unsolvable.is_due(s) or self._has_stalled(p, s)

    def check(self, p: Problem, h: Oracle, s: State) -> Verdict | None:
        """Return a verdict, or else make the restart that the evidence suggests, if any."""
        s.norms.measure(p, s.iterate.point)
        evidence, restart = self.gather(p, h, s)
        verdict = decide(evidence, self._tol)
        if verdict is None:
            if restart:
                restart(p, s)
        elif p.options.adaptive:  # Leave the state ready for a warm start.
            if answer := verdict.residuals:
                restarts.from_point(p, s, answer.point, answer.lam)
            elif verdict.status is Status.infeasible:
                restarts.discard_multipliers(s)
        return verdict

    def gather(self, p: Problem, h: Oracle, s: State) -> Finding:
        """Run the tests that are due. They may call the closure, but do not change `s`."""
        progress = self._progress
        if self._is_test_due(p, s):
            found = self._convergence.run(p, h, s, progress.looks_converged, progress.note_test(s))
            if found.evidence.residuals or found.restart:
                return found
        evidence = self._unsolvable.run(p, h, s) if self._unsolvable.is_due(s) else Evidence()
        return Finding(evidence._replace(has_stalled=self._has_stalled(p, s)))

    def _has_stalled(self, p: Problem, s: State) -> bool:
        return self._unsolvable.is_feasibility_settled and self._progress.has_stalled(p, s)

    def _is_test_due(self, p: Problem, s: State) -> bool:
        is_loss_fixed = s.checks.is_confirmed and not s.phase.is_stochastic
        is_due = self._progress.is_test_due(s, self._convergence.vanishing.has_shrunk(s))
        return is_due and (is_loss_fixed or not p.options.adaptive)
