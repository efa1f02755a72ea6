"""The `Stats` of a step without a closure."""

from __future__ import annotations

import math

from torch import Tensor

from ..common import devices, shards
from ..common.layout import as_real
from ..constraints.reading import flat_values
from ..inputs.setup import Setup
from ..report import Stats
from .trainer import Progress


def describe(setup: Setup, progress: Progress) -> Stats:
    """Describe the parameters as they are. If they are sharded, all ranks must call this."""
    system = setup.assembly.system
    values = image(setup)
    feasibility = float(system.violation(values).abs().max()) if system.rows else 0.0
    if progress.k == 0:
        return Stats(M=progress.M or math.nan, feasibility=feasibility)
    has_loss = not math.isnan(progress.loss)
    return Stats(
        step=progress.k,
        loss=progress.loss,
        objective=progress.loss + _penalties(setup, values) if has_loss else math.nan,
        M=progress.M,
        beta=progress.beta,
        gamma=progress.M,
        alpha=progress.beta / (1 - progress.beta) if progress.beta < 1 else math.nan,
        delta=0.0,
        trials=1,
        closure_calls=progress.calls,
        restarts=progress.restarts,
        feasibility=feasibility,
    )


def image(setup: Setup) -> Tensor:
    """Return A x at the parameters, or NaN if one has been resized since the last step."""
    system = setup.assembly.system
    x = flat_values(setup.assembly.params, system.lb)
    return system.A.apply(x) if len(x) == system.A.shape[1] else system.lb * math.nan


def _values(setup: Setup, param: Tensor) -> Tensor:
    return devices.like(as_real(shards.whole(param.detach())), setup.assembly.system.lb)


def _penalties(setup: Setup, values: Tensor) -> float:
    """Return what the prox terms, the L2 penalties and the soft rows add to the loss."""
    system = setup.assembly.system
    total = sum(float(term.value(_values(setup, p))) for p, term in setup.terms.items())
    total += sum(c / 2 * float(_values(setup, p).square().sum()) for p, c in setup.l2.items() if c)
    return total + system.cost(values)
