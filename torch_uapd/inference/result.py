"""`Covariance`: the matrix, and the table and intervals that follow from it."""

from __future__ import annotations

from dataclasses import dataclass
from statistics import NormalDist

import torch
from torch import Tensor


@dataclass(frozen=True, repr=False)
class Covariance:
    """The estimated covariance of the parameters, in the order of A's columns.

    Active constraints and exact zeros are taken as given, so an entry that they fix has no error.
    """

    matrix: Tensor
    _estimates: Tensor
    _names: list[str]

    @property
    def standard_errors(self) -> Tensor:
        return self.matrix.diagonal().sqrt()

    def intervals(self, level: float = 0.95) -> Tensor:
        """Return each entry's lower and upper limit, by the normal approximation."""
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.95, but it is {level!r}.")
        reach = NormalDist().inv_cdf((1 + level) / 2) * self.standard_errors
        return torch.stack([self._estimates - reach, self._estimates + reach], 1)

    def __repr__(self) -> str:
        width = max(map(len, self._names))
        lines = [f"{'':{width}}  {'estimate':>11}  {'std. error':>11}  {'95% interval':>24}"]
        columns = self._estimates.tolist(), self.standard_errors.tolist(), self.intervals().tolist()
        for name, estimate, error, (low, high) in zip(self._names, *columns, strict=True):
            rest = f"{error:11.4g}  {low:11.5g}  {high:11.5g}" if error else f"{'fixed':>11}"
            lines.append(f"{name:{width}}  {estimate:11.5g}  {rest}")
        return "\n".join(lines)
