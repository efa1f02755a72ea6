"""The loop behind `UAPD.solve`: limits, callbacks, the progress bar and the final report."""

from __future__ import annotations

import contextlib
import math
import numbers
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from ..common import deadline
from ..common.oracle import LineSearchError
from ..common.precision import without_tf32
from ..evaluation.closure import Closure
from ..inputs import data
from ..inputs.arguments import groups, number
from ..inputs.setup import Setup, nothing_can_move
from ..report import Result, Stats, Status
from ..solver.stopping.decision import Verdict
from . import reporting
from .run import Run
from .supervisor import Supervisor

_PROGRESS_DELAY = 2.0  # seconds before a run counts as long
_SHOWN = ("objective", "feasibility", "stationarity")
_NAMED_ROWS = 5  # the most that a message lists
_GRACE = 0.2  # seconds beyond the limit, after which a step that is still factoring is abandoned

_MESSAGES = {
    Status.converged: "Feasibility and stationarity are within the tolerance.",
    Status.max_steps: "The step limit came first. Call solve again to go on, or raise max_steps.",
    Status.max_seconds: "The time limit came first. Call solve again to go on.",
    Status.stopped: "The callback stopped the run.",
    Status.stalled: "Progress has all but stopped short of a proof. Raise tol to ask for less.",
    Status.infeasible: "No point satisfies the constraints and the prox sets. To let rows give way "
    "at a cost, pass penalty= to their LinearConstraint. Most involved:",
    Status.unbounded: "The objective falls without end along a feasible direction. Add a bound "
    "or a penalty, or check the loss's sign.",
}
_UNFINISHED = (Status.max_steps, Status.max_seconds, Status.stopped, Status.stalled)
_NO_GRADIENT = (
    "No gradient flows back through solve, so these will get none from its answer: {}. For a "
    "gradient, use argmin. To mark them as constants, pass them with .detach()."
)
_KINKS = (
    " The gradient jumps between nearby points. If the loss sums abs, relu or max over many linear "
    "terms, write those as soft rows, with LinearConstraint(..., penalty=...). That is far faster."
)
_RANDOM_LOSS = (
    " The loss changes from step to step, so convergence is not tested. If you did not mean it to "
    "be random, turn off any dropout, and give it the same data each time."
)
_OVERFLOW = (
    "The objective has fallen as far as the dtype reaches. Add a bound or a penalty, or check the "
    "loss's sign."
)
_FLOAT64 = " Parameters in float64 may get further."


@dataclass(frozen=True)
class SolveLimits:
    tol: float | None
    max_steps: int
    max_seconds: float
    callback: Callable[[Stats], Any] | None

    @classmethod
    def checked(cls, tol: Any, max_steps: Any, max_seconds: Any, callback: Any) -> SolveLimits:
        if not isinstance(max_steps, numbers.Integral) or max_steps < 0:
            raise ValueError(f"max_steps must be an integer, at least 0, but it is {max_steps!r}.")
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of the stats, but it is {callback!r}.")
        seconds = None if max_seconds == math.inf else number("max_seconds", max_seconds, zero=True)
        seconds = math.inf if seconds is None else seconds
        return cls(number("tol", tol, zero=True), int(max_steps), seconds, callback)


