"""Weight decay. It is smooth, so it joins the loss, and then goes with any prox."""

from __future__ import annotations

from collections.abc import Mapping

from torch import Tensor


class Decay:
    """Σ c/2·‖x‖² over the stretches of x that have a coefficient c."""

    def __init__(self, coefficients: Mapping[tuple[int, int], float]) -> None:
        self._parts: list[tuple[slice, float]] = []
        for (start, stop), c in coefficients.items():
            if self._parts and (self._parts[-1][0].stop, self._parts[-1][1]) == (start, c):
                start = self._parts.pop()[0].start  # One pass serves neighbours that agree.
            if c:
                self._parts.append((slice(start, stop), c))

    def __bool__(self) -> bool:
        return bool(self._parts)

    def value(self, x: Tensor) -> float:
        return sum(c / 2 * float(x[span].dot(x[span])) for span, c in self._parts)

    def added_to(self, gradient: Tensor, x: Tensor) -> Tensor:
        if self._parts:
            gradient = gradient.clone()
        for span, c in self._parts:
            gradient[span].add_(x[span], alpha=c)
        return gradient
