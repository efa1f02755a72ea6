"""`argmin`: one problem or a batch, with gradients through the solutions."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..common.options import default_tolerance
from ..constraints.linear import LinearConstraint
from ..constraints.registry import by_name, named
from ..inputs.arguments import number
from ..prox.base import Prox
from .batch import Batch
from .calls import differentiating, refuse_transforms
from .results import Results, Solution


def argmin(
    loss: Callable[[Tensor], Tensor],
    start: Tensor,
    A: Any = None,
    b: Any = None,
    *,
    constraints: Any = None,
    prox: Prox | None = None,
    tol: float | None = None,
    max_steps: int = 20_000,
    check: bool = True,
) -> Solution:
    """Solve one problem or a batch of independent ones, so that autograd can follow the solution.

    Args:
        loss: Takes a tensor like `start` and returns one value for each problem. That result's
            shape is the batch shape, and must be the leading dimensions of `start`.
        start: The first guess, which sets the shape, the dtype and the device. It is not changed.
        A: With `b`, the constraint ``A x = b`` on each problem's entries, flattened. It is one
            matrix, or one for each problem.
        b: The right side. It broadcasts to the batch shape and then the rows.
        constraints: As for `UAPD`. A function takes the whole batch, and its result begins with
            the batch shape.
        prox: A penalty or a set for each problem. Its data broadcast to `start`.
        tol: The relative accuracy: by default 1e-6 in float64, and otherwise 1e-4.
        max_steps: The most steps for each problem.
        check: Whether to raise if a problem has not converged. If not, it passes on a gradient of
            zero.

    Returns:
        A `Solution`. Its `x` and `objective` can be differentiated once, in every tensor that the
        loss, the constraints and the prox term use.

    Raises:
        ValueError: A shape does not fit, or the problems are not independent.
        RuntimeError: A problem has not converged, and `check` is set.

    Example:
        >>> targets = torch.tensor([[1.0, 3.0], [0.0, 4.0]], requires_grad=True)
        >>> found = argmin(lambda x: (x - targets).square().sum(1), torch.zeros(2, 2), [1, 1], 2)
        >>> found.x.tolist()  # doctest: +NUMBER
        [[0.00000, 2.00000], [-1.00000, 3.00000]]
        >>> found.x[0, 0].backward()
        >>> targets.grad.tolist()  # doctest: +NUMBER
        [[0.50000, -0.50000], [0.00000, 0.00000]]
    """
    # The steps decide on numbers that they read, so the compiler has no graph to make.
    solve = _argmin_eagerly if torch.compiler.is_compiling() else _argmin
    return solve(loss, start, A, b, constraints, prox, tol, max_steps, check)


@torch._disable_dynamo
def _argmin_eagerly(*arguments: Any) -> Solution:
    return _argmin(*arguments)


def _argmin(
    loss: Callable[[Tensor], Tensor],
    start: Tensor,
    A: Any,
    b: Any,
    constraints: Any,
    prox: Prox | None,
    tol: float | None,
    max_steps: int,
    check: bool,
) -> Solution:
    _check_arguments(loss, start, prox, max_steps)
    refuse_transforms()
    tol = number("tol", tol)
    wants_graph = torch.is_grad_enabled()
    with differentiating(start.device):
        first = [] if A is None and b is None else [("A", LinearConstraint(A, b))]
        batch = Batch(loss, start, by_name([*first, *named(constraints)]), prox)
        results = Results(batch, tol or default_tolerance(batch.eps), int(max_steps))
        if check:
            results.refuse_failures()
        return results.solution(
            results.derivatives(check) if wants_graph and batch.has_graph else []
        )


def _check_arguments(loss: Any, start: Any, prox: Any, max_steps: Any) -> None:
    if not callable(loss):
        raise TypeError(
            f"loss must be a function of a tensor like start, not {type(loss).__name__}."
        )
    if not (isinstance(start, Tensor) and start.is_floating_point()):
        kind = start.dtype if isinstance(start, Tensor) else type(start).__name__
        raise TypeError(
            f"start must be a real floating-point tensor, such as torch.zeros(8, 3), not {kind}."
        )
    if not (prox is None or isinstance(prox, Prox)):
        raise TypeError(
            f"prox must be a Prox, such as prox.L1(0.1), but it is {prox!r}. Add terms with +."
        )
    if not isinstance(max_steps, numbers.Integral) or max_steps < 0:
        raise ValueError(f"max_steps must be an integer, at least 0, but it is {max_steps!r}.")
