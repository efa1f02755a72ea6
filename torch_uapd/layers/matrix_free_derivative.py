"""The derivative of solutions that the solver has found, from products with the Hessian alone.

For any τ > 0, a solution and its multipliers satisfy

    x = prox(x − τ·slope),   slope = ∇loss + Jᵀλ,      and each active row is at its bound.

With D the prox's Jacobian and H the slope's, a gradient p in x gives the symmetric system

    (D − D² + τ D H D) a + D Jᵀ w = D p,      J D a = 0 in the active rows,

which MINRES solves. The prox's result then has the gradient p − Jᵀw + (I − τH) D a, and the rows
have −w.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..common import roundoff
from ..common.devices import Array
from ..common.randomness import draws
from ..prox import data
from ..second_order.derivatives import vjp
from ..second_order.model import Mask, largest
from . import checks, implicit
from .batch import Batch
from .implicit import Derivative
from .point import BatchPoint
from .prox_derivative import nearby_prox

_NORM_PROBES = 4  # random products that estimate the norms of a matrix's rows, roughly
_EQUILIBRATIONS = 3  # rounds of scaling by those norms, which helps MINRES to converge
_MIN_RELATIVE_NORM = 1e-12  # A row below this fraction of the largest is a rounding error.
_MINRES_RUNS = 4  # Its own estimate of the residual drifts, so it restarts from the true one.
_ITERATIONS_PER_UNKNOWN = 20  # in each run. One would do, but for rounding.


class _System(NamedTuple):
    """The graphs that give the products."""

    point: BatchPoint
    duals: Tensor  # a leaf that the slope depends on
    slope: Tensor
    gaps: Tensor
    tau: Tensor
    is_active: Tensor
    maps: dict[int, tuple[Tensor, Tensor]]  # the argument and the result of each problem's prox

    def products(self, moves: Tensor) -> tuple[Tensor, Tensor]:
        """Return H·moves and J·moves."""
        inputs = self.point.leaf, self.duals
        found = torch.autograd.grad(
            self.slope, inputs, moves, retain_graph=True, materialize_grads=True
        )
        return found[0], found[1]


def derivative(
    batch: Batch, x: Array, found: Array, problems: Mask, tol: float, is_strict: bool
) -> Derivative:
    """`batch` must keep its term apart from the loss and the rows."""
    rows = batch.tracked_limits.rows
    multipliers = torch.from_numpy(found)
    duals = multipliers.clone().requires_grad_()
    tracked = duals + (implicit.tracked_multipliers(rows, multipliers) - multipliers)
    point = BatchPoint(batch, x, tracked)
    products = batch.tracked_products(point.leaf)
    gaps = implicit.row_gaps(rows, torch.cat([products, point.tracked_functions], 1), multipliers)
    own = tracked[:, : batch.first_function_row]
    slope = (
        point.tracked_gradient + vjp(products, point.leaf, own, create_graph=True) + 0 * point.leaf
    )
    lagrangian = point.tracked_loss + (tracked * gaps).sum(1)
    none = torch.zeros_like(multipliers, dtype=torch.bool)
    system = _System(point, duals, slope, gaps, torch.ones_like(slope[:, :1]), none, {})
    faults = {}
    if batch.term is not None and not batch.term._is_builtin:
        faults[implicit.OWN_PROX] = problems
    if point.has_second_derivative():
        faults[implicit.KINK] = checks.has_kink(point, np.full(batch.count, tol))
        system = system._replace(tau=_step_size(point, slope.numpy(force=True)))
        system = system._replace(is_active=_active_rows(system, multipliers))
    else:
        faults[implicit.NO_SECOND_DERIVATIVE] = problems

    mapped = list(point.leaf.detach() - system.tau * slope)
    envelopes = list(torch.zeros_like(lagrangian))
    for i in np.flatnonzero(problems).tolist():
        z = mapped[i]
        if batch.term is not None and batch.term._is_builtin:
            mapped[i], envelopes[i] = _prox(batch, i, z, float(system.tau[i]))
        system.maps[i] = z, mapped[i]
    lagrangian = lagrangian + torch.stack(envelopes)
    residuals = torch.stack(mapped), gaps
    if implicit.KINK in faults and implicit.OWN_PROX not in faults:
        faults[implicit.KINK] |= _is_no_fixed_point(system, residuals[0].numpy(force=True), tol)
    adjoint = partial(_adjoint, system)
    return Derivative(batch, problems, lagrangian, residuals, adjoint, faults, is_strict)


def _step_size(point: BatchPoint, slope: Array) -> Tensor:
    """Return a τ with which the slope and the Hessian move x by about its own size."""
    forces = abs(slope) + abs(point.hessian_times(point.direction))
    return torch.from_numpy(largest(abs(point.direction)) / largest(forces)).nan_to_num(1.0, 1.0)


def _is_no_fixed_point(system: _System, mapped: Array, tol: float) -> Mask:
    """At a kink, autograd's gradient is not the subgradient that makes x a solution."""
    point = system.point
    size = largest(abs(point.direction))[:, 0]
    curvature = largest(abs(point.hessian_times(point.direction)))[:, 0] / size
    # At a smooth minimum near zero, only the loss itself shows how large the gradient's terms are.
    reach = system.tau.numpy()[:, 0] * np.sqrt(abs(point.loss) * curvature)
    return abs(mapped - point.x).max(1) > tol ** (1 / 3) * size + tol**0.5 * reach


