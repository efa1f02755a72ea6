"""A limited-memory BFGS model of h, and its minimiser under g, Q and the constraints.

The model's matrix is B = M·D − Fᵀ K⁻¹ F, with D the diagonal metric: the compact form of Byrd,
Nocedal and Schnabel. Its minimiser is the ordinary v step with the gradient corrected by −Fᵀa, for
a short vector a that Newton's method finds. So it meets g, Q and the constraints exactly.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ....projection.problem import Problem
from ....projection.projector import ProxResult
from ...state import State
from . import active_set

_MAX_PAIRS = 100  # of vectors in the history. The small systems cost the cube of their number.
_MAX_HISTORY_ENTRIES = 2**20  # in its moves, and again in its changes: 8 MB each in float64
_ENTRIES_PER_ROW = 5  # It may always hold this many for each exact row, as their factor holds more.
LEAST_PAIRS = 4  # A shorter history models too little curvature to be worth its cost.
# With prox terms or ranges a step costs about 6·pairs²·(entries that move) multiplications.
_MAX_WORK = 2**19
_FIXED_PER_FREE = 4  # This many fixed entries cost as much as one that moves.
# Newton's method on the model usually needs one v step, and many if B is ill-conditioned.
_MAX_V_STEPS = 30
# If it has not settled after this many, it is likely to cycle, so an active-set method restarts it.
_V_STEPS_BEFORE_ACTIVE_SET = 4
_V_STEPS_PER_BARRIER_SOLVE = 12  # One that takes the barrier method costs about as much.
# It has settled once the gain and the curvature, which are equal at the minimiser, are this close.
_SETTLED_MISMATCH = 0.1
_STEP_CUT = 4  # divides a Newton step that made things worse, as it has crossed too many bounds
_MAX_CUTS = 6  # A step that is still no better is at a kink, so Newton's method goes on from there.


class Proposal(NamedTuple):
    v: Tensor
    lam: Tensor
    gain: float  # the decrease that the linearised objective promises, at least
    curvature: float  # ⟨v − x, B (v − x)⟩
    step: ProxResult | None = None  # the v step that gave it, unless the feasible set is a plane

    @property
    def reach(self) -> float:
        """The fraction of the way to v that is best in the model."""
        return self.gain / self.curvature if self.curvature > 1.1 * self.gain > 0 else 1.0

    @property
    def decrease(self) -> float:
        t = self.reach
        return t * self.gain - t * t * self.curvature / 2 if self.gain > 0 < self.curvature else 0.0


class Search(NamedTuple):
    """The model's minimiser, and what finding it has measured and cost."""

    proposal: Proposal
    residual: float  # at x
    barrier_solves: int = 0


def propose(p: Problem, s: State) -> Search:
    return _on_plane(p, s) if p.is_plane else _in_general(p, s)


