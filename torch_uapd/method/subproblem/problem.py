"""The problem as the iteration sees it, and the v step of Algorithm 2."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ... import devices
from ...constraints.operators import Dense, Matrix
from ...constraints.system import System
from ..options import Options
from ..oracle import Point
from . import coupled, soft
from .draws import draws
from .geometry import Geometry, Term, root_of_dot
from .minimiser import Minimiser
from .newton import Newton
from .projection import Projection, projection
from .separable import Separable, SingleRow

# Costs are in multiplications of a dense product. Rows are met from the first step if factoring
# them costs no more than this, about 0.1 s.
_PROMPT_COST = 3e9
# What a step costs whatever its size, in Python and in dispatch.
_STEP_OVERHEAD = 2e7
# Newton's method takes over once plain steps have cost as much as this many of its iterations.
_NEWTON_PATIENCE = 50
_POWER_STEPS = 12


class Residual(NamedTuple):
    """A proximal gradient step from x, and the subgradient r of the Lagrangian that it reveals."""

    step: Minimiser
    r: Tensor
    norm: float


class Problem:
    """g, Q and the constraints, in one metric. Everything that it caches follows from those."""

    def __init__(
        self,
        terms: Sequence[Term],
        system: System,
        options: Options,
        eps: float,
        T: Tensor | None = None,
        exact: bool = False,
    ) -> None:
        self.geometry, self.system, self.options = Geometry(terms, T), system, options
        self.eps = eps  # the parameters' precision
        self.tiny = torch.finfo(system.lb.dtype).tiny
        self.longest_step = self.tiny**-0.8  # τ must fit the dtype, with room to grow.
        self.exact = exact
        self.has_exact_rows = system.rows > 0 and exact
        self.has_dual_steps = system.rows > 0 and not exact
        self._successor: Problem | None = None

    def variant(self, T: Tensor | None, exact: bool) -> Problem:
        """Return this problem in the metric T, and with this kind of v step."""
        for problem in (self, self._successor):
            if problem is not None and problem.geometry.T is T and problem.exact == exact:
                return problem
        terms = self.geometry.terms
        self._successor = Problem(terms, self.system, self.options, self.eps, T, exact)
        return self._successor

    def in_metric(self, T: Tensor | None) -> Problem:
        """Return this problem in another metric, for a short use: `variant` would keep it."""
        if T is self.geometry.T:
            return self
        return Problem(self.geometry.terms, self.system, self.options, self.eps, T, self.exact)

    @cached_property
    def unscaled(self) -> Problem:
        """This problem with exact steps, and with no metric."""
        return Problem(self.geometry.terms, self.system, self.options, self.eps, exact=True)

    @cached_property
    def _euclidean(self) -> Problem:
        terms, T = self.geometry.euclidean.terms, self.geometry.T
        return Problem(terms, self.system, self.options, self.eps, T, self.exact)

    @property
    def euclidean(self) -> Problem:
        """This problem without Bregman geometry, in which a tiny entry can look stationary."""
        return self._euclidean if self.geometry.is_bregman else self

    @cached_property
    def unit_rows(self) -> Tensor:
        """The weights that give each row unit norm in this metric."""
        return self.system.row_weights(self.geometry.T)

    @cached_property
    def W(self) -> Tensor:
        """The weight of each row in the dual step."""
        return self.unit_rows if self.options.adaptive else torch.ones_like(self.system.lb)

    @cached_property
    def mu(self) -> float:
        """h's strong convexity in this metric."""
        T = self.geometry.T
        return self.options.mu * (1.0 if T is None else float(T.min()))

    @cached_property
    def squared_norm(self) -> float:
        """‖A‖² with the rows weighted by W, by power iteration, and a little to spare."""
        system, T = self.system, self.geometry.T
        y = draws(self.W, 1, seed=0)[0]
        for _ in range(_POWER_STEPS):
            force = system.A.adjoint(y * self.W.sqrt() / (float(y.norm()) or 1.0))
            y = system.A.apply(force if T is None else force * T[system.columns]) * self.W.sqrt()
        return 1.2 * max(1.0, float(y.norm()))

    def objective(self, point: Point) -> float:
        """Return f = h + g."""
        return point.value + self.penalty(point.x)

    @property
    def has_penalty(self) -> bool:
        return bool(self.geometry.terms) or self.system.penalty is not None

    def penalty(self, x: Tensor) -> float:
        """Return g: the prox terms, and what the soft rows cost."""
        if self.system.penalty is None:
            return self.geometry.value(x)
        return self.geometry.value(x) + soft.cost(self.system, x, self.exact)

    def pull(self, x: Tensor) -> float:
        """Return the size of g's slopes at x."""
        if not self.has_penalty:
            return 0.0
        size = self.geometry.norm(x)
        pull = abs(self.geometry.value(x)) / size if size else 0.0
        if self.system.penalty is None:
            return pull
        return max(pull, soft.pull(self.system, self.geometry, x, self.exact))

    def row_norm(self, image: Tensor) -> float:
        return root_of_dot(image, self.W * image)

    def violation(self, x: Tensor) -> float:
        return self.row_norm(self.system.violation(self.system.apply(x)))

    def dual_residual(self, x: Tensor, lam: Tensor, omega: float) -> float:
        """Return the violation, with a soft row's as far as a dual step of ω would follow it."""
        system, Ax = self.system, self.system.apply(x)
        violation = system.violation(Ax)
        if system.penalty is not None and omega:
            followed = (system.ascend(lam, Ax, sigma := omega * self.W) - lam) / sigma
            violation = followed.where(system.penalty.isfinite(), violation)
        return self.row_norm(violation)

    def minimise(self, centre: Tensor, gradient: Tensor, lam: Tensor, tau: float) -> Minimiser:
        """Return the argmin over Q of g(v) + ⟨gradient + Aᵀλ, v⟩ + D(v, centre)/τ.

        The centre is in mirror coordinates. If the step is exact, λ is only a first guess: the
        result has the multipliers that make v feasible.
        """
        geometry, system = self.geometry, self.system
        z = geometry.descend(centre, gradient, tau)
        if self.has_dual_steps:
            force = system.A.adjoint(lam)
            force = force if geometry.T is None else force * geometry.T[system.columns]
            z[system.columns] = torch.add(z[system.columns], force, alpha=-tau)
        if self.has_dual_steps or not system.rows:
            return Minimiser(geometry.prox(z, tau), lam, z)
        step = self._project(z, lam * tau, tau, centre)
        return step._replace(lam=system.matching(z).capped(step.lam / tau))

    def residual(self, x: Tensor, gradient: Tensor, lam: Tensor, tau: float) -> Residual:
        geometry = self.geometry
        centre = geometry.mirror(x)
        step = self.minimise(centre, gradient, lam, tau)
        r = geometry.lowered(centre - geometry.mirror(step.v)).div_(tau)
        return Residual(step, r, geometry.dual_norm(r))

    def on_support(self, point: Point, v: Tensor, lam: Tensor, tau: float) -> Minimiser | None:
        """Try one exact step from the point, if so few entries of v are free that it is cheap."""
        geometry, columns = self.geometry, self.system.columns
        if self.obstacle or not geometry.is_entrywise or self._is_affine:
            return None
        if 2 * int(geometry.slopes(v, v, tau)[columns].count_nonzero()) >= self.system.rows:
            return None
        z = geometry.descend(point.x, point.gradient, tau)
        assert isinstance(self._projector, Newton)
        if (part := self._projector.attempt(z[columns], lam * tau, tau)) is None:
            return None
        z[columns] = part.z
        return Minimiser(geometry.prox(z, tau), self.system.capped(part.lam / tau), z)

    def nearest_feasible(self, x: Tensor) -> Minimiser:
        """Project x onto Q and the constraints, if `steps_before_exact` is finite."""
        return self._project(x.clone(), torch.zeros_like(self.system.lb), 0.0, x)

    def beside(self, x: Tensor, move: Tensor) -> Tensor | None:
        """Return a feasible point near x + move, if it is cheaper than the nearest."""
        if not (self.has_exact_rows and type(self._projector) is Newton):
            return None
        columns = self.system.columns
        if (part := self._projector.beside(x[columns], move[columns])) is None:
            return None
        whole = self.geometry.project(x + move)
        whole[columns] = part
        return whole

    def contradictions(self, x: Tensor) -> Iterator[Tensor]:
        """Yield candidates for a proof of infeasibility, if `steps_before_exact` is finite."""
        if isinstance(self._projector, Newton):
            yield from self._projector.contradictions(x[self.system.columns])

    def interior(self, x: Tensor) -> Iterator[Tensor]:
        """Yield feasible points near x whose constrained entries keep off their bounds."""
        if self.has_exact_rows and isinstance(self._projector, Newton):
            for part in self._projector.interior(x[self.system.columns]):
                whole = x.clone()
                whole[self.system.columns] = part
                yield whole

    @cached_property
    def is_plane(self) -> bool:
        """Whether g is zero and the v step a projection onto a plane, or onto everything."""
        return not self.geometry.terms and (
            not self.system.rows or (self.exact and self._is_affine)
        )

    def along_plane(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """Return gradient + Aᵀλ for the λ that makes it least, and that λ."""
        if not self.system.rows:
            return gradient, self.system.lb
        if self.system.A.shape[1] == gradient.numel():
            return self._projection.balanced(gradient)
        r, columns = gradient.clone(), self.system.columns
        r[columns], lam = self._projection.balanced(gradient[columns])
        return r, lam

    def onto_plane(self, x: Tensor) -> Tensor:
        """Remove the rounding that has taken x off the plane. This overwrites x."""
        if self.system.A.shape[1] == x.numel() and self.system.rows:
            self._projection.nudge(x)
        elif self.system.rows:
            self._projection.nudge(part := x[self.system.columns])
            x[self.system.columns] = part
        return x

    def onto_null_space(self, move: Tensor) -> Tensor:
        """Make a move of the constrained entries parallel to the plane, and return τλ."""
        return self._projection.onto_null_space(move)

    def response(self, step: Minimiser, tau: float, forces: Tensor) -> Tensor:
        """Return F P Fᵀ, where −τ P is the derivative of an exact v step by its gradient."""
        geometry, columns = self.geometry, self.system.columns
        if geometry.is_entrywise:
            gram = _gram(forces, slopes := geometry.slopes(step.z, step.v, tau))
        else:
            moves = geometry.derivative(step.z, step.v, tau, geometry.raised(forces))
            gram = moves @ forces.T
        if not self.system.rows:
            return gram
        projector = self._projector
        if geometry.is_entrywise:
            if isinstance(projector, SingleRow):  # It needs no copy of all the moves.
                return projector.unblocked(gram, forces[:, columns], slopes[columns], step.lam)
            moves = forces * slopes
        z, v = step.z[columns], step.v[columns]
        return gram.sub_(projector.blocked(moves[:, columns], z, v, step.lam, tau))

    @cached_property
    def steps_before_exact(self) -> float:
        """How long to take dual steps before the v step should meet the constraints itself."""
        A = self.system.A
        if not self.system.rows:
            return 0
        if self.obstacle:
            return math.inf
        assert isinstance(A, Matrix)
        cost = self.system.normal.cost
        # A product waits for memory, so each of its entries costs several multiplications.
        iteration_in_steps = cost / (_STEP_OVERHEAD + 16 * A.product_cost)
        # Dense rows on many columns are usually near orthogonal, and then dual steps are fast.
        suits_dual_steps = isinstance(A, Dense) and A.shape[0] < A.shape[1] and not self._is_affine
        if iteration_in_steps <= 1 or (cost <= _PROMPT_COST and not suits_dual_steps):
            return 0
        return _NEWTON_PATIENCE * iteration_in_steps

    @cached_property
    def obstacle(self) -> str:
        """What rules exact steps out, if anything does."""
        if not self.options.adaptive:
            return "method='paper' takes only dual steps"
        if not isinstance(self.system.A, Matrix):
            return "a function is too large and dense to be turned into a matrix"
        m, n = self.system.A.shape
        is_small = m <= coupled.MAX_ROWS and m * n <= coupled.MAX_ENTRIES
        is_small &= not devices.is_limited(self.system.lb.device)
        for prox, *_ in self.geometry.terms_on(self.system.spans):
            if not (prox._is_entrywise or (is_small and prox._has_derivative)):
                name = " + ".join(type(term).__name__ for term in prox._summands)
                return f"{name} couples entries that the rows constrain"
        return "the matrix is too large to factor" if self.system.normal.cost == math.inf else ""

    @cached_property
    def _is_affine(self) -> bool:
        return self.system.is_affine and not self.geometry.terms_on(self.system.spans)

    @cached_property
    def _projection(self) -> Projection:
        return projection(self.system, self.geometry.T)

    @cached_property
    def _projector(self) -> Projection | Newton:
        if self._is_affine:
            return self._projection
        if not Geometry(self.geometry.terms_on(self.system.spans)).is_entrywise:
            return coupled.Coupled(self.system, self.geometry)
        if self.system.rows == 1 and self.system.penalty is None:
            return SingleRow(self.system, self.geometry)
        assert isinstance(self.system.A, Matrix)
        return (Separable if self.system.A.is_disjoint else Newton)(self.system, self.geometry)

    def _project(self, z: Tensor, guess: Tensor, tau: float, near: Tensor) -> Minimiser:
        columns = self.system.columns
        if self.system.A.shape[1] == z.numel():
            return self._projector(z, guess, tau, near)
        v_part, u, z[columns], *outcome = self._projector(z[columns], guess, tau, near[columns])
        v = self.geometry.prox(z, tau)
        v[columns] = v_part
        return Minimiser(v, u, z, *outcome)


def _gram(forces: Tensor, slopes: Tensor) -> Tensor:
    """Return F diag(slopes) Fᵀ, from the free entries alone if they are few."""
    if 2 * int(slopes.count_nonzero()) < len(slopes):
        free = slopes.nonzero()[:, 0]
        forces, slopes = forces.index_select(1, free), slopes[free]
    return (forces * slopes) @ forces.T
