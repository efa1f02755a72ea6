"""Estimates the covariance of a fit, or says why that would be wrong.

With M the sensitivity of the solution to the gradient of the summed losses, the inverse observed
information is M, and the sandwich is M S M, where S sums the outer products of the observations'
centred gradients (Huber and White).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..common import devices, roundoff
from ..common.layout import as_real
from ..common.options import default_tolerance
from ..common.precision import full_precision
from ..constraints.bounds import Bounds
from ..run.run import Run
from ..second_order.derivatives import AGREEMENT, random_vector
from ..second_order.kernels import without_cudnn, without_fused_attention
from .measurement import FitDerivatives, to_host
from .result import Covariance
from .sensitivity import Fit, Sensitivity, sensitivity

_MOST_PARAMETERS = 5000  # Several matrices have the square of this many entries.
_MOST_ROWS = 20_000  # Their Jacobian is dense.
_NEAR = 0.1  # standard errors, within which the parameters must be a solution
_MARGIN = 10  # tolerances, within which a solution may lie beside a kink or off a row
_JUMP = 4  # A gradient has jumped if its change and the Hessian's prediction differ by this factor.
_LEAST_CURVATURE = 300  # in units of ε, for standard errors that are right to 1%.
_NAMED = 8  # the most parameters that a message lists


def covariance(run: Run, closure: Callable[[], Any], kind: str, names: Sequence[str]) -> Covariance:
    """`names` has one for each tensor of the run's layout."""
    _check_problem(run, kind)
    layout = run.setup.layout
    replay = run.setup.evaluator.replay
    x = layout.read()
    replay.mark()
    try:
        with (
            torch.inference_mode(False),
            torch.enable_grad(),
            full_precision(layout.device),
            without_fused_attention(),
            without_cudnn(),
        ):
            estimator = _Estimator(run, lambda: replay.call(closure), kind, _labels(run, names))
            return Covariance(devices.like(estimator.matrix(), x), x, estimator.labels)
    finally:
        with torch.no_grad():
            if not layout.holds(x):
                layout.write(x)
        replay.rewind()


