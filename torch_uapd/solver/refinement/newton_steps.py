"""Newton steps as a proof of convergence, for when the gradient is down to its rounding.

Rounding leaves a residual along the directions of high curvature, which exceeds the slope along
those of low curvature (the soft ones). It has no component along moves that are conjugate to the
first. Each free entry costs a call, so this is for the end of a small or a sparse problem.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from ...common import deadline, devices, roundoff
from ...common.oracle import Oracle, Point
from ...projection.problem import Problem
from ...second_order.hessians import ConjugateHessian, Pair
from ..quadratic_model import Minimiser, QuadraticModel
from ..scaling.probes import REACH
from ..stopping.stationarity import typical_size
from .face import Face

_MAX_SIZE = 128  # free entries and rows
_MAX_PARAMETERS = 2**14  # There is a dense vector for each row, and two for each free entry.
_ROUNDS = 5  # of measuring the Hessian, if the steps are still long
_LONG_REACH = 0.3  # of a probe along a soft direction, relative to ‖x‖
_REPEATS = 0.75  # A curvature is real if probes of other lengths show this fraction of it.
# Conjugate moves miss the softest direction, and the steps had a slightly different metric. That
# explains a least curvature of up to this many times theirs.
_OVERSTATED = 1e3
_UNMEASURED = 1e-2  # A direction that has no pair gets this fraction of the least curvature.


def finish(p: Problem, h: Oracle, point: Point, tol: float, least_curvature: float) -> Point | None:
    """Return the end of two Newton steps of at most √tol of x, if a few steps lead to those.

    The Hessian must show about the least curvature that the run's steps have met. Rounding, or the
    walls of a curving valley, can hide that from the probes, and the steps are then too short.
    """
    if not _is_possible(p, point.x):
        return None
    model = QuadraticModel(p, point.x)
    for _ in range(_ROUNDS):
        face = Face(p, point.x.double(), tol)
        if face.size > _MAX_SIZE or (shift := face.along_rows(face.x - point.x)) is None:
            return None
        point = h((point.x + shift).to(point.x)) if shift.any() else point
        if not point.finite:
            return None
        hessian = _FaceHessian(p, h, point, face)
        for is_second in False, True:  # Rounding alone could make one step short.
            found = hessian.minimiser(model, point) if point.finite else None
            if found is None:
                return None
            x = point.x
            point = h(found.x.to(point.x))
            if p.geometry.distance(point.x, x) > tol**0.5 * typical_size(p, x, x != 0):
                break
            if is_second:
                is_proof = point.finite and not found.is_damped
                return point if is_proof and hessian.is_reliable(least_curvature) else None
    return None


def finds_a_soft_direction(p: Problem, h: Oracle, point: Point, tol: float, calls: int) -> bool:
    """Look for a curvature that is too small for the dtype, if about so many calls will do.

    In float32 such a direction can escape every step, as in a cubic in calendar years.
    """
    # Few models are too ill-conditioned for float64.
    is_float64 = p.eps < torch.finfo(torch.float32).eps
    if is_float64 or not _is_possible(p, point.x):
        return False
    face = Face(p, point.x.double(), tol)
    if face.size > min(calls, _MAX_SIZE):
        return False
    return _FaceHessian(p, h, point, face).has_a_soft_direction()


def _is_possible(p: Problem, x: Tensor) -> bool:
    is_precise = p.eps < REACH * REACH and not devices.is_limited(x.device)
    is_small = p.system.rows < _MAX_SIZE and len(x) <= _MAX_PARAMETERS
    return is_precise and is_small and p.geometry.is_entrywise and not p.has_dual_steps


class _FaceHessian:
    """h's Hessian at one point, along the inner entries and any others that come free."""

    def __init__(self, p: Problem, h: Oracle, start: Point, face: Face) -> None:
        self._p = p
        self._h = h
        self._start = start
        self._face = face
        self._hessian = ConjugateHessian(self._secant, REACH, _LONG_REACH)
        for move in face.inner_moves():
            self._hessian.add(move, conjugate_to=self._hessian.pairs)
        self._inner_pairs = self._hessian.pairs.copy()
        self._is_measured = face.is_inner.clone()

    def minimiser(self, model: QuadraticModel, point: Point) -> Minimiser | None:
        """Minimise over the free entries, and add fixed ones for as long as one would move."""
        face = self._face
        new = (face.is_free & ~self._is_measured).nonzero()[:, 0].tolist()
        while int(self._is_measured.count_nonzero()) + len(new) <= _MAX_SIZE:
            if not (all(map(self._measure_entry, new)) and self._hessian.pairs):
                return None
            entries = self._is_measured.nonzero()[:, 0]
            changes = self._hessian.changes
            floor = _UNMEASURED * min(self._curvatures()) / face.unit[entries].square()
            hessian = changes[:, entries].T @ changes[:, entries] + floor.diag()
            found = model.minimise(
                point.x, point.gradient, hessian.numpy(force=True), entries.numpy(force=True)
            )
            if found is None:
                return None
            gradient = point.gradient + changes.T @ (changes @ (found.x - point.x))
            pulls = abs(model.unbalanced(found, gradient))
            pulls *= devices.on_host(face.unit * ~self._is_measured)
            if not pulls.any():
                return found
            new = [int(np.argmax(pulls))]
        return None

    def is_reliable(self, least_curvature: float) -> bool:
        """Whether it is positive definite, and shows about this curvature of the run's steps."""
        curvatures = self._curvatures()
        if min(curvatures) < torch.finfo(torch.float64).eps * max(curvatures):
            return False  # The model's matrix has lost the least one.
        # The steps may have met their curvature in entries that are now fixed.
        is_low_enough = min(curvatures) <= _OVERSTATED * least_curvature
        is_low_enough |= not self._face.is_free.all()
        return is_low_enough and self._hessian.is_positive_definite()

    def has_a_soft_direction(self) -> bool:
        """Whether a curvature is below ε of the largest. A flat direction's does not repeat."""
        norm = self._p.geometry.norm
        eps = self._p.eps
        moves = sorted((pair.move for pair in self._hessian.pairs), key=norm)  # the stiffest first
        stiff = [move for move in moves if roundoff.significant(eps) * norm(move) <= norm(moves[0])]
        if len(stiff) == len(moves):
            return False
        curvatures = []
        for reach in _LONG_REACH, -_LONG_REACH, _LONG_REACH / 2:
            pair = self._secant(moves[len(stiff)], reach)
            if pair is None:
                return False
            curvature = pair.curvature - sum(float(old.dot(pair.change)) ** 2 for old in stiff)
            curvatures.append(curvature / (norm(pair.move) ** 2 or math.inf))
        # A difference has the errors of two gradients, which give a flat direction this curvature.
        from_rounding = (2 * roundoff.worst(eps) / norm(moves[0])) ** 2
        return min(curvatures) > max(from_rounding, _REPEATS * max(curvatures))

    def _curvatures(self) -> list[float]:
        """Return the curvature along each pair's move, in the metric."""
        return [self._p.geometry.norm(pair.move) ** -2 for pair in self._hessian.pairs]

    def _measure_entry(self, entry: int) -> bool:
        """Return False if the rows do not let it move."""
        move = self._face.outer_move(entry)
        if move is None:
            return False
        self._hessian.add(move, conjugate_to=self._inner_pairs)
        self._is_measured[entry] = True
        return True

    def _secant(self, direction: Tensor, reach: float) -> Pair | None:
        """Evaluate h at this fraction of ‖x‖ along the direction, or nearer if bounds require."""
        deadline.check()
        geometry = self._p.geometry
        start = self._start
        move = reach * (direction * (geometry.norm(start.x) / geometry.norm(direction)))
        target = start.x + self._face.within_bounds(move)
        end = self._h(geometry.project(target.to(start.x)))
        if not end.finite:
            return None
        return Pair(end.x.double() - start.x, end.gradient.double() - start.gradient)
