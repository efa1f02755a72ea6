"""An interior-point method for the projections that Newton's method on the dual fails to solve.

On a degenerate problem Newton's method finds only a few active bounds in each iteration.
Mehrotra's predictor-corrector method approaches all of them at once. It uses the same
factorisations, so it runs on the same device and gains from the same structure of A.

The projection comes as a quadratic program in variables w, called pieces:

    minimise Σ quadratic·w²/2 − linear·w  subject to  A v − y = 0  and  lb ≤ w ≤ ub.

v is the projected point, and y holds the rows' values. Each entry of (v, y), called a slot, is a
sum of pieces. Most slots have one, and an L1 term has one for each side of its kink. A soft row has
one within its bounds, and one beyond each bound, which costs the row's penalty for each unit.
E w stands for A v − y below, and u for its multipliers.

Each finite bound has a sign (+1 if lower, −1 if upper), a slack s > 0 and a multiplier ν > 0. The
method drives three residuals to zero, together with μ, the mean of the products s·ν:

    row residual    = E w
    slack residual  = sign·(w − bound) − s
    dual residual   = quadratic·w − linear + Eᵀu − Σ sign·ν, summed over each piece's bounds.

An iteration factors one matrix, and solves with it twice. The predictor is Newton's step towards
s·ν = 0. How far it gets sets the smaller μ at which the corrector aims. The corrector is the step
that is taken, shortened so that s and ν stay positive.

A slot's unit is how far it changes in a move of length 1 in the projection's metric: for a row,
the row's norm. Sizes are compared in units: a piece or a slack is divided by its slot's unit, and
a multiplier or a gradient is multiplied by it. So the result does not depend on the rows' scales.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..common import deadline
from ..constraints.factors import Normal
from ..constraints.factors.base import LEAST_DAMPING
from ..constraints.system import System
from .pieces import Pieces

# A path usually takes about 20 iterations. One that takes this many has started badly.
_MAX_ITERATIONS = 70
# The relative error that the iterations aim at. It is near the rounding of float64.
_TARGET_ERROR = 1e-13
# The error that counts as solved, since an ill-conditioned problem does not reach the target.
_ACCEPTED_ERROR = 1e-9
# Below this error a later iterate is the better one, as it shows the active bounds more clearly.
_NEGLIGIBLE_ERROR = 1e-11
# If μ is below this share of the error, the rest is rounding or infeasibility, and will stay.
_STALLED_SHARE = 1e-9
# A step goes at most this fraction of the way to a zero of s or ν, which must stay positive.
_FRACTION_TO_BOUNDARY = 0.995
# This curvature, in units, keeps the system regular where a piece has none and no bound is near.
_LEAST_CURVATURE = 1e-14
# The first s and ν are about this multiple of the guess's error, to leave room for correcting it.
_START_MARGIN = 3
# That error counts as at least this fraction of the guess, or the start would be on the boundary.
_LEAST_START_ERROR = 1e-3
# The first products s·ν differ by at most this factor, because unequal ones make the steps short.
_MAX_START_SPREAD = 100
# A second path starts with ν larger by this factor. `solve` says why.
_RETRY_MULTIPLIER_FACTOR = 1e4


class _Program:
    """The quadratic program. Its vectors have an entry for each slot, piece, row or bound."""

    def __init__(self, system: System, pieces: Pieces, slot_units: Tensor) -> None:
        self.system = system
        self.n = system.A.shape[1]  # The first n slots are v, and the others y.
        # A piece with lb = ub has no interior, so it becomes a constant in its slot.
        is_constant = pieces.lb == pieces.ub
        constants = pieces.lb.where(is_constant, 0)
        self._constants = torch.zeros_like(slot_units).index_add_(0, pieces.slots, constants)
        self.pieces = pieces.where(~is_constant)

        lower = self.pieces.lb.isfinite().nonzero()[:, 0]
        upper = self.pieces.ub.isfinite().nonzero()[:, 0]
        self._piece_of_bound = torch.cat([lower, upper])
        self._bounds = torch.cat([self.pieces.lb[lower], self.pieces.ub[upper]])
        self.signs = torch.cat([slot_units.new_ones(len(lower)), -slot_units.new_ones(len(upper))])

        self.slot_units = slot_units
        self.row_units = slot_units[self.n :]
        self.piece_units = slot_units[self.pieces.slots]
        self.bound_units = self.at_bounds(self.piece_units)
        self.is_of_v = self.pieces.slots < self.n
        # In units, the penalty of each piece that is a soft row's violation. Zero for the others.
        self.penalties = self.pieces.linear.abs() * self.piece_units * ~self.is_of_v

    def slots(self, w: Tensor) -> Tensor:
        """Return (v, y) as one vector."""
        return self._constants.index_add(0, self.pieces.slots, w)

    def row_residual(self, slots: Tensor) -> Tensor:
        """Return A v − y."""
        return self.system.A.apply(slots[: self.n]) - slots[self.n :]

    def adjoint(self, u: Tensor) -> Tensor:
        """Return Eᵀu."""
        return torch.cat([self.system.A.adjoint(u), -u]).index_select(0, self.pieces.slots)

    def gradient(self, w: Tensor, u: Tensor) -> Tensor:
        """Return quadratic·w − linear + Eᵀu."""
        return self.adjoint(u).addcmul_(self.pieces.quadratic, w).sub_(self.pieces.linear)

    def distances(self, w: Tensor) -> Tensor:
        """Return sign·(w − bound) for each bound."""
        return self.at_bounds(w).sub_(self._bounds).mul_(self.signs)

    def at_bounds(self, of_pieces: Tensor) -> Tensor:
        """Return for each bound the value of its piece."""
        return of_pieces.index_select(0, self._piece_of_bound)

    def sum_by_piece(self, of_bounds: Tensor) -> Tensor:
        return torch.zeros_like(self.piece_units).scatter_add_(0, self._piece_of_bound, of_bounds)

    def sum_by_slot(self, of_pieces: Tensor) -> Tensor:
        return torch.zeros_like(self.slot_units).scatter_add_(0, self.pieces.slots, of_pieces)


class _Variables(NamedTuple):
    """A point, or a step from one."""

    w: Tensor
    u: Tensor
    slack: Tensor
    nu: Tensor

    def moved(self, step: _Variables, t: float) -> _Variables:
        return _Variables(*(old.add(new, alpha=t) for old, new in zip(self, step, strict=True)))

    def mean_product(self) -> float:
        """Return μ."""
        return float(self.slack.dot(self.nu)) / max(1, len(self.slack))


class _Scales(NamedTuple):
    """The sizes, in units, to which errors are relative."""

    primal: float  # of (v, y)
    dual: float  # of the gradients and multipliers


class PathIterate:
    """A point with its residuals, and the projection and multipliers that it stands for."""

    def __init__(self, program: _Program, point: _Variables, scales: _Scales) -> None:
        """The dual scale given is a lower limit. The primal one serves only if (v, y) is zero."""
        self._program = program
        self.point = point
        slots = program.slots(point.w)
        self.row_residual = program.row_residual(slots)
        self.slack_residual = program.distances(point.w).sub_(point.slack)
        self.dual_residual = program.gradient(point.w, point.u)
        self.dual_residual -= program.sum_by_piece(program.signs * point.nu)
        self.mu = point.mean_product()
        self.scales = _Scales(
            primal=float((slots / program.slot_units).norm()) or scales.primal,
            dual=max(scales.dual, self._largest_multiplier_if_soft()),
        )
        relative_mu = self.mu / self.scales.primal / self.scales.dual
        self.error = self._relative_residuals() + relative_mu
        self.solved = self.error <= _ACCEPTED_ERROR
        self.has_stalled = not relative_mu > _STALLED_SHARE * self.error  # also if either is NaN

    @property
    def v(self) -> Tensor:
        program = self._program
        within_bounds = self.point.w.clamp(program.pieces.lb, program.pieces.ub)
        return program.slots(within_bounds)[: program.n]

    @property
    def u(self) -> Tensor:
        """u, made exactly zero on a row within its bounds, and exactly the penalty beyond them."""
        program = self._program
        u = self.point.u
        linear = program.pieces.linear  # For a row's piece it is zero, or ∓penalty beyond a bound.
        is_free = program.sum_by_piece(self.active_bounds().to(u)) == 0
        is_within = program.sum_by_slot((is_free & (linear == 0)).to(u))[program.n :] != 0
        paid = program.sum_by_slot(is_free * -linear)[program.n :]
        return program.system.admissible(torch.where(paid != 0, paid, u * ~is_within))

    def active_bounds(self) -> Tensor:
        """Return a mask of the bounds whose relative multiplier exceeds their relative slack."""
        program = self._program
        primal, dual = self.scales
        # The multiplier of a violation's bound is of the order of its penalty, however small.
        dual_scales = program.penalties.clamp(max=dual).where(program.penalties > 0, dual)
        relative_nu = self.point.nu * program.bound_units / program.at_bounds(dual_scales)
        return relative_nu > self.point.slack / program.bound_units / primal

    def _largest_multiplier_if_soft(self) -> float:
        """With soft rows the dual scale follows u. Their penalties could be far too large."""
        system = self._program.system
        if system.penalty is None:
            return 0.0
        return _largest(system.capped(self.point.u).abs() * self._program.row_units)

    def _relative_residuals(self) -> float:
        program = self._program
        rows = self.row_residual / program.row_units
        slacks = self.slack_residual / program.bound_units
        # A violation's residual has the rounding error of its penalty, however large.
        dual_scales = program.penalties.clamp(min=self.scales.dual)
        dual = self.dual_residual * program.piece_units / dual_scales
        return float(torch.cat([rows, slacks]).norm()) / self.scales.primal + float(dual.norm())


class _NewtonSystem:
    """The linearised equations at one iterate, with s and ν eliminated.

    With D = 1/(quadratic + Σ ν/s), and c the wanted change of the products s·ν:

        r = Σ sign·(c − ν·slack residual)/s − dual residual
        E D Eᵀ du = E D r + row residual
        dw = D (r − Eᵀdu),    ds = sign·dw + slack residual,    dν = (c − ν·ds)/s.

    Summed by slot, D makes E D Eᵀ = A diag(D of v) Aᵀ + diag(D of y).
    """

    def __init__(self, program: _Program, normal: Normal, now: PathIterate) -> None:
        self._program = program
        self._now = now
        curvature = program.sum_by_piece(now.point.nu / now.point.slack)
        curvature.add_(program.pieces.quadratic)
        curvature.add_(program.piece_units.pow(-2), alpha=_LEAST_CURVATURE)
        self._D = curvature.reciprocal_()
        by_slot = program.sum_by_slot(self._D)
        # Damping leaves a row residual of damping·du, so it is less if the multipliers are large.
        damping = LEAST_DAMPING * min(1.0, now.scales.primal / now.scales.dual)
        ridge = by_slot[program.n :].addcmul(program.row_units, program.row_units, value=damping)
        self._factor = normal.factor(by_slot[: program.n], ridge)

    def solve(self, c: Tensor) -> _Variables:
        program = self._program
        now = self._now
        _, _, slack, nu = now.point
        of_bounds = c.addcmul(nu, now.slack_residual, value=-1).mul_(program.signs).div_(slack)
        r = program.sum_by_piece(of_bounds).sub_(now.dual_residual)
        right_side = program.row_residual(program.sum_by_slot(self._D * r)).add_(now.row_residual)
        du = self._factor.solve(right_side)
        dw = r.sub_(program.adjoint(du)).mul_(self._D)
        d_slack = now.slack_residual.addcmul(program.signs, program.at_bounds(dw))
        d_nu = c.addcmul(nu, d_slack, value=-1).div_(slack)
        return _Variables(dw, du, d_slack, d_nu)


class Path:
    """The iterates from one start. If the constraints conflict, u tends to a proof of that."""

    def __init__(
        self, system: System, normal: Normal, pieces: Pieces, units: Tensor, u: Tensor
    ) -> None:
        """`normal` factors A diag Aᵀ, and `units` has the change of each slot in a unit move.

        u and `pieces.start` are guesses of the solution.
        """
        self._program = _Program(system, pieces, units)
        self._normal = normal
        self._start, self._first_scales = _starting_point(self._program, u)

    def iterates(self, nu_factor: float = 1.0) -> Iterator[PathIterate]:
        """Yield the start, with its ν times this factor, and then each iterate. Tests nothing."""
        start = self._start._replace(nu=self._start.nu * nu_factor)
        now = PathIterate(self._program, start, self._first_scales)
        yield now
        for _ in range(_MAX_ITERATIONS - 1):
            deadline.check()
            point = _next_point(_NewtonSystem(self._program, self._normal, now), now)
            scales = self._first_scales._replace(primal=now.scales.primal)
            now = PathIterate(self._program, point, scales)
            yield now


def solve(path: Path) -> PathIterate:
    """Return the best iterate of one or two attempts. It says whether it is `solved`.

    Ill-conditioned rows, such as second differences, need multipliers far above the violation.
    From a start below those all steps are short. So a path that runs out of iterations, without
    having stalled, is tried again from above.
    """
    best, last = _best_and_last(path.iterates())
    if best.solved or last.has_stalled:
        return best
    second, _ = _best_and_last(path.iterates(_RETRY_MULTIPLIER_FACTOR))
    return second if second.error < best.error else best


def _best_and_last(iterates: Iterator[PathIterate]) -> tuple[PathIterate, PathIterate]:
    """Iterate until a stall, or until two in a row meet the target with the same active bounds."""
    best: PathIterate | None = None
    active: Tensor | None = None
    for now in iterates:
        if best is None or now.error < max(best.error, _NEGLIGIBLE_ERROR):
            best = now
        earlier = active
        active = now.active_bounds() if now.error <= _TARGET_ERROR else None
        has_settled = earlier is not None and active is not None and active.equal(earlier)
        if has_settled or now.has_stalled:
            break
    assert best is not None
    return best, now


def _next_point(newton: _NewtonSystem, now: PathIterate) -> _Variables:
    """Take Mehrotra's step."""
    point = now.point
    to_zero = -point.slack * point.nu
    predictor = newton.solve(to_zero)
    t = _step_length(point, predictor)
    predicted_mu = point.moved(predictor, t).mean_product()
    wanted_mu = now.mu * min(1.0, predicted_mu / (now.mu or 1.0)) ** 3
    # The last term makes up for the product ds·dν, which the linearisation leaves out. It is
    # scaled by t, since a predictor that is blocked early overstates it.
    corrector = newton.solve(
        (to_zero + wanted_mu).addcmul_(predictor.slack, predictor.nu, value=-t)
    )
    return point.moved(corrector, _step_length(point, corrector))


