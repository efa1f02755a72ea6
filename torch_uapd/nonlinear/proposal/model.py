"""Evaluates the program for a library, in the worker's thread, and forms its sparse Hessian."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ...common import roundoff
from ...common.devices import Array
from ...second_order.derivatives import AGREEMENT, random_vector
from ...second_order.sparsity import Pattern, find_pattern
from ..scales import LEAST_SCALE, SHORT_REACH, SMALL_ENTRY
from .derivatives import Derivatives
from .program import Linearised, Program
from .worker import Worker

# A Jacobian or a Hessian with more entries would take too long to form and to factorise.
MOST_ENTRIES = 2**22


class Unusable(Exception):
    """The problem does not suit the libraries."""


class PatternChanged(Exception):
    """The Jacobian has an entry where it had none at first, as a relu or a maximum may."""


class LibraryIterate(NamedTuple):
    x: Array
    sizes: Array  # how far each non-linear row changes if each entry moves by its own size
    meets_linear_rows: bool


class ProgramModel:
    def __init__(self, worker: Worker[Derivatives], program: Program, eps: float, x: Array) -> None:
        """x is the start."""
        self.program = program
        self.eps = eps
        self.rounding = roundoff.repeatable(eps)
        self.calls = 0
        self._worker = worker
        self._least = LEAST_SCALE * (_typical(abs(x), 0.0) or 1.0)  # Smaller entries count as this.
        self._first_units = self.entry_units(x, is_first=True)
        self._count = program.shape[0] - program.first_nonlinear
        self._probes = np.zeros((0, self._count))
        self._moves = np.zeros((0, program.n))
        self._is_checked = False  # whether the last probe checks the pattern
        self._last: Linearised | None = None
        self._has_exact_hessian = False
        self.hessian_pattern = Pattern.dense(0, program.n)
        self.pass_entries = math.inf  # of a product with the Hessian

    def at(self, z: Array) -> Linearised:
        if self._last is not None and np.array_equal(self._last.z, z):
            return self._last
        program = self.program
        found = self._worker.ask(lambda d: d.first_order(z[: program.n], self._probes, self._moves))
        self.calls += 1
        self._last = at = program.linearised(z, found)
        if self._is_checked:
            weights = np.append(np.zeros(program.first_nonlinear), self._probes[-1])
            error = program.transposed_times(at.entries, weights)[: program.n] - found.products[-1]
            terms = program.transposed_times(abs(at.entries), abs(weights))[: program.n]
            if (abs(error) > roundoff.gross(self.eps) * (terms + terms.mean())).any():
                raise PatternChanged
        return at

    def start(self, x: Array) -> Linearised:
        self._last = None
        slacks = np.zeros(len(self.program.slack_rows))
        return self.program.with_least_slacks(
            self.at(self.program.box.nearest(np.append(x, slacks)))
        )

    def units(self, at: Linearised, is_first: bool = False) -> tuple[Array, Array]:
        """Return the size of each variable, and how far each row changes over those.

        Small entries count as a fraction of the typical one. At first, zeros count as typical.
        """
        program = self.program
        units = np.zeros(program.shape[1])
        units[: program.n] = self._first_units if is_first else self.entry_units(at.z[: program.n])
        sizes = np.sqrt(program.times(at.entries**2, units**2))
        slacks = np.maximum(sizes[program.slack_rows], at.z[program.n :])
        units[program.n :] = np.where(slacks > 0, slacks, 1.0)
        return units, sizes

    def entry_units(self, x: Array, is_first: bool = False) -> Array:
        size = abs(x)
        typical = _typical(size, self._least)
        if is_first:
            size = np.where(size > self._least, size, typical or 1.0)
        return np.maximum(size, max(SMALL_ENTRY * typical, self._least))

    def nearby(self, z: Array, units: Array) -> Array:
        """Return a random point near z or x. An entry that a bound holds goes the other way."""
        box = self.program.box.select(slice(len(z)))
        move = SHORT_REACH * units * random_vector(len(z))
        return box.nearest(np.where(box.nearest(z + move) == z + move, z + move, z - move))

    def curvature(self, at: Linearised, units: Array, multipliers: Array) -> Array:
        """Estimate how far each entry of the Lagrangian's gradient changes over these units.

        Raises:
            Unusable: A gradient does not fit its function. The solver will say so.
        """
        end = self.at(self.nearby(at.z, units))
        if not end.is_finite:
            return np.zeros(len(units))
        program = self.program
        move = end.z - at.z
        change = end.gradient - at.gradient
        of_entries = end.entries - at.entries
        # Compare the change of the loss and of each row with the trapezoidal rule.
        values = np.append(at.values, at.objective)
        slopes = np.append(
            program.times(at.entries + of_entries / 2, move),
            ((at.gradient + change / 2) * move).sum(),
        )
        allowed = np.append(
            program.times(AGREEMENT * abs(at.entries) + abs(of_entries), abs(move)),
            ((AGREEMENT * abs(at.gradient) + abs(change)) * abs(move)).sum(),
        )
        errors = abs(np.append(end.values, end.objective) - values - slopes)
        if (errors > allowed + self.rounding * abs(values)).any():
            raise Unusable
        return abs(change + program.transposed_times(of_entries, multipliers)) / SHORT_REACH

    def report(self, at: Linearised) -> None:
        """End a step of `solve` at this point."""
        self._worker.report(self.iterate(at))

    def iterate(self, at: Linearised) -> LibraryIterate:
        first = self.program.first_nonlinear
        _, sizes = self.units(at)
        violations = abs(self.program.bounds.violation(at.values))
        meets_rows = (violations <= self.rounding * sizes)[:first].all()
        return LibraryIterate(at.z[: self.program.n], sizes[first:], bool(meets_rows))

    def use_dense_jacobian(self) -> None:
        if self._count * self.program.n > MOST_ENTRIES:
            raise Unusable
        self.program.use_pattern(Pattern.dense(self._count, self.program.n))
        self._probes = np.eye(self._count)
        self._moves = self._moves[:0]
        self._is_checked = False
        self._last = None

    def find_jacobian(self, x: Array) -> None:
        """Find its pattern, at a point where nothing is zero by chance."""

        def products(probes: Array) -> Array:
            return self._worker.ask(lambda d: d.first_order(x, probes, self._moves)).products

        pattern = find_pattern(products, self._count, len(x), MOST_ENTRIES)
        if pattern is None or len(pattern.rows) == self._count * len(x):
            self.use_dense_jacobian()
            return
        self._probes = random_vector(self._count)[None]
        other = pattern.by_columns(len(x))
        if 2 * other.passes < pattern.passes:
            pattern = other
            self._moves = pattern.probes()
        else:
            self._probes = np.vstack([pattern.probes(), self._probes])
        self.program.use_pattern(pattern)
        self._is_checked = True
        self._last = None

    def find_hessian(self, x: Array) -> None:
        """Find its pattern, and whether autograd's is right: a closure may hide a part of it."""
        units = self._first_units
        multipliers = random_vector(self._count)
        probe = (units * random_vector(len(x)))[None]
        exact, entries = self._worker.ask(lambda d: d.hessian_products(x, multipliers, probe))
        expected = self._differences(x, multipliers, probe)
        error = np.linalg.norm((exact - expected) * units)
        self._has_exact_hessian = bool(error <= AGREEMENT * np.linalg.norm(expected * units))
        if self._has_exact_hessian:
            self.pass_entries = entries

        def products(probes: Array) -> Array:
            return self._hessian_products(x, multipliers, probes * units)

        pattern = find_pattern(products, len(x), len(x), MOST_ENTRIES)
        if pattern is None:
            raise Unusable
        self.hessian_pattern = pattern.symmetric()

    def hessian(self, x: Array, multipliers: Array) -> Array:
        """Return the entries of the Hessian of the loss and the rows, without the ridge."""
        pattern = self.hessian_pattern
        units = np.maximum(self.entry_units(x), self._first_units)
        products = self._hessian_products(x, multipliers, pattern.probes() * units)
        return pattern.entries(products) / units[pattern.rows]

    def dense_hessian(
        self, z: Array, multipliers: Array, entries: np.ndarray, most_calls: float
    ) -> Array:
        """Return the Lagrangian's Hessian in these entries of z, or NaN as `hessian_products`."""
        program = self.program
        hessian = np.zeros((len(entries), len(entries)))
        own = entries[entries < program.n]  # The slacks come last, and have no curvature.
        probes = np.eye(program.n)[own]
        weights = multipliers[program.first_nonlinear :]
        x = z[: program.n]
        products, _ = self._worker.ask(lambda d: d.hessian_products(x, weights, probes, most_calls))
        hessian[: len(own), : len(own)] = (products + probes * program.l2)[:, own]
        return hessian

    def _hessian_products(self, x: Array, multipliers: Array, probes: Array) -> Array:
        if not self._has_exact_hessian:
            return self._differences(x, multipliers, probes)
        return self._worker.ask(lambda d: d.hessian_products(x, multipliers, probes))[0]

    def _differences(self, x: Array, multipliers: Array, probes: Array) -> Array:
        step = roundoff.forward_step(self.eps)
        points = [x, *(x + step * probes)]
        at = [
            partial(Derivatives.lagrangian_gradient, x=y, multipliers=multipliers) for y in points
        ]
        gradient, *others = map(self._worker.ask, at)
        return (np.reshape(others, probes.shape) - gradient) / step


def _typical(sizes: Array, least: float) -> float:
    """Return the median of those above `least`, or else 0."""
    larger = sizes[sizes > least]
    return float(np.median(larger)) if len(larger) else 0.0