def room(p: Problem, size: int) -> int:
    """Return how many pairs of this size the memory allows."""
    entries = max(_MAX_HISTORY_ENTRIES, _ENTRIES_PER_ROW * p.system.rows * p.has_exact_rows)
    return min(_MAX_PAIRS, entries // size)


def capacity(p: Problem, move: Tensor) -> int:
    """Return how many pairs the history may hold, after this move."""
    pairs = room(p, len(move))
    if p.is_plane:
        return pairs
    entries = int(move.count_nonzero()) + len(move) // _FIXED_PER_FREE
    return min(pairs, max(LEAST_PAIRS, math.isqrt(_MAX_WORK // (entries or 1))))


def _on_plane(p: Problem, s: State) -> Search:
    """With only equalities the minimiser is explicit: the two-loop recursion, in matrix form."""
    r, lam = p.plane.tangent(s.iterate.point.gradient)
    S = s.history.moves
    Y = s.history.changes
    R = s.history.products
    if S is None or Y is None or R is None:
        back = p.geometry.raised(r) / s.step_sizes.M
    else:
        a = torch.linalg.solve_triangular(R, S.mv(r).unsqueeze(1), upper=True).squeeze(1)
        back = p.geometry.raised(
            torch.addmv(r, Y.t(), a, beta=1 / s.step_sizes.M, alpha=-1 / s.step_sizes.M)
        )
        b = torch.linalg.solve_triangular(
            R.t(), torch.addmv(a, Y, back, alpha=-1).unsqueeze(1), upper=False
        )
        back = torch.addmv(back, S.t(), b.squeeze(1))
    gain = float(r.dot(back))
    return Search(Proposal(p.plane.correct(s.x - back), lam, gain, gain), p.geometry.dual_norm(r))


def _in_general(p: Problem, s: State) -> Search:
    """Find a by Newton's method, in float64 because B may be very ill-conditioned."""
    geometry = p.geometry
    tau = 1 / s.step_sizes.M
    x = s.x.double()
    gradient = s.iterate.point.gradient.double()
    step, residual = p.v_step.residual(x, gradient, s.iterate.lam.double(), tau)
    if s.history.moves is None or s.history.changes is None or not step.solved:
        gain = tau * residual * residual if step.solved else 0.0
        return Search(
            Proposal(step.v.to(s.x), step.lam.to(s.x), gain, gain, step),
            residual,
            step.took_barrier,
        )

    F, K = _compact_form(p, s.history.moves, s.history.changes, s.step_sizes.M)
    K_factor = torch.linalg.lu_factor_ex(K)[:2]
    a = base = update = K.new_zeros(len(K))
    proposals = []
    least = math.inf
    t = 1.0
    barrier_solves = 0
    while True:
        move = step.v - x
        image = F @ move
        length = s.step_sizes.M * geometry.norm(move) ** 2
        wanted = torch.linalg.lu_solve(*K_factor, image[:, None])[:, 0]
        gain = length - float(a.dot(image))
        curvature = length - float(wanted.dot(image))
        proposals.append(Proposal(step.v.to(s.x), step.lam.to(s.x), gain, curvature, step))
        settled = len(proposals) > 1 and abs(gain - curvature) <= _SETTLED_MISMATCH * curvature
        barrier_solves += step.took_barrier
        effort = len(proposals) + (_V_STEPS_PER_BARRIER_SOLVE - 1) * barrier_solves
        if settled or (effort > _MAX_V_STEPS and len(proposals) > 1):
            break
        error = geometry.dual_norm((a - wanted) @ F)
        t /= _STEP_CUT
        is_cycling = len(proposals) == _V_STEPS_BEFORE_ACTIVE_SET
        found = _by_active_set(p, s, F, K_factor) if is_cycling else None
        if found is not None:
            base = found
            update = torch.zeros_like(a)
            least = math.inf
            t = 1.0
        elif error < least or t < _STEP_CUT**-_MAX_CUTS:
            jacobian = torch.add(K, p.v_step.sensitivity(step, tau, F), alpha=-tau)
            update = torch.linalg.solve_ex(jacobian, image - K @ a)[0]
            base = a
            least = error
            t = 1.0
        a = torch.add(base, update, alpha=t)
        if not math.isfinite(float(a.sum())):
            break
        step = p.v_step.take(x, torch.addmv(gradient, F.T, a, alpha=-1), step.lam, tau)
        if not step.solved:
            break
    return Search(max(proposals, key=lambda proposal: proposal.decrease), residual, barrier_solves)


def _by_active_set(
    p: Problem, s: State, F: Tensor, K_factor: tuple[Tensor, Tensor]
) -> Tensor | None:
    """Return a from an active-set method, which assumes that the active rows stay the same."""
    if not (p.geometry.terms and active_set.is_possible(p, s.x)):
        return None
    system = p.system
    x = s.x.double()
    terms = active_set.EntrywiseTerms.of(p, x)
    active = ((system.lb == system.ub) | (s.iterate.lam != 0)).nonzero()[:, 0].tolist()
    if int(terms.are_free(x).count_nonzero()) + len(active) > active_set.MAX_SIZE:
        return None
    right = torch.linalg.lu_solve(*K_factor, F)
    diagonal = p.geometry.lowered(torch.full_like(x, s.step_sizes.M))
    model = active_set.Quadratic(s.iterate.point.gradient.double(), diagonal, F, right)
    return right.mv(active_set.minimise(model, terms, x, system.dense_rows(active, x)) - x)


def _compact_form(p: Problem, S: Tensor, Y: Tensor, M: float) -> tuple[Tensor, Tensor]:
    k = len(S)
    S = S.double()
    F = S.new_empty(2 * k, S.shape[1])
    K = S.new_zeros(2 * k, 2 * k)
    F[:k] = Y
    torch.mul(S, p.geometry.lowered(S.new_full(S.shape[1:], M)), out=F[k:])
    if 4 * int(S[0].count_nonzero()) < S.shape[1]:
        moved = S.abs().sum(0).nonzero()[:, 0]
        K[k:] = S.index_select(1, moved) @ F.index_select(1, moved).T
    else:
        K[k:] = S @ F.T
    K[:k, k:] = K[k:, :k].tril_(-1).T
    K.diagonal()[:k] = -1
    return F, K