def _step_length(point: _Variables, step: _Variables) -> float:
    """Return the longest t ≤ 1 that keeps s and ν safely positive."""
    fastest_fall = _largest(torch.minimum(step.slack / point.slack, step.nu / point.nu).neg_())
    return _FRACTION_TO_BOUNDARY / max(fastest_fall, _FRACTION_TO_BOUNDARY)


def _starting_point(program: _Program, u: Tensor) -> tuple[_Variables, _Scales]:
    """Keep the guesses of w and u, and choose s and ν of about the size of their error."""
    w = program.pieces.start.clamp(program.pieces.lb, program.pieces.ub)
    slots = program.slots(w)
    gradient = program.gradient(w, u)
    error = _error_of_guess(program, w, slots, gradient)
    size = _largest((slots / program.slot_units).abs_()) or error or 1.0
    typical_nu = _START_MARGIN * max(error, _LEAST_START_ERROR * size)
    typical_slack = min(typical_nu, _START_MARGIN * size)
    slack, nu = _centred(program, w, gradient, typical_slack, typical_nu)
    return _Variables(w, u, slack, nu), _Scales(size, max(size, _size_of_objective(program)))


def _error_of_guess(program: _Program, w: Tensor, slots: Tensor, gradient: Tensor) -> float:
    """Return the largest row residual or move of a projected gradient step, in units."""
    units = program.piece_units
    stepped = (w - gradient * units * units).clamp_(program.pieces.lb, program.pieces.ub)
    move = stepped.sub_(w).div_(units)
    return _largest(torch.cat([move, program.row_residual(slots) / program.row_units]).abs_())