class _Estimator:
    def __init__(self, run: Run, closure: Callable[[], Any], kind: str, labels: list[str]) -> None:
        self.labels = labels
        self._run = run
        self._closure = closure
        self._kind = kind
        self._layout = run.setup.layout
        self._x = to_host(self._layout.read())
        self._tol = default_tolerance(self._layout.eps)

    def matrix(self) -> Tensor:
        again = self._losses().values
        losses = self._losses()
        change = (again - losses.values).abs().sum()
        if change > roundoff.repeatable(self._layout.eps) * again.abs().sum():
            raise ValueError(
                "The closure's losses change between calls. Evaluate all the data, and put a model "
                "with dropout in eval mode."
            )
        ones = torch.ones_like(losses.values)
        gradient = losses.gradient(ones)
        hessian = losses.hessian(ones)
        if not (losses.values.sum() + gradient.sum() + hessian.sum()).isfinite():
            raise ValueError("A loss or one of its derivatives is NaN or infinite. Check the data.")
        scores = None
        if self._kind == "sandwich":
            gradients = losses.jacobian()
            gradients -= gradients.mean(0)  # A penalty keeps their mean from zero.
            scores = gradients.T @ gradients
            del gradients

        # The penalties weigh differently against the sum and the mean, so find which was solved.
        outcomes = []
        for weight in dict.fromkeys([1.0, 1 / len(ones), self._last_weight(losses.values)]):
            found = sensitivity(self._fit(weight * gradient, weight * hessian), self._tol)
            M = weight * found.matrix
            matrix = M if scores is None else M @ scores @ M
            outcomes.append((self._distance(found, matrix), found, matrix))
            if outcomes[-1][0] <= self._tol**0.5:
                break
        distance, found, matrix = min(outcomes, key=lambda outcome: outcome[0])
        self._refuse_kinks(found, losses, gradient, hessian)
        self._refuse_flat_directions(found)
        if not distance <= _NEAR:
            count = f"about {distance:.2g}" if distance < math.inf else "many"
            raise ValueError(
                f"The parameters do not solve the sum or the mean of these losses: they are "
                f"{count} standard errors away. Call solve with the same losses first. If you "
                "have, the loss may fall without end, as on classes that can be separated."
            )
        return (matrix + matrix.T) / 2

    def _last_weight(self, losses: Tensor) -> float:
        """Return the multiple of these losses' sum that the last step has seen, or else 1."""
        ratio = float(self._run.stats.loss / losses.sum())
        return ratio if 0 < ratio < math.inf else 1.0

    def _losses(self) -> FitDerivatives:
        losses = self._closure()
        if not (isinstance(losses, Tensor) and losses.requires_grad):
            raise ValueError(
                "The closure must return a tensor with one loss for each observation, computed "
                "from the parameters. It must not call backward."
            )
        if self._kind == "sandwich" and losses.numel() == 1:
            raise ValueError(
                "The sandwich needs one loss for each observation, but the closure returns one "
                "number. Leave out its .mean() or .sum(), or pass reduction='none'."
            )
        return FitDerivatives(losses.flatten(), self._layout)

    def _fit(self, gradient: Tensor, hessian: Tensor) -> Fit:
        """Add the weight decay and the rows to these derivatives of the loss."""
        run = self._run
        x = self._x
        system = run.setup.assembly.system
        p = run.setup.problem
        ridge = run.setup.evaluator.ridge(x)
        own = self._layout.read()
        functions = [
            FitDerivatives(c.flatten(), self._layout) for _, c in run.lagrangian.functions()
        ]
        columns = (p.system.apply(unit) for unit in torch.ones_like(own).diag())
        A = torch.stack(list(columns), 1) if system.rows else own.new_zeros(0, len(x))
        rows = [run.lagrangian.state.rows[name] for name in run.lagrangian.bindings]
        joined = Bounds.joined([system, *(part.bounds for part in rows)])
        bounds = Bounds(to_host(joined.lb), to_host(joined.ub), to_host(joined.costs))
        values = torch.cat([to_host(A) @ x, *(part.values for part in functions)])
        jacobian = torch.cat([to_host(A), *(part.jacobian() for part in functions)])
        sizes = (jacobian.square() @ (x.square() + x.square().mean())).sqrt()
        if (bounds.violation(values).abs() > self._tol**0.5 * sizes).any():
            raise ValueError("The parameters do not meet the constraints. Call solve first.")

        def curvature_of_rows(multipliers: Tensor) -> Tensor:
            parts = multipliers[system.rows :].split([len(part.values) for part in functions])
            hessians = (part.hessian(lam) for part, lam in zip(functions, parts, strict=True))
            return sum(hessians, torch.zeros_like(hessian))

        return Fit(
            x,
            gradient + ridge * x,
            hessian + ridge.diag(),
            p.geometry.euclidean.terms,
            values,
            jacobian,
            bounds,
            to_host(torch.cat([run.dual, *(part.dual for part in rows)])),
            curvature_of_rows,
        )

    def _distance(self, found: Sensitivity, matrix: Tensor) -> float:
        """Return the length of a Newton step in standard errors, less what the tolerance allows."""
        step = (found.matrix @ found.residual + found.offset).abs()
        size = (self._x / found.units).abs().max() * found.units
        allowed = _MARGIN * self._tol * (self._x.abs() + self._tol**0.5 * size)
        excess = (step - allowed).clamp(min=0)
        distances = (excess / matrix.diagonal().sqrt()).where(excess != 0, 0.0)
        return float(distances.nan_to_num(torch.inf, torch.inf).max())

    def _refuse_kinks(
        self, found: Sensitivity, losses: FitDerivatives, gradient: Tensor, hessian: Tensor
    ) -> None:
        """Raise if the gradient jumps beside the parameters, in the entries that are free."""
        x = self._x
        is_free = found.free.directions.any(1)
        size = x.abs().where(x != 0, x.abs().max() or 1.0) * is_free
        move = _MARGIN * self._tol * size * torch.from_numpy(random_vector(len(x)))
        ones = torch.ones_like(losses.values)
        gradients = []
        for point in (x + move, x - move):
            with torch.no_grad():
                self._layout.write(devices.like(point, self._run.lagrangian.like))
            gradients.append(self._losses().gradient(ones))
        change = (gradients[0] - gradients[1]) / 2
        predicted = hessian @ move
        error, *effects = (
            float((size * g).abs().max()) for g in (change - predicted, change, predicted)
        )
        terms = (size * (gradient.abs() + hessian.abs() @ size)).max() + ones @ losses.values.abs()
        excess = error - _MARGIN * self._layout.eps * terms
        if losses.has_custom_backward and excess > AGREEMENT * max(effects):
            raise ValueError(
                "Autograd's second derivative of the loss is wrong. Let a custom autograd.Function "
                "compute its backward pass with torch operations."
            )
        if excess > _JUMP * min(effects):
            raise ValueError(
                "The loss has a kink at the parameters, as abs, relu and max do, so its Hessian "
                "says nothing of their errors. Use a smooth loss such as Huber's, or a bootstrap."
            )

    def _refuse_flat_directions(self, found: Sensitivity) -> None:
        eps = self._layout.eps
        directions, curvatures = found.unforced
        largest = max([1.0, *curvatures[-1:].tolist()])
        is_flat = curvatures <= _LEAST_CURVATURE * eps * largest
        if not is_flat.any():
            return
        shares = (directions[:, is_flat] / found.units[:, None]).square().sum(1)
        involved = [self.labels[i] for i in (shares >= shares.max() / 100).nonzero()[:, 0].tolist()]
        names = ", ".join(involved[:_NAMED]) + (", ..." if involved[_NAMED:] else "")
        if curvatures[0] < -roundoff.significant(eps):
            raise ValueError(
                f"The parameters are no minimum: the loss curves down along {names}. Call solve, "
                "from another start if it has ended here."
            )
        advice = " If they are only badly conditioned, use float64." if eps > 1e-10 else ""
        raise ValueError(
            f"The data do not identify {names}: the loss does not curve along a combination of "
            f"them. Drop one, constrain them, or add weight decay.{advice}"
        )


