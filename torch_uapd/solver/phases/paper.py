"""The printed algorithm, with nothing added."""

from __future__ import annotations

from dataclasses import dataclass

from ...common.oracle import Oracle, finite_point
from ...constraints.operators import spectral_norm
from ...projection.problem import Problem
from ..scaling.norms import measure
from ..state import Outcome, State
from ..state.scales import MEASURE_EVERY
from .iteration import Averaging, Policy, advance


@dataclass
class Paper(Averaging):
    @classmethod
    def begin(cls, p: Problem, h: Oracle, s: State) -> Paper:
        options = p.options
        now = s.iterate
        now.move_to(finite_point(h, p.geometry.start(now.x)))
        now.set_momentum(p, now.x)
        now.set_multipliers(now.lam)
        norm = spectral_norm(p.system.A, now.x) if options.A_norm is None else options.A_norm
        N = norm * norm if p.system.rows else 0.0
        s.step_sizes.open_as_printed(N, options.gamma0 or 1.0, options.delta or 1.0)
        return cls()

    def step(self, p: Problem, h: Oracle, s: State) -> Outcome:
        step = advance(p, h, s, Policy())
        assert step is not None  # The printed method has no exact steps.
        self.average(step)
        if s.step_sizes.j == 1 or s.step_sizes.j % MEASURE_EVERY == 0:  # only for the report
            s.step_sizes.measure_at(1 / s.step_sizes.M)
            measure(p, s)
        return Outcome.STEPPED
