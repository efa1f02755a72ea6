"""Tests the point that a library has found. Its own verdict is not used.

With multipliers λ, each entry of ∇objective + Jᵀλ must vanish, unless a bound bears it. It is
compared with the terms that it sums. A bound or a row that bears a force must be reached: the force
times the remaining distance is what the objective could still gain.
"""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import numpy as np

from ...common import roundoff
from ...common.devices import Array
from ...second_order.model import Ranges, positive_or
from .model import ProgramModel
from .program import Linearised
from .scaled import Found

# All of an entry's own terms vanish at an interior minimum. So its gradient's change over the
# variables' sizes counts among them by this fraction, and the median entry's terms by its root.
_TERM_SHARE = 0.01


class Tested(NamedTuple):
    at: Linearised
    multipliers: Array
    violation: float  # the largest, relative to its row's size
    stationarity: float  # the largest relative residual


def is_near(residual: float, tol: float) -> bool:
    """Whether a relative residual has a quarter of the digits that `tol` asks for.

    Such a point is worth refining, and a point with fewer is no better than a fresh start.
    """
    return residual <= tol**0.25


def tested(model: ProgramModel, found: Found, tol: float) -> Tested:
    program = model.program
    at = found.at
    if at.is_finite:
        at = model.at(_on_the_bounds(model, at, tol))
    if not at.is_finite:
        return Tested(at, np.zeros(program.shape[0]), np.inf, np.inf)
    units, sizes = model.units(at)
    sizes = positive_or(sizes, 1.0)
    multipliers = found.multipliers
    if multipliers is None:
        multipliers = best_multipliers(model, at, units, sizes, tol)
    multipliers = _allowed(program.bounds, at.values, np.finfo(float).max).nearest(multipliers)

    force = -at.gradient - program.transposed_times(at.entries, multipliers)
    room = np.where(force > 0, program.box.ub - at.z, at.z - program.box.lb)
    residuals = abs(force) * np.minimum(units, room)
    # The tolerance must allow for the rounding of the gradient's change.
    least_share = max(_TERM_SHARE, min(roundoff.accumulated(model.eps) / tol, 1.0))
    is_zero = abs(at.z) < _TERM_SHARE * units  # Its unit is small already.
    share = np.where(is_zero, 1.0, least_share)
    own = (abs(at.gradient) + share * model.curvature(at, units, multipliers)) * units
    # Huge multipliers of dependent rows cancel each other, and must not hide a residual.
    pulls = program.transposed_times(abs(at.entries), abs(multipliers)) * units
    terms = own + np.minimum(pulls, own.max() / tol**0.5)
    terms += _TERM_SHARE**0.5 * np.quantile(terms, 0.5, method="lower")

    nearest = program.bounds.nearest(at.values)
    gains = abs(multipliers * (program.bounds.active_bound(multipliers, nearest) - nearest))
    relative = np.append(residuals / terms, gains / (_TERM_SHARE * terms.max()))
    stationarity = relative[np.append(residuals, gains) != 0].max(initial=0.0)
    violation = (abs(at.values - nearest) / sizes).max()
    # An interior-point method leaves every inequality a tiny multiplier.
    multipliers = _allowed(program.bounds, at.values, tol**0.5 * sizes).nearest(multipliers)
    return Tested(at, multipliers, float(violation), float(stationarity))


def _on_the_bounds(model: ProgramModel, at: Linearised, tol: float) -> Array:
    """Put the variables that are within a rounding error of a bound on it."""
    box = model.program.box
    reach = max(tol**2, model.eps) * model.units(at)[0]
    z = np.where(at.z <= box.lb + reach, box.lb, np.where(at.z >= box.ub - reach, box.ub, at.z))
    return model.program.with_exact_zeros(z)


def _allowed(bounds: Ranges, values: Array, gaps: Array | float) -> Ranges:
    """Return the range of each multiplier: that of a bound's sign if it is near, and else zero."""
    least = np.where(values <= bounds.lb + gaps, -np.inf, 0.0)
    return Ranges(least, np.where(values >= bounds.ub - gaps, np.inf, 0.0))


def best_multipliers(
    model: ProgramModel, at: Linearised, units: Array, sizes: Array, tol: float
) -> Array:
    """Return the allowed ones that leave the least residual."""
    from scipy.optimize import nnls  # It is slow to import.

    program = model.program
    rows = _allowed(program.bounds, at.values, tol * sizes)
    box = _allowed(program.box, at.z, tol * units)
    normals = np.vstack([program.dense(at.entries) * units / sizes[:, None], np.eye(len(units))])
    upper = np.flatnonzero(np.append(rows.ub, box.ub))
    lower = np.flatnonzero(np.append(rows.lb, box.lb))
    multipliers = np.zeros(len(normals))
    scale = abs(at.gradient * units).max()
    if len(upper) + len(lower) and scale:
        signed = np.vstack([normals[upper], -normals[lower]]).T
        with contextlib.suppress(RuntimeError):  # It may run out of iterations.
            weights, _ = nnls(signed, -at.gradient * units / scale)
            multipliers[upper] += weights[: len(upper)]
            multipliers[lower] -= weights[len(upper) :]
    return multipliers[: len(sizes)] * scale / sizes