def _active_rows(system: _System, multipliers: Tensor) -> Tensor:
    """A row is active if a dual step of the size that suits τ leaves its multiplier inside."""
    point = system.point
    rows = point.batch.tracked_limits.rows
    if not multipliers.numel():
        return system.is_active
    probes = draws(point.leaf.detach()[0], _NORM_PROBES, seed=0)
    squares = torch.stack([system.products(v.expand_as(point.leaf))[1] for v in probes]).square()
    sigma = (system.tau * squares.mean(0)).reciprocal().nan_to_num(posinf=1.0)
    stepped = rows.ascend(multipliers, torch.from_numpy(point.values), sigma)
    return ((stepped != 0) | (rows.lb == rows.ub)) & (stepped.abs() < rows.costs)


def _prox(batch: Batch, problem: int, z: Tensor, tau: float) -> tuple[Tensor, Tensor]:
    """Return the prox, and its Moreau envelope, which has the objective's gradient in the data."""
    assert batch.term is not None
    term = data.for_problem(batch.term, batch.start, batch.index_of(problem), keeps_graph=True)
    z = z.view(batch.start.shape[len(batch.shape) :])
    v = nearby_prox(term, z.detach(), tau)
    envelope = term.value(v) + (v - z.detach()).square().sum() / (2 * tau)
    return nearby_prox(term, z, tau).flatten(), envelope


def _adjoint(system: _System, pull: Array) -> tuple[list[Array], Mask]:
    of_maps = np.zeros(pull.shape)
    of_gaps = np.zeros(system.gaps.shape)
    is_unique = np.ones(len(pull), dtype=bool)
    for i in np.flatnonzero(pull.any(1)).tolist():
        of_map, of_gap, is_unique[i] = _adjoint_of(system, i, torch.from_numpy(pull[i]))
        of_maps[i] = of_map.numpy()
        of_gaps[i] = of_gap.numpy()
    return [of_maps, of_gaps], is_unique


def _adjoint_of(system: _System, i: int, pull: Tensor) -> tuple[Tensor, Tensor, bool]:
    point = system.point
    z, mapped = system.maps[i]
    D = partial(vjp, mapped, z)
    is_active = system.is_active[i]
    sizes = [len(pull), len(is_active)]

    def in_batch(own: Tensor) -> Tensor:
        whole = own.new_zeros(len(point.x), len(own))
        whole[i] = own
        return whole

    def parts(unknowns: Tensor) -> tuple[Tensor, Tensor]:
        """Return Jᵀw − (I − τH) D a, and J D a."""
        a, w = unknowns.split(sizes)
        moves = D(a)
        curved, moved_rows = system.products(in_batch(moves))
        forces = vjp(system.gaps, point.leaf, in_batch(w * is_active))[i]
        return forces - moves + system.tau[i] * curved[i], moved_rows[i] * is_active

    def product(unknowns: Tensor) -> Tensor:
        forces, moved_rows = parts(unknowns)
        return torch.cat([D(unknowns[: sizes[0]] + forces), moved_rows])

    right_side = torch.cat([D(pull), pull.new_zeros(sizes[1])])
    found, is_solved = _minres(product, right_side, float(pull.norm()), point.batch.eps)
    return pull - parts(found)[0], -found[sizes[0] :] * is_active, is_solved


def _minres(
    product: Callable[[Tensor], Tensor], right_side: Tensor, size: float, eps: float
) -> tuple[Tensor, bool]:
    """Solve a symmetric system, with its rows scaled to like norms. It may be singular.

    A residual of `eps` times `size` is a rounding error.
    """
    from scipy.sparse.linalg import LinearOperator, minres  # It is slow to import.

    scale = torch.ones_like(right_side)
    for seed in range(_EQUILIBRATIONS):
        images = torch.stack([product(scale * v) for v in draws(scale, _NORM_PROBES, seed)])
        norms = scale * images.square().mean(0).sqrt()
        scale = scale * norms.where(norms > _MIN_RELATIVE_NORM * norms.max(), 1.0).rsqrt()

    def scaled_product(unknowns: Array) -> Array:
        return (scale * product(scale * torch.from_numpy(unknowns).flatten())).numpy()

    n = len(right_side)
    operator = LinearOperator((n, n), scaled_product, dtype=float)
    found = torch.zeros_like(right_side)
    residual = right_side
    for _ in range(_MINRES_RUNS):
        if residual.norm() <= roundoff.after_cancellation(eps) * size:
            break
        scaled = scale * residual
        length = scaled.norm()
        change, _ = minres(
            operator,
            (scaled / length).numpy(),
            rtol=roundoff.repeatable(eps),
            maxiter=_ITERATIONS_PER_UNKNOWN * n,
        )
        found += scale * length * torch.from_numpy(change)
        residual = right_side - product(found)
    return found, bool(residual.norm() <= roundoff.gross(eps) * size)
