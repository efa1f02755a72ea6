"""Chooses the solver of the v step, and estimates when its factorisations are worth their cost."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..common import devices
from ..common.options import Options
from ..constraints.operators import Dense, Disjoint, Matrix
from ..constraints.system import System
from . import coupled, on_host
from .entrywise import OverlappingRows
from .equalities import ByBasis, ByFactor, ByRow
from .geometry import Geometry
from .projector import Projector
from .separable import Separable, SingleRow

# Costs are counted in multiplications of a dense matrix product.
_CHEAP_FACTOR_COST = 3e9  # A factorisation up to this, about 0.1 s, is made from the first step.
_STEP_OVERHEAD = 2e7  # what a step costs whatever its size, in Python and in dispatch
# Exact steps take over once dual steps have cost as much as this many factorisations.
_FACTORISATIONS_BEFORE_EXACT = 50
_BARRIER_FACTORISATIONS = 20  # The barrier method makes about this many.
_LEAST_BARRIER_STEPS = 5  # It counts as this many steps for its overhead, whatever its size.
# It counts as at most this many, so that a large problem gets several such solves before it stalls.
_MAX_BARRIER_STEPS = 200
_MAX_BASIS_ENTRIES = 2**24  # An orthonormal basis is a dense copy of A: here 134 MB in float64.
_COST_PER_MATRIX_ENTRY = 16  # in a matrix-vector product, which is limited by memory


def choose_projector(system: System, geometry: Geometry) -> Projector:
    """Return the fastest solver that applies. `why_no_projection` must have found no reason."""
    m, n = system.A.shape
    A = system.A
    T = geometry.T
    assert isinstance(A, Matrix)
    if has_only_equalities(system, geometry):
        if isinstance(A, Disjoint):
            return ByRow(system, T)
        is_small = m * n <= _MAX_BASIS_ENTRIES and 4 * m * n * min(m, n) <= _CHEAP_FACTOR_COST
        has_basis = isinstance(A, Dense) and (is_small or m == 1)
        return ByBasis(system, T) if has_basis else ByFactor(system, T)
    if not Geometry(geometry.terms_on(system.spans)).is_entrywise:
        return coupled.Coupled(system, geometry)
    if m == 1 and system.penalty is None:
        return SingleRow(system, geometry)
    if A.is_disjoint:
        return Separable(system, geometry)
    if not geometry.terms_on(system.spans) and on_host.is_suitable(system):
        return on_host.ActiveSetOnHost(system, geometry)
    return OverlappingRows(system, geometry)


def has_only_equalities(system: System, geometry: Geometry) -> bool:
    """Whether all rows are hard equalities, on entries that have no prox term."""
    return system.is_affine and not geometry.terms_on(system.spans)


def why_no_projection(system: System, geometry: Geometry, options: Options) -> str:
    """Return the reason why no solver applies, or an empty string if one does."""
    if not options.adaptive:
        return "method='paper' takes only dual steps"
    if not isinstance(system.A, Matrix):
        return "a function is too large and dense to be turned into a matrix"
    m, n = system.A.shape
    is_small = m <= coupled.MAX_ROWS and m * n <= coupled.MAX_ENTRIES
    is_small &= not devices.is_limited(system.lb.device)
    for prox, *_ in geometry.terms_on(system.spans):
        if not (prox._is_entrywise or (is_small and prox._has_derivative)):
            name = " + ".join(type(term).__name__ for term in prox._summands)
            return f"{name} couples entries that the rows constrain"
    return "the matrix is too large to factor" if system.normal.cost == math.inf else ""


class Plan(NamedTuple):
    """When the v step should start to meet the constraints itself."""

    steps_before_exact: float  # the number of dual steps to take first; inf if there is no solver
    why_no_projection: str = ""
    steps_per_barrier_solve: float = 0.0  # the work that the barrier method counts as


def plan(system: System, geometry: Geometry, options: Options) -> Plan:
    if not system.rows:
        return Plan(0)
    if reason := why_no_projection(system, geometry, options):
        return Plan(math.inf, reason)
    A = system.A
    cost = system.normal.cost
    assert isinstance(A, Matrix)
    cost_in_steps = cost / (_STEP_OVERHEAD + _COST_PER_MATRIX_ENTRY * A.product_cost)
    # The rows of a wide dense matrix are usually near orthogonal, which makes dual steps fast.
    is_wide = isinstance(A, Dense) and A.shape[0] < A.shape[1]
    suits_dual_steps = is_wide and not has_only_equalities(system, geometry)
    is_cheap = cost_in_steps <= 1 or (cost <= _CHEAP_FACTOR_COST and not suits_dual_steps)
    dual_steps = 0 if is_cheap else _FACTORISATIONS_BEFORE_EXACT * cost_in_steps
    barrier_steps = _LEAST_BARRIER_STEPS + _BARRIER_FACTORISATIONS * cost / _STEP_OVERHEAD
    return Plan(dual_steps, steps_per_barrier_solve=min(_MAX_BARRIER_STEPS, barrier_steps))


def next_exact_attempt(k: int) -> int:
    """Return the step until which dual steps take over, after a projection has failed at step k."""
    return 2 * k + 20
