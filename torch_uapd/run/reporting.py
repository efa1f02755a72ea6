"""What a run tells of itself: its stats, its multipliers, and how its constraints are met."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..common import roundoff
from ..common.precision import without_autocast
from ..constraints.reading import flat_values
from ..inputs.setup import Setup
from ..nonlinear.lagrangian import Lagrangian
from ..projection.problem import Problem
from ..report import Stats
from ..solver.state import State
from ..solver.stopping.stationarity import last_stationarity
from ..training import description
from ..training.trainer import Trainer

EXACTLY = "exactly, after every step"
_POSTPONED = "in the limit for now, because a projection onto them failed or had no finite loss"


def stats(setup: Setup, engine: Trainer | State, lagrangian: Lagrangian) -> Stats:
    with torch.no_grad(), without_autocast(setup.layout.device):
        if isinstance(engine, Trainer):
            found = description.describe(setup, engine.progress)
        else:
            found = _describe(engine.view(setup.problem), engine, setup.decay.value(engine.x))
        return lagrangian.describe(found, isinstance(engine, State)) if lagrangian else found


def dual(setup: Setup, engine: Trainer | State) -> Tensor:
    """Return the multipliers of the linear rows."""
    if isinstance(engine, Trainer):
        return engine.multipliers.mean
    return engine.iterate.lam_mean if setup.options.adaptive else engine.iterate.lam


def duals(setup: Setup, engine: Trainer | State, lagrangian: Lagrangian) -> dict[str, Tensor]:
    """Return copies of each constraint's multipliers, in the order of registration."""
    lam = dual(setup, engine)
    parts = lagrangian.duals()
    parts |= {name: lam[rows].clone() for name, rows in setup.assembly.rows.items()}
    for name in setup.assembly.complex_names:
        parts[name] = torch.view_as_complex(parts[name].view(-1, 2))
    return {name: parts[name] for name in setup.bindings}


def violations(setup: Setup, lagrangian: Lagrangian, image: Tensor | None) -> dict[str, Tensor]:
    """Return how far each constraint's rows, hard or soft, are outside their bounds.

    `image` is A x, if it is known.
    """
    with torch.no_grad(), without_autocast(setup.layout.device):
        excess = setup.assembly.system.excess(description.image(setup) if image is None else image)
    parts = {name: excess[rows] for name, rows in setup.assembly.rows.items()}
    for name, own in lagrangian.state.rows.items():
        values = own.reported
        if values is not None:
            parts[name] = own.bounds.excess(values)
    return parts


def enforcement(setup: Setup, engine: Trainer | State, k: int) -> str:
    """Say whether the linear rows hold after every step, or why not."""
    if isinstance(engine, State):
        has_failed = engine.has_started and not engine.schedule.exact
        parts = [(setup.problem, has_failed and k <= engine.schedule.k_exact)]
    else:
        parts = engine.projections() if k else [(setup.problem, False)]
    for p, is_postponed in parts:
        if p.plan.why_no_projection:
            return f"in the limit, because {p.plan.why_no_projection}"
        if k < p.plan.steps_before_exact:
            first = f"exactly from step {math.ceil(p.plan.steps_before_exact) + 1}"
            return f"in the limit, and {first}, because factoring them is costly"
        if is_postponed:
            return _POSTPONED
    if k and not setup.layout.is_sharded and _is_violated(setup):
        return "by projection, but they do not hold at present and may conflict"
    return EXACTLY


def may_conflict(setup: Setup, engine: Trainer | State) -> bool:
    """Whether plain steps project onto all the linear rows, and yet one is violated."""
    if not (isinstance(engine, Trainer) and setup.assembly.system.rows):
        return False
    if not all(param in setup.layout.spans for param in setup.assembly.params):
        return False  # Rows on frozen tensors wait for them.
    plans = [p.plan for p, _ in engine.projections()]
    if any(plan.why_no_projection or plan.steps_before_exact for plan in plans):
        return False
    return _is_violated(setup)


@torch.no_grad()
def _is_violated(setup: Setup) -> bool:
    """Whether a hard linear row is off by far more than rounding or a repair would leave."""
    system = setup.assembly.system
    x = flat_values(setup.assembly.params, system.lb)
    if len(x) != system.A.shape[1]:  # A parameter has been resized.
        return False
    with without_autocast(setup.layout.device):
        violation = system.violation(system.A.apply(x)).abs()
        sizes = system.A.row_squares(x.square() + x.square().mean()).sqrt()
    is_violated = violation > roundoff.gross(setup.layout.eps) * sizes
    return bool((is_violated & (sizes > 0)).any())  # The squares of tiny entries underflow.


def _describe(p: Problem, s: State, decay: float) -> Stats:
    step_sizes = s.step_sizes
    counts = s.counts
    violation = p.system.violation(p.system.apply(s.x))
    feasibility = float(violation.abs().max()) if p.system.rows else 0.0
    if s.k == 0:
        return Stats(M=step_sizes.M or math.nan, feasibility=feasibility)
    value = s.iterate.value  # A line search sees the decay as a part of h.
    return Stats(
        step=s.k,
        loss=value - decay,
        objective=value + p.penalty(s.x),
        M=step_sizes.M,
        beta=step_sizes.beta / step_sizes.beta_start,
        gamma=step_sizes.gamma,
        alpha=step_sizes.alpha,
        delta=step_sizes.delta,
        trials=counts.trials,
        closure_calls=counts.calls,
        restarts=counts.restarts,
        feasibility=feasibility,
        stationarity=min(1.0, last_stationarity(p, s)),
    )
