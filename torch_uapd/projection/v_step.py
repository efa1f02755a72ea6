"""The v step of Algorithm 2, on the whole vector."""

from __future__ import annotations

import torch
from torch import Tensor

from ..constraints.system import System
from .choice import choose_projector
from .geometry import Geometry
from .projector import Projector, ProxResult
from .repair import RepairableRows


class VStep:
    """Proximal steps in one metric. Exact steps meet the constraints; dual steps do not."""

    def __init__(self, geometry: Geometry, rows: RepairableRows, exact: bool) -> None:
        self._geometry = geometry
        self._rows = rows
        self._exact = exact
        self._system: System = rows.system  # as the projector has them
        self._projector: Projector | None = None

    @property
    def projector(self) -> Projector:
        """The solver for the constrained entries, which keeps its factorisations."""
        if self._projector is None or self._system is not self._rows.system:
            self._system = self._rows.system
            self._projector = choose_projector(self._system, self._geometry)
        return self._projector

    def take(self, centre: Tensor, gradient: Tensor, lam: Tensor, tau: float) -> ProxResult:
        """Return the argmin over Q of g(v) + ⟨gradient + Aᵀλ, v⟩ + D(v, centre)/τ.

        The centre is in mirror coordinates. For an exact step λ is only a first guess, and the
        result has the multipliers that make v feasible.
        """
        geometry = self._geometry
        system = self._system
        z = geometry.descend(centre, gradient, tau)
        if system.rows and self._exact:
            step = self._project(z, lam * tau, tau, centre)
            return step._replace(lam=system.matching(z).capped(step.lam / tau))
        if system.rows:
            shift = system.A.adjoint(lam)
            shift = shift if geometry.T is None else shift * geometry.T[system.columns]
            z[system.columns] = torch.add(z[system.columns], shift, alpha=-tau)
        return ProxResult(geometry.prox(z, tau), lam, z)

    def residual(
        self, x: Tensor, gradient: Tensor, lam: Tensor, tau: float
    ) -> tuple[ProxResult, float]:
        """Return a step from x, and its length over τ: the norm of the gradient mapping."""
        geometry = self._geometry
        centre = geometry.mirror(x)
        step = self.take(centre, gradient, lam, tau)
        mapping = geometry.lowered(centre - geometry.mirror(step.v)).div_(tau)
        return step, geometry.dual_norm(mapping)

    def nearest_feasible(self, x: Tensor) -> ProxResult:
        """Project x onto Q and the constraints. There must be a projector."""
        return self._project(x.clone(), torch.zeros_like(self._system.lb), 0.0, x)

    def sensitivity(self, step: ProxResult, tau: float, gradients: Tensor) -> Tensor:
        """Return F P Fᵀ for the rows F of `gradients`, where −τP is ∂v/∂gradient at this step."""
        geometry = self._geometry
        columns = self._system.columns
        if geometry.is_entrywise:
            slopes = geometry.slopes(step.z, step.v, tau)
            gram = _gram(gradients, slopes)
        else:
            moves = geometry.derivative(step.z, step.v, tau, geometry.raised(gradients))
            gram = moves @ gradients.T
        if not self._system.rows:
            return gram
        if geometry.is_entrywise:
            moves = gradients * slopes
        z = step.z[columns]
        v = step.v[columns]
        return gram.sub_(self.projector.normal_gram(moves[:, columns], z, v, step.lam, tau))

    def _project(self, z: Tensor, guess: Tensor, tau: float, near: Tensor) -> ProxResult:
        columns = self._system.columns
        if self._system.A.shape[1] == z.numel():
            return self._project_columns(z, guess, tau, near)
        part = self._project_columns(z[columns], guess, tau, near[columns])
        z[columns] = part.z
        v = self._geometry.prox(z, tau)
        v[columns] = part.v
        return part._replace(v=v, z=z)

    def _project_columns(self, z: Tensor, guess: Tensor, tau: float, near: Tensor) -> ProxResult:
        first = self.projector
        step = first.project(z, guess, tau, near)
        self._rows.check(step.v)
        return step if self.projector is first else self.projector.project(z, guess, tau, near)


def _gram(gradients: Tensor, slopes: Tensor) -> Tensor:
    """Return F diag(slopes) Fᵀ, from the free entries alone if they are few."""
    if 2 * int(slopes.count_nonzero()) < len(slopes):
        free = slopes.nonzero()[:, 0]
        gradients = gradients.index_select(1, free)
        slopes = slopes[free]
    return (gradients * slopes) @ gradients.T