def _centred(
    program: _Program, w: Tensor, gradient: Tensor, typical_slack: float, typical_nu: float
) -> tuple[Tensor, Tensor]:
    """Return the s and ν that w and its gradient imply, changed to have similar products."""
    units = program.bound_units
    product = typical_nu * typical_slack
    slack = program.distances(w).div_(units)
    nu = (program.signs * program.at_bounds(gradient)).mul_(units)
    nu = nu.clamp_(min=0).abs_()  # A −0 would make the next quotient −∞.
    slack = slack.maximum((product / nu).clamp_(max=typical_slack))
    nu = nu.clamp_(product / slack, _MAX_START_SPREAD * product / slack)
    return slack.mul_(units), nu.div_(units)


def _size_of_objective(program: _Program) -> float:
    """Minimise over v's pieces without the rows. Return the largest piece or gradient, in units."""
    _, quadratic, linear, lb, ub, _ = program.pieces
    w = (linear / quadratic).clamp(lb, ub)
    gradients = (quadratic * w - linear).abs_().mul_(program.piece_units)
    sizes = (w / program.piece_units).abs_()
    return _largest(torch.maximum(gradients, sizes).where(program.is_of_v, 0.0))


def _largest(values: Tensor) -> float:
    return float(values.max()) if len(values) else 0.0
