"""The printed algorithm, with nothing added."""

from __future__ import annotations

from dataclasses import dataclass

from ...constraints.operators import spectral_norm
from ..core.iteration import Averaging, Policy, advance
from ..oracle import Oracle, finite_point
from ..scaling.residuals import MEASURE_EVERY, measure
from ..state import Outcome, State
from ..subproblem.problem import Problem


@dataclass
class Paper(Averaging):
    @classmethod
    def begin(cls, p: Problem, h: Oracle, s: State) -> Paper:
        options, now = p.options, s.iterate
        now.move_to(finite_point(h, p.geometry.start(now.x)))
        now.set_momentum(p, now.x)
        now.set_multipliers(now.lam)
        norm = spectral_norm(p.system.A, now.x) if options.A_norm is None else options.A_norm
        N = norm * norm if p.system.rows else 0.0
        s.pace.open_as_printed(N, options.gamma0 or 1.0, options.delta or 1.0)
        return cls()

    def step(self, p: Problem, h: Oracle, s: State) -> Outcome:
        step = advance(p, h, s, Policy())
        assert step is not None  # The printed method has no exact steps.
        self.average(step)
        if s.pace.j == 1 or s.pace.j % MEASURE_EVERY == 0:  # only for the report
            s.pace.measure_at(1 / s.pace.M)
            measure(p, s)
        return Outcome.STEPPED
