"""The multipliers λ from which a run starts: the user's, or those of the problem before a change.

Those of all linear constraints form one vector, in which `Assembly.rows` gives each one's slice.
"""

from __future__ import annotations

from collections.abc import Mapping

import torch
from torch import Tensor

from ..common import devices
from ..constraints.assembly import Assembly


def from_user(assembly: Assembly, given: Mapping[str, Tensor]) -> tuple[Tensor, dict[str, Tensor]]:
    """Return the linear rows' λ, which is zero where none is given, and the non-linear parts."""
    lam = torch.zeros_like(assembly.system.lb)
    nonlinear = {}
    for name, part in given.items():
        if name in assembly.complex_names:  # Each complex row is two real ones.
            part = torch.view_as_real(part.to(torch.complex128).contiguous()).view(-1)
        part = devices.like(part.real, lam)
        if name in assembly.rows:
            lam[assembly.rows[name]] = part
        else:
            nonlinear[name] = part.clone()
    return assembly.system.admissible(lam), nonlinear


def carried_over(old_lam: Tensor, old: Assembly, new: Assembly) -> Tensor:
    """Return λ for the new rows. A constraint keeps its part if it has as many rows as before."""
    lam = torch.zeros_like(new.system.lb)
    for name, rows in old.rows.items():
        part = old_lam[rows]
        if len(part) == len(lam[new.rows[name]]):
            lam[new.rows[name]] = part
    return new.system.admissible(lam)
