"""The program as the libraries get it: its variables and rows change by about 1 over the start."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...common.devices import Array
from ...second_order.model import finite_part, positive_or
from .model import MOST_ENTRIES, ProgramModel
from .program import Linearised

# A run of a library that needs more iterations has probably stalled, or has the wrong units.
MOST_ITERATIONS = 200
# BFGS's first step is at most so many units long, even if the Lagrangian has no curvature.
_LONGEST_FIRST_STEP = 10


class Found(NamedTuple):
    at: Linearised
    multipliers: Array | None  # of the rows, if the library gives them


class Scaled:
    """The program in the variables y = z/units, without the equalities that repeat others."""

    def __init__(
        self, model: ProgramModel, start: Linearised, is_first: bool, is_for_bfgs: bool = False
    ) -> None:
        self.model = model
        program = model.program
        self.units, sizes = model.units(start, is_first)
        distances = finite_part(program.bounds.distance_to_bounds(start.values))
        self.sizes = positive_or(np.maximum(sizes, distances), 1.0)
        self.scale = self._objective_scale(start, is_for_bfgs)
        self.factors = self.units[program.columns] / self.sizes[program.rows]
        self.start = start.z / self.units
        self.low = program.box.lb / self.units
        self.high = program.box.ub / self.units
        self.lb = program.bounds.lb / self.sizes
        self.ub = program.bounds.ub / self.sizes
        self.is_kept = np.isfinite(self.lb) | np.isfinite(self.ub)
        self._drop_dependent_equalities(start)
        self._last = self.start.tobytes(), start

    def at(self, y: Array) -> Linearised:
        """A library asks for each of a point's values and derivatives in a call of its own."""
        key = y.tobytes()
        if key != self._last[0]:
            self._last = key, self.model.at(self.model.program.box.nearest(y * self.units))
        return self._last[1]

    def objective(self, y: Array) -> float:
        at = self.at(y)
        return at.objective / self.scale if at.is_finite else np.inf

    def gradient(self, y: Array) -> Array:
        return finite_part(self.at(y).gradient) * self.units / self.scale

    def values(self, y: Array) -> Array:
        return finite_part(self.at(y).values) / self.sizes

    def entries(self, y: Array) -> Array:
        return finite_part(self.at(y).entries) * self.factors

    def _objective_scale(self, start: Linearised, is_for_bfgs: bool) -> float:
        """Return the largest slope or curvature, or for BFGS the Lagrangian's mean curvature.

        BFGS starts with a Hessian of ones. Each row's multiplier is taken to bear the gradient.
        """
        slopes = abs(start.gradient) * self.units
        multipliers = np.linalg.norm(slopes) / self.sizes * is_for_bfgs
        curvatures = self.model.curvature(start, self.units, multipliers) * self.units
        if is_for_bfgs:
            return float(max(curvatures.mean(), slopes.max() / _LONGEST_FIRST_STEP)) or 1.0
        return float(max(curvatures.max(), slopes.max())) or 1.0

    def _drop_dependent_equalities(self, start: Linearised) -> None:
        """WᵀW = I has each product twice. SLSQP refuses that, and it slows POUNCE."""
        from scipy.linalg import qr

        program = self.model.program
        equalities = np.flatnonzero(self.lb == self.ub)
        # The QR factorisation is dense, so it can afford fewer entries than a sparse Jacobian.
        if len(equalities) < 2 or len(equalities) * program.shape[1] > MOST_ENTRIES / 16:
            return
        rows = program.matrix(start.entries * self.factors)[equalities].toarray()
        rows /= positive_or(np.linalg.norm(rows, axis=1, keepdims=True), 1.0)
        R, order = qr(rows.T, mode="r", pivoting=True)
        rank = np.count_nonzero(abs(R.diagonal()) > self.model.rounding)
        self.is_kept[equalities[order[rank:]]] = False
