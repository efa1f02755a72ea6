"""The v step, where Newton's method cannot find it from where it stands.

On a degenerate problem Newton's method changes a few bounds in each iteration. Mehrotra's
predictor-corrector method approaches all of them at once, with the same kind of linear system.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...constraints.operators import Matrix
from ...constraints.system import System
from .geometry import Geometry

_MAX_ITERATIONS = 70
_ACCURACY, _GOOD_ENOUGH = 1e-13, 1e-9  # relative to ‖v‖
_DAMPING = 1e-12  # keeps u finite when the constraints leave no interior
_TO_BOUNDARY = 0.995


class Pieces(NamedTuple):
    """Variables w with lb ≤ w ≤ ub and the cost stiffness·w²/2 − pull·w."""

    stiffness: Tensor
    pull: Tensor
    lb: Tensor
    ub: Tensor


def _pieces(geometry: Geometry, z: Tensor, tau: float) -> tuple[Pieces, int]:
    """Write v as one piece, or under an L1 penalty as one above the center and a negative one."""
    table = z.new_tensor([0, 0, -torch.inf, torch.inf, 0]).repeat(len(z), 1).T
    l1, l2, lb, ub, center = table
    for term in geometry.terms:
        for row, part in zip(table, term.prox._parts(z), strict=True):  # type: ignore[attr-defined]
            if part is not None:
                row[term.span] = (
                    torch.as_tensor(part, dtype=z.dtype, device=z.device)
                    .expand(term.shape)
                    .flatten()
                )
    stiffness, pull = geometry.lowered(torch.ones_like(z)) + tau * l2, geometry.lowered(z)
    if not (tau and l1.any()):
        return Pieces(stiffness, pull, lb, ub), 1
    positive = stiffness, pull - tau * l1, lb.maximum(center), ub.maximum(center)
    pull, lb, ub = pull - stiffness * center, lb - center, ub - center
    negative = stiffness, pull + tau * l1, lb.clamp(max=0), ub.clamp(max=0)
    return Pieces(*map(torch.cat, zip(positive, negative, strict=True))), 2


class Iterate(NamedTuple):
    error: float  # in the optimality conditions, relative to ‖v‖
    v: Tensor
    u: Tensor
    is_spent: bool  # whether only rounding, or a contradiction, keeps the error up

    @property
    def solved(self) -> bool:
        return self.error <= _GOOD_ENOUGH


def solve(system: System, geometry: Geometry, scale: Tensor, z: Tensor, tau: float) -> Iterate:
    """Return v and u, with v feasible and near prox(z − T Aᵀu). `scale` normalises the rows."""
    iterates = path(system, geometry, scale, z, tau)
    best = next(iterates)
    for iterate in iterates:
        best = iterate if iterate.error < best.error else best
        if best.error <= _ACCURACY or iterate.is_spent:
            break
    return best


def cholesky(gram: Tensor, scale: Tensor, damping: float) -> Tensor:
    """Factor gram + damping·diag(scale), with more damping if rounding requires it."""
    while True:
        gram.diagonal().add_(scale, alpha=damping)
        factor, failed = torch.linalg.cholesky_ex(gram)
        if not failed or damping >= 1:
            return factor
        damping *= 100


def path(
    system: System, geometry: Geometry, scale: Tensor, z: Tensor, tau: float
) -> Iterator[Iterate]:
    """Follow the central path. If the constraints contradict each other, u grows into a proof."""
    A, m = system.A, system.rows
    assert isinstance(A, Matrix)
    pieces, copies = _pieces(geometry, z, tau)
    # Each row gets a slack variable that costs nothing: A v − slack = 0.
    u, rows = z.new_zeros(m), torch.arange(m, device=z.device)
    slacks = u, u, system.lb, system.ub
    stiffness, pull, lb, ub = map(torch.cat, zip(pieces, slacks, strict=True))
    unit = torch.cat([pieces.stiffness.rsqrt(), 1 / scale])

    def total(w: Tensor) -> Tensor:
        return w[:-m].view(copies, -1).sum(0)

    def apply(w: Tensor) -> Tensor:
        return A.apply(total(w)) - w[-m:]

    def adjoint(u: Tensor) -> Tensor:
        return torch.cat([*[A.adjoint(u)] * copies, -u])

    # The gaps to the bounds and their prices have a row for lb and a row for ub.
    movable, side, bounds = lb < ub, z.new_tensor([[1.0], [-1.0]]), torch.stack([lb, ub])
    present = bounds.isfinite() & movable
    bounds, count = bounds.where(present, 0.0), max(1, int(present.sum()))
    w = (pull / stiffness).nan_to_num(0.0).clamp(lb, ub)
    size = float(torch.cat([apply(w) * scale, w / unit]).abs().max()) or 1.0
    force = max(size, float(((stiffness * w - pull) * unit * movable).abs().max()))
    gap = (side * (w - bounds)).clamp(min=0).add(size * unit).where(present, 1.0)
    price = (force * size / gap).where(present, 0.0)

    for _ in range(_MAX_ITERATIONS):
        primal, gap_error = apply(w), (side * (w - bounds) - gap) * present
        dual = (stiffness * w - pull + adjoint(u) - (side * price).sum(0)) * movable
        mean, size = float((gap * price).sum()) / count, float((w / unit).norm()) or size
        error = float(torch.cat([primal * scale, gap_error.abs().sum(0) / unit]).norm()) / size
        error += (float((dual * unit).norm()) + mean / size) / force
        # A row is inactive if its slack is farther from the bound than its price is from zero.
        pressed = ((price * unit > gap / unit).any(0) | ~movable)[-m:]
        is_spent = not mean / size / force > 1e-9 * error
        yield Iterate(error, total(w.clamp(lb, ub)), system.admissible(u * pressed), is_spent)

        give = movable / (stiffness + (price / gap).sum(0) + 1e-14 / unit**2)
        gram = A.gram(total(give), rows)
        gram.diagonal().add_(give[-m:] + _DAMPING / scale**2)
        factor = cholesky(gram, gram.diagonal().clone(), 1e-15)
        target = -gap * price
        for is_predictor in (True, False):
            push = (side * (target - price * gap_error) / gap).sum(0) - dual
            du = torch.cholesky_solve((primal + apply(give * push))[:, None], factor)[:, 0]
            dw = give * (push - adjoint(du))
            d_gap = (side * dw + gap_error) * present
            d_price = (target - price * d_gap) / gap
            worst = torch.minimum(d_gap / gap, (d_price / price).where(present, 0.0)).min()
            t = _TO_BOUNDARY / max(-float(worst), _TO_BOUNDARY)
            if is_predictor:
                predicted = float(((gap + t * d_gap) * (price + t * d_price)).sum()) / count
                centring = mean * min(1.0, predicted / (mean or 1.0)) ** 3
                target = (target + centring - t * d_gap * d_price) * present
        w, u, gap, price = w + t * dw, u + t * du, gap + t * d_gap, price + t * d_price
