"""Finishing a sparse problem with exact steps, while most steps are still dual steps.

Dual steps find the support early, and then converge slowly. Exact steps on it are cheap.
"""

from __future__ import annotations

from ..common.oracle import Oracle
from ..projection.choice import has_only_equalities
from ..projection.problem import Problem
from ..projection.projector import ProxResult
from . import restarts
from .state import State


def finish(p: Problem, h: Oracle, s: State) -> None:
    """Try two exact steps. The first finds x, and the second its multipliers."""
    for _ in range(2):
        step = _exact_step(p, s)
        if step is None or not (point := h(step.v)).finite:
            return
        s.counts.add(restarts=1)
        restarts.from_point(p, s, point, step.lam)


def _exact_step(p: Problem, s: State) -> ProxResult | None:
    geometry = p.geometry
    system = p.system
    now = s.iterate
    tau = s.step_sizes.tau_start
    has_solver = geometry.is_entrywise and not p.plan.why_no_projection
    if not has_solver or has_only_equalities(system, geometry):
        return None
    if 2 * int(geometry.slopes(now.v, now.v, tau)[system.columns].count_nonzero()) >= system.rows:
        return None  # Too many entries are free for it to be cheap.
    z = geometry.descend(now.x, now.point.gradient, tau)
    part = p.v_step.projector.try_project(z[system.columns], now.lam * tau, tau)
    if part is None:
        return None
    z[system.columns] = part.z
    return ProxResult(geometry.prox(z, tau), system.capped(part.lam / tau), z)
