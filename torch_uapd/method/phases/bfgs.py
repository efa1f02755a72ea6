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

from ..state import State
from ..subproblem import active_set
from ..subproblem.problem import Problem

# The history holds at most this many pairs of vectors, and this many numbers in each half.
_MAX_PAIRS, _MAX_ENTRIES = 100, 2**20
_PER_ROW = 5  # It may always have this many numbers for each exact row, whose factor takes more.
LEAST_PAIRS = 4
# With prox terms or ranges a step costs about 6·pairs²·(entries that move) multiplications.
_MAX_WORK = 2**19
_HELD_SHARE = 4  # So many entries that are held cost as much as one that moves.
# Newton's method on the model usually needs one v step, and many if B is ill-conditioned.
_MODEL_ITERATIONS, _CUTS = 30, 6
_PATIENCE = 4  # After so many, an active-set method finds it a better start.
_BARRIER_COST = 12  # A v step that takes the barrier method counts as this many.


class Proposal(NamedTuple):
    v: Tensor
    lam: Tensor
    gain: float  # the decrease that the linearised objective promises, at least
    bend: float  # ⟨v − x, B (v − x)⟩

    @property
    def reach(self) -> float:
        """The share of the way to v that is best in the model."""
        return self.gain / self.bend if self.bend > 1.1 * self.gain > 0 else 1.0

    @property
    def worth(self) -> float:
        t = self.reach
        return t * self.gain - t * t * self.bend / 2 if self.gain > 0 < self.bend else 0.0


class Search(NamedTuple):
    """The model's minimiser, and what finding it has measured and cost."""

    proposal: Proposal
    residual: float  # at x
    barrier_solves: int = 0


def propose(p: Problem, s: State) -> Search:
    return _on_plane(p, s) if p.is_plane else _in_general(p, s)


def room(p: Problem, size: int) -> int:
    """Return how many pairs of this size the memory allows."""
    entries = max(_MAX_ENTRIES, _PER_ROW * p.system.rows * p.has_exact_rows)
    return min(_MAX_PAIRS, entries // size)


def capacity(p: Problem, move: Tensor) -> int:
    """Return how many pairs the history may hold, after this move."""
    pairs = room(p, len(move))
    if p.is_plane:
        return pairs
    entries = int(move.count_nonzero()) + len(move) // _HELD_SHARE
    return min(pairs, max(LEAST_PAIRS, math.isqrt(_MAX_WORK // (entries or 1))))


def _on_plane(p: Problem, s: State) -> Search:
    """With only equalities the minimiser is explicit: the two-loop recursion, in matrix form."""
    r, lam = p.along_plane(s.iterate.point.gradient)
    S, Y, R = s.history.moves, s.history.changes, s.history.products
    if S is None or Y is None or R is None:
        back = p.geometry.raised(r) / s.pace.M
    else:
        a = torch.linalg.solve_triangular(R, S.mv(r).unsqueeze(1), upper=True).squeeze(1)
        back = p.geometry.raised(torch.addmv(r, Y.t(), a, beta=1 / s.pace.M, alpha=-1 / s.pace.M))
        b = torch.linalg.solve_triangular(
            R.t(), torch.addmv(a, Y, back, alpha=-1).unsqueeze(1), upper=False
        )
        back = torch.addmv(back, S.t(), b.squeeze(1))
    gain = float(r.dot(back))
    return Search(Proposal(p.onto_plane(s.x - back), lam, gain, gain), p.geometry.dual_norm(r))


def _in_general(p: Problem, s: State) -> Search:
    """Find a by Newton's method, in float64 because B may be very ill-conditioned."""
    geometry, tau = p.geometry, 1 / s.pace.M
    x, gradient = s.x.double(), s.iterate.point.gradient.double()
    step, _, residual = p.residual(x, gradient, s.iterate.lam.double(), tau)
    if s.history.moves is None or s.history.changes is None or not step.solved:
        gain = tau * residual * residual if step.solved else 0.0
        return Search(
            Proposal(step.v.to(s.x), step.lam.to(s.x), gain, gain), residual, step.took_barrier
        )

    F, K = _compact_form(p, s.history.moves, s.history.changes, s.pace.M)
    K_factor = torch.linalg.lu_factor_ex(K)[:2]
    a = base = update = K.new_zeros(len(K))
    proposals, least, t, barrier_solves = [], math.inf, 1.0, 0
    while True:
        move = step.v - x
        image, length = F @ move, s.pace.M * geometry.norm(move) ** 2
        wanted = torch.linalg.lu_solve(*K_factor, image[:, None])[:, 0]
        gain, bend = length - float(a.dot(image)), length - float(wanted.dot(image))
        proposals.append(Proposal(step.v.to(s.x), step.lam.to(s.x), gain, bend))
        settled = len(proposals) > 1 and abs(gain - bend) <= 0.1 * bend
        barrier_solves += step.took_barrier
        effort = len(proposals) + (_BARRIER_COST - 1) * barrier_solves
        if settled or (effort > _MODEL_ITERATIONS and len(proposals) > 1):
            break
        error = geometry.dual_norm((a - wanted) @ F)
        t /= 4  # A step that made things worse has crossed too many bounds.
        if len(proposals) == _PATIENCE and (found := _by_active_set(p, s, F, K_factor)) is not None:
            base, update, least, t = found, torch.zeros_like(a), math.inf, 1.0
        elif error < least or t < 4.0**-_CUTS:
            jacobian = torch.add(K, p.response(step, tau, F), alpha=-tau)
            update = torch.linalg.solve_ex(jacobian, image - K @ a)[0]
            base, least, t = a, error, 1.0
        a = torch.add(base, update, alpha=t)
        if not math.isfinite(float(a.sum())):
            break
        step = p.minimise(x, torch.addmv(gradient, F.T, a, alpha=-1), step.lam, tau)
        if not step.solved:
            break
    return Search(max(proposals, key=lambda proposal: proposal.worth), residual, barrier_solves)


def _by_active_set(
    p: Problem, s: State, F: Tensor, K_factor: tuple[Tensor, Tensor]
) -> Tensor | None:
    """Return a, supposing that the rows which press on x go on doing so, and that no others do."""
    if not (p.geometry.terms and active_set.is_possible(p, s.x)):
        return None
    system, x = p.system, s.x.double()
    terms = active_set.Terms.of(p, x)
    pressing = ((system.lb == system.ub) | (s.iterate.lam != 0)).nonzero()[:, 0].tolist()
    if int(terms.are_free(x).count_nonzero()) + len(pressing) > active_set.MAX_SIZE:
        return None
    right = torch.linalg.lu_solve(*K_factor, F)
    diagonal = p.geometry.lowered(torch.full_like(x, s.pace.M))
    model = active_set.Quadratic(s.iterate.point.gradient.double(), diagonal, F, right)
    return right.mv(active_set.minimise(model, terms, x, system.dense_rows(pressing, x)).v - x)


def _compact_form(p: Problem, S: Tensor, Y: Tensor, M: float) -> tuple[Tensor, Tensor]:
    k, S = len(S), S.double()
    F, K = S.new_empty(2 * k, S.shape[1]), S.new_zeros(2 * k, 2 * k)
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