def _check_problem(run: Run, kind: str) -> None:
    setup = run.setup
    layout = setup.layout
    if kind not in ("sandwich", "hessian"):
        raise ValueError(f"kind must be 'sandwich' or 'hessian', but it is {kind!r}.")
    if layout.is_sharded or run.ranks.size > 1 or layout.eps > torch.finfo(torch.float32).eps:
        raise ValueError("covariance needs whole float32 or float64 parameters, in one process.")
    entries = sum(shape.numel() for shape in layout.shapes)
    rows = setup.assembly.system.rows + sum(len(r.lam) for r in run.lagrangian.state.rows.values())
    if entries > _MOST_PARAMETERS or rows > _MOST_ROWS:
        raise ValueError(
            f"covariance takes up to {_MOST_PARAMETERS:,} parameters and {_MOST_ROWS:,} rows, but "
            f"there are {entries:,} and {rows:,}. Freeze some, or use a bootstrap."
        )
    if without := run.lagrangian.bindings.keys() - set(run.lagrangian.with_fun):
        raise ValueError(f"covariance has to call the constraint {min(without)!r}. Give it a fun.")
    for term in setup.problem.geometry.euclidean.terms:
        if not term.prox._has_derivative:
            raise ValueError(
                f"The term {term.prox!r} has no known derivative, which covariance needs. Use a "
                "bootstrap."
            )


def _labels(run: Run, names: Sequence[str]) -> list[str]:
    labels = []
    for name, param in zip(names, run.setup.layout.params, strict=True):
        indices = np.ndindex(as_real(param).shape)
        labels += [f"{name}{list(index)}" if param.numel() > 1 else name for index in indices]
    return labels
