"""Newton steps with a measured Hessian, for when the gradient is down to its rounding.

Rounding leaves a residual along the directions of high curvature, which exceeds the slope along
those of low curvature (the soft ones). It has no component along moves that are conjugate to the
first. Each free entry costs a call, so this is for the end of a small or a sparse problem.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...common import deadline, devices, roundoff
from ...common.oracle import Oracle, Point
from ...projection.problem import Problem
from ..phases.quasi_newton import active_set
from ..scaling.probes import REACH
from ..stopping.stationarity import typical_size

_ROUNDS = 5
_FINE_EPS = 1e-10  # The search is for float32. Few models are too ill-conditioned for float64.
_ROUNDINGS = 16  # This many roundings can give a flat direction an apparent curvature.
# The largest asymmetry that is accepted, in a basis in which the Hessian should be 1.
_ERROR = 0.25
# Conjugate moves miss the softest direction, and the steps had a slightly different metric. That
# explains a least curvature of up to this many times theirs.
_OVERSTATED = 1e3
_FLAT = 1e-2  # A direction that has not been measured gets this fraction of the least curvature.
_FAR = 0.3  # of ‖x‖
_RANK = 1e-10  # A smaller fraction of the largest singular value marks a dependent row.


class Pair(NamedTuple):
    move: Tensor
    change: Tensor  # of the gradient


def finish(p: Problem, h: Oracle, point: Point, tol: float, least_curvature: float) -> Point | None:
    """Return the end of two Newton steps of at most √tol of x, if a few steps lead to those.

    The Hessian must show about the least curvature that the run's steps have met. Rounding, or the
    walls of a curving valley, can hide that from the probes, and the steps are then too short.
    """
    if not _is_possible(p, point.x):
        return None
    for _ in range(_ROUNDS):
        face = _Face(p, point.x.double(), tol)
        if face.size > active_set.MAX_SIZE or (shift := face.along_rows(face.x - point.x)) is None:
            return None
        point = h((point.x + shift).to(point.x)) if shift.any() else point
        if not point.finite:
            return None
        hessian = _Hessian(p, h, point, face)
        for is_second in False, True:  # Rounding alone could make one step short.
            if not point.finite or (found := hessian.minimiser(point)) is None:
                return None
            x = point.x
            point = h(found.v.to(point.x))
            if p.geometry.distance(point.x, x) > tol**0.5 * typical_size(p, x, x != 0):
                break
            if is_second:
                is_proof = point.finite and found.is_optimal and hessian.is_symmetric()
                return point if is_proof and hessian.resolves(least_curvature) else None
    return None


def finds_a_soft_direction(p: Problem, h: Oracle, point: Point, tol: float, calls: int) -> bool:
    """Look for a curvature that is too small for the dtype, if about so many calls will do."""
    if p.eps < _FINE_EPS or not _is_possible(p, point.x):
        return False
    face = _Face(p, point.x.double(), tol)
    if face.size > min(calls, active_set.MAX_SIZE):
        return False
    return _Hessian(p, h, point, face).has_a_soft_direction()


def _is_possible(p: Problem, x: Tensor) -> bool:
    is_precise = p.eps < REACH * REACH and not devices.is_limited(x.device)
    return is_precise and p.system.is_affine and active_set.is_possible(p, x)


class _Face:
    """x, with each entry put on a bound or kink that it nearly touches, and its feasible moves."""

    def __init__(self, p: Problem, x: Tensor, tol: float) -> None:
        self.terms = terms = active_set.Terms.of(p, x)
        self.rows = p.system.dense_rows(range(p.system.rows), x)
        self.unit = p.geometry.raised(torch.ones_like(x)).sqrt()
        size = self.unit * p.geometry.norm(x)
        for bound in terms.kink.clamp(terms.lb, terms.ub), terms.lb, terms.ub:
            x = bound.where((x - bound).abs() <= tol * size, x)
        self.x = x
        self.is_free = terms.are_free(x)
        # The inner entries can go either way, as far as a probe does.
        self.is_inner = self.is_free & (torch.minimum(x - terms.lb, terms.ub - x) > REACH * size)
        self.size = int(self.is_free.count_nonzero()) + len(self.rows)
        self._inner_rows = (self.rows * self.unit)[:, self.is_inner]

    def inner_moves(self) -> Tensor:
        """Return a basis of the moves of the inner entries that keep to the rows."""
        _, sigma, basis = torch.linalg.svd(self._inner_rows)
        basis = basis[int((sigma > _RANK * sigma[:1]).count_nonzero()) :]
        moves = self.x.new_zeros(len(basis), len(self.x))
        moves[:, self.is_inner] = basis
        return moves * self.unit

    def outer_move(self, entry: int) -> Tensor | None:
        """Return a move of this entry that keeps to the rows."""
        move = torch.zeros_like(self.x)
        move[entry] = 1
        return self.along_rows(move)

    def along_rows(self, move: Tensor) -> Tensor | None:
        """Adjust the inner entries so that the move keeps to the rows, or return None."""
        terms = self.rows.abs() @ move.abs()
        shift = torch.linalg.pinv(self._inner_rows, rtol=_RANK) @ (self.rows @ move)
        move[self.is_inner] -= shift * self.unit[self.is_inner]
        return move if (self.rows @ move).norm() <= _RANK**0.5 * terms.norm() else None

    def room(self, move: Tensor) -> float:
        """Return the fraction of the move that stays within the bounds."""
        bound = torch.where(move > 0, self.terms.ub, self.terms.lb)
        return min(1.0, float(((bound - self.x) / move).masked_fill_(move == 0, 1.0).min()))


class _Hessian:
    """Conjugate moves from one point, and the gradient's changes, with products of 1."""

    def __init__(self, p: Problem, h: Oracle, start: Point, face: _Face) -> None:
        self._p = p
        self._h = h
        self._start = start
        self._face = face
        self._pairs: list[Pair] = []
        self._stiffest = 0.0
        self._is_positive = True
        for move in face.inner_moves():
            self._measure(move, self._pairs)
        self._inner_pairs = self._pairs.copy()
        self._is_known = face.is_inner

    def minimiser(self, point: Point) -> active_set.Solution | None:
        """Measure along the free entries, and along those that the model sets free from here."""
        face = self._face
        x = point.x.double()
        is_new = face.is_free & ~self._is_known
        while int((self._is_known | is_new).count_nonzero()) <= active_set.MAX_SIZE:
            for entry in is_new.nonzero()[:, 0].tolist():
                move = face.outer_move(entry)
                if move is None:
                    return None
                self._measure(move, self._inner_pairs)
            if not self._pairs:
                return None
            self._is_known = self._is_known | is_new
            found = active_set.minimise(self._model(point), face.terms, x, face.rows)
            is_new = (found.v != x) & ~self._is_known
            if not is_new.any():
                return found
        return None

    def resolves(self, least_curvature: float) -> bool:
        """Whether it shows about this curvature, and float64 can solve a model that has it."""
        lengths = [self._p.geometry.norm(move) for move, _ in self._pairs]
        least = max(lengths) ** -2
        largest = min(lengths) ** -2
        if least < torch.finfo(torch.float64).eps * largest:
            return False
        # The steps may have met their curvature in entries that are now fixed.
        return least <= _OVERSTATED * least_curvature or not self._face.is_free.all()

    def is_symmetric(self) -> bool:
        """Whether the changes are those of one Hessian, and so are not rounding."""
        moves, changes = map(torch.stack, zip(*self._pairs, strict=True))
        error = (moves @ changes.T).fill_diagonal_(0)
        return self._is_positive and float(torch.linalg.matrix_norm(error, 2)) <= _ERROR

    def has_a_soft_direction(self) -> bool:
        """Whether a curvature is below ε of the largest. A flat direction's does not repeat."""
        norm = self._p.geometry.norm
        eps = self._p.eps
        moves = sorted((pair.move for pair in self._pairs), key=norm)  # the stiffest first
        stiff = [move for move in moves if roundoff.significant(eps) * norm(move) <= norm(moves[0])]
        if len(stiff) == len(moves):
            return False
        soft = moves[len(stiff)]
        curvatures = []
        for fraction in _FAR, -_FAR, _FAR / 2:
            pair = self._secant(soft * (fraction * norm(self._start.x) / norm(soft)))
            if pair is None:
                return False
            curvature = pair.move.dot(pair.change) - sum(old.dot(pair.change) ** 2 for old in stiff)
            curvatures.append(float(curvature) / (norm(pair.move) ** 2 or math.inf))
        from_rounding = (_ROUNDINGS * eps / norm(moves[0])) ** 2
        return min(curvatures) > max(from_rounding, (1 - _ERROR) * max(curvatures))

    def _measure(self, move: Tensor, earlier: list[Pair]) -> None:
        geometry = self._p.geometry
        for old in earlier:
            move = move - old.change.dot(move) * old.move
        move = move * (geometry.norm(self._start.x) / geometry.norm(move))
        pair, curvature = self._probe(REACH * move)
        if (
            curvature * (_FAR / REACH) ** 2 < self._stiffest
        ):  # A soft direction needs a longer move.
            pair, curvature = self._probe(_FAR * move)
        if curvature > 0:
            self._pairs.append(Pair(pair.move / curvature**0.5, pair.change / curvature**0.5))
        self._stiffest = max(self._stiffest, curvature)
        self._is_positive &= curvature > 0

    def _probe(self, move: Tensor) -> tuple[Pair, float]:
        """Measure along a move. Return the pair, made conjugate, and its curvature."""
        pair = self._secant(move)
        if pair is None:
            return Pair(move, move), 0.0
        move, change = pair
        for old in self._pairs:
            fraction = old.change.dot(move)
            move = move - fraction * old.move
            change = change - fraction * old.change
        return Pair(move, change), float(move.dot(change))

    def _secant(self, move: Tensor) -> Pair | None:
        deadline.check()
        start = self._start
        (forth, back) = map(self._face.room, (move, -move))
        target = start.x + (forth if forth >= back else -back) * move
        end = self._h(self._p.geometry.project(target.to(start.x)))
        if not end.finite:
            return None
        return Pair(end.x.double() - start.x, end.gradient.double() - start.gradient)

    def _model(self, point: Point) -> active_set.Quadratic:
        longest = max(self._p.geometry.norm(move) for move, _ in self._pairs)
        changes = torch.stack([change for _, change in self._pairs])
        diagonal = _FLAT / (longest * self._face.unit).square()
        return active_set.Quadratic(point.gradient.double(), diagonal, changes, -changes)