def solve(
    run: Run,
    param_groups: Sequence[Mapping[str, Any]],
    step: Callable[[], None],
    closure: Closure | None,
    limits: SolveLimits,
    progress: bool | None,
) -> Result:
    """Call `step` until there is a reason to stop."""
    given = groups(param_groups)
    if nothing_can_move(given):
        raise ValueError(
            "There is nothing to optimise: every parameter is frozen or has a step_scale of 0."
        )
    run.refresh(given, calls_functions=True)
    if run.setup.has_changed_terms():
        run.restart(Setup(given, run.setup.bindings, run.setup.options))
    run.setup.check_searchable(given)
    if names := data.differentiable(run.setup.terms.values(), run.setup.bindings):
        run.warn_once(_NO_GRADIENT.format(", ".join(names)))
    start = time.perf_counter()
    first = run.state.counts
    ranks = run.ranks
    supervisor = Supervisor(run, closure, limits.tol)
    steps = 0

    def iterate(tick: Callable[[], None]) -> tuple[Status, str]:
        nonlocal steps
        while steps < limits.max_steps:
            try:
                step()
            except LineSearchError as error:
                return Status.stalled, str(error)
            steps += 1
            tick()
            stop = limits.callback is not None and bool(limits.callback(run.stats))
            run.refresh(groups(param_groups), calls_functions=False)
            verdict = supervisor.review()
            if verdict and _has_same_rows(run, param_groups):
                return verdict.status, _explain(run, verdict)
            stop, late = ranks.any_each(stop, time.perf_counter() - start >= limits.max_seconds)
            if stop or late:
                return Status.stopped if stop else Status.max_seconds, ""
        return Status.max_steps, ""

    # The ranks stop together, and a call whose step was abandoned lets the next call finish it.
    may_abandon = ranks.size == 1 and run.k_abandoned != run.state.k
    last_moment = start + limits.max_seconds + _GRACE if may_abandon else math.inf
    bar = _progress_bar(run, progress if ranks.is_first else False, limits.max_steps)
    with bar as tick, without_tf32():  # In TF32 a smooth loss has jumps above the tolerance.
        try:
            with deadline.at(last_moment), run.with_libraries(limits.tol):
                status, detail = iterate(tick)
        except deadline.OutOfTime:
            status = Status.max_seconds
            detail = ""
            run.k_abandoned = run.state.k
        except BaseException:
            if ranks.size == 1:  # The other ranks may not have been interrupted.
                supervisor.show_best(may_call=False)
            raise
        if status is not Status.converged and steps:
            supervisor.show_best(may_call=True)
            _has_same_rows(run, param_groups)
    message = detail or _MESSAGES[status]
    if run.state.phase.is_stochastic and status in (Status.max_steps, Status.max_seconds):
        message += _RANDOM_LOSS
    if status is Status.stalled and _is_near_overflow(run):
        message = _OVERFLOW
    elif status is Status.stalled and run.problem.eps > sys.float_info.epsilon:
        message += _FLOAT64
    if status in _UNFINISHED and run.state.metric.has_kinks and run.state.metric.has_jump:
        message += _KINKS
    if status not in (Status.converged, Status.infeasible) and not supervisor.shows_feasible():
        message += " The rows do not hold yet."
        if run.enforcement != reporting.EXACTLY:
            message += f" They are met {run.enforcement}."
    if status is not Status.converged and (unmet := supervisor.unmet_rows()):
        more = ", ..." if unmet[_NAMED_ROWS:] else "."
        message += f" Non-linear rows that do not hold: {', '.join(unmet[:_NAMED_ROWS])}{more}"
    return Result(
        status=status,
        message=message,
        objective=run.stats.objective,
        feasibility=run.stats.feasibility,
        stationarity=run.stats.stationarity,
        steps=steps,
        closure_calls=run.state.counts.calls - first.calls,
        seconds=time.perf_counter() - start,
    )


def _is_near_overflow(run: Run) -> bool:
    """Whether the objective is within a quarter of the digits of its dtype's lowest number."""
    return run.stats.objective < -(torch.finfo(run.state.x.dtype).max ** 0.75)


def _has_same_rows(run: Run, param_groups: Sequence[Mapping[str, Any]]) -> bool:
    """Compare the rows with the constraints' functions here, and read them again if they differ."""
    setup = run.setup
    run.refresh(groups(param_groups), calls_functions=True)
    return run.setup is setup


def _explain(run: Run, verdict: Verdict) -> str:
    if verdict.conflict is None:
        return verdict.reason
    parts, rows = verdict.conflict.topk(min(_NAMED_ROWS, len(verdict.conflict)))
    involved = sorted(rows[parts >= 0.05 * parts[0]].tolist())
    return (
        f"{_MESSAGES[Status.infeasible]} {', '.join(map(run.setup.assembly.describe, involved))}."
    )


@contextlib.contextmanager
def _progress_bar(run: Run, progress: bool | None, total: int) -> Iterator[Callable[[], None]]:
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if progress is None else progress):
        yield lambda: None
        return
    from tqdm.auto import tqdm

    def tick() -> None:
        if bar.update():
            describe(refresh=True)

    def describe(refresh: bool) -> None:
        bar.set_postfix({name: getattr(run.stats, name) for name in _SHOWN}, refresh)

    delay = 0 if progress else _PROGRESS_DELAY
    with tqdm(total=total, desc="UAPD", unit="step", delay=delay) as bar:
        yield tick
        describe(refresh=False)  # The bar's last line shows the end of the run.
