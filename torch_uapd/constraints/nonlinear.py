"""`NonlinearConstraint`: rows that are any differentiable function of the parameters."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from .constraint import Constraint


class NonlinearConstraint(Constraint):
    """The constraint ``c(x) = b`` or ``lb <= c(x) <= ub``, for any differentiable c.

    Unlike a linear one, it holds only as the run converges.

    Args:
        fun: c. It takes one argument for each tensor of `params`, may also reach parameters
            through a model, and returns a tensor of any shape, whose entries are the rows. Leave
            it out if the values come from your own forward pass, and pass them to `enforce`.
        b: The right side of equalities. A scalar broadcasts.
        lb: Lower bounds; ``-inf`` or None leaves a row without one.
        ub: Upper bounds, likewise. A row with ``lb == ub`` is an equality.
        params: The arguments of `fun`. By default, all the trainable parameters that the
            optimizer holds when it gets the constraint.
        penalty: Makes the rows soft: the objective gains ``Σ penalty·|violation|`` in their place.
            It is one value or one for each row, and ``inf`` keeps a row hard.

    Raises:
        TypeError: `fun` is not a function.
        ValueError: There is no bound, an entry is NaN or complex, or ``lb > ub``.

    Example:
        >>> from torch_uapd import UAPD
        >>> x = torch.ones(2, dtype=torch.float64, requires_grad=True)
        >>> opt = UAPD([x], constraints=NonlinearConstraint(lambda x: x @ x, ub=2))
        >>> opt.solve(lambda: x.sum()).converged
        True
        >>> x.tolist(), opt.dual.tolist()  # doctest: +NUMBER
        ([-1.00000, -1.00000], [0.50000])
    """

    _subject = "c(x)"
    # Turns values into a term of the loss. The optimizer sets it, and copies leave it behind.
    _term: Callable[[Tensor], Tensor] | None = None

    def __init__(
        self,
        fun: Callable[..., Tensor] | None = None,
        b: Any = None,
        *,
        lb: Any = None,
        ub: Any = None,
        params: Tensor | Iterable[Tensor] | None = None,
        penalty: Any = None,
    ) -> None:
        if not (fun is None or callable(fun)):
            raise TypeError(
                f"fun must be a function of the parameters, or None, not {type(fun).__name__}. "
                "Write one such as `lambda x: x @ x`. For a matrix, use LinearConstraint."
            )
        super().__init__(fun, params)
        self.A = None
        self.b = b
        self.lb = lb
        self.ub = ub
        self.penalty = penalty
        self._check()

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in super().__getstate__().items() if key != "_term"}

    def forward(self, values: Tensor | None = None) -> Tensor:
        """Return each row's violation: positive above its bound, negative below, else zero.

        Args:
            values: c(x). It is needed only if there is no `fun`.
        """
        if values is None and self._function is None:
            raise TypeError(
                "This constraint has no fun, so pass it the values: constraint(values)."
            )
        return self._violations(self._call(self._arguments()) if values is None else values)

    def enforce(self, values: Tensor) -> Tensor:
        """Return a term to add to the loss. It is zero, and its gradient pulls towards the bounds.

        Under `torch.no_grad()` this changes nothing. A batch that has no values may skip the call.

        Args:
            values: c(x) on this batch, with its graph, and always of the same shape.

        Raises:
            ValueError: The values are detached, complex or of a new shape.
            FloatingPointError: A value is NaN or infinite.
            RuntimeError: The constraint has a `fun`, or no optimizer holds it.
        """
        # Turning the compiler off takes 2% of a small network's step, so do it only if it is on.
        return (self._enforce_eagerly if torch.compiler.is_compiling() else self._enforce)(values)

    def _enforce(self, values: Tensor) -> Tensor:
        if self._function is not None:
            raise RuntimeError(
                "This constraint has a fun, which the optimizer calls itself. Drop the call to "
                "enforce, or build the constraint without fun."
            )
        if not isinstance(values, Tensor):
            raise TypeError(
                f"enforce takes one tensor, not {type(values).__name__}. Join several with "
                "torch.stack or torch.cat."
            )
        if not torch.is_grad_enabled():
            return values.new_zeros(())
        if self._term is None:
            raise RuntimeError(
                "No optimizer holds this constraint. Pass it to UAPD as constraints=, before the "
                "first call to enforce."
            )
        return self._term(values)

    @torch._disable_dynamo
    def _enforce_eagerly(self, values: Tensor) -> Tensor:
        return self._enforce(values)

    def _check(self) -> None:
        super()._check()
        if self.b is not None and self.b.is_complex():
            raise ValueError("b is complex, but c(x) must be real. Use torch.view_as_real on both.")
        if self.lb is not None and self.ub is not None:
            with contextlib.suppress(RuntimeError):  # The values' shape may yet suit both.
                self._bounds(torch.broadcast_shapes(self.lb.shape, self.ub.shape))
