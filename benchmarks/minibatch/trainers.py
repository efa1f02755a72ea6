"""The optimizers. Each returns the function that takes a step from a batch's loss."""

from __future__ import annotations

import contextlib
import io
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_uapd import UAPD, LinearConstraint

from .tasks import TASKS, Stream, Task

RATES = (1e-3, 3e-3, 1e-2, 3e-2, 1e-1)
Loss = Callable[[], Tensor]


class Trainer(NamedTuple):
    step: Callable[[Loss], object]
    finish: Callable[[], object] = lambda: None


class Outcome(NamedTuple):
    loss: float  # on all the training data
    held_out: float
    violation: float


def plain(opt: torch.optim.Optimizer, *then: Callable[[], object]) -> Callable[[Loss], None]:
    def step(loss: Loss) -> None:
        opt.zero_grad()
        loss().backward()
        for action in opt.step, *then:
            action()

    return step


def projection(task: Task, *others: Callable[[], Tensor]) -> Callable[[], None]:
    inverse = task.A.pinverse()

    def project() -> None:
        for weight in task.weight, *(other() for other in others):
            w = weight.detach().view(-1)
            w -= inverse @ (task.A @ w - task.b)

    return project


def scheduled(task: Task, opt: torch.optim.Optimizer) -> Trainer:
    if isinstance(task, Stream):  # A rate that falls to zero could not follow the data.
        return Trainer(plain(opt, projection(task)))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, task.steps)
    return Trainer(plain(opt, schedule.step, projection(task)))


def adam(task: Task, rate: float) -> Trainer:
    return scheduled(task, torch.optim.Adam(task.model.parameters(), rate))


def prodigy(task: Task, rate: float) -> Trainer:
    from prodigyopt import Prodigy

    return scheduled(task, Prodigy(task.model.parameters(), rate))


def schedule_free(task: Task, rate: float) -> Trainer:
    from schedulefree import AdamWScheduleFree

    opt = AdamWScheduleFree(task.model.parameters(), rate, warmup_steps=task.steps // 20)
    opt.train()

    @torch.no_grad()
    def finish() -> None:
        opt.eval()
        for rows in task.training.split(task.batch)[:50]:  # BatchNorm has yet to see this point.
            task.loss(rows)

    return Trainer(plain(opt, projection(task, lambda: opt.state[task.weight]["z"])), finish)


def _uapd(task: Task) -> UAPD:
    rows = LinearConstraint(task.A, task.b, params=[task.weight])
    return UAPD(task.model.parameters(), constraints=rows)


# For each optimizer, its maker and the rates of which the best counts.
TRAINERS: dict[str, tuple[Callable[[Task, float], Trainer], tuple[float, ...]]] = {
    "Adam": (adam, RATES),
    "step()": (lambda task, _: Trainer(plain(_uapd(task))), (1,)),
    "step(closure)": (lambda task, _: Trainer(_uapd(task).step), (1,)),
    "Prodigy": (prodigy, (1,)),
    "Schedule-Free": (schedule_free, tuple(3 * rate for rate in RATES)),
}
# A factor for the steps, one for the loss, and another batch size.
STRESSES = {
    "": (1, 1.0, None),
    "10 × steps": (10, 1.0, None),
    "loss × 1e6": (1, 1e6, None),
    "loss × 1e-6": (1, 1e-6, None),
    "batches of 4": (1, 1.0, 4),
}


def train(name: str, trainer: str, rate: float, seed: int, stress: str = "") -> Outcome:
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    task, (longer, scale, batch) = TASKS[name](), STRESSES[stress]
    task.steps, task.batch = longer * task.steps, batch or task.batch
    with contextlib.redirect_stdout(io.StringIO()):
        step, finish = TRAINERS[trainer][0](task, rate)
    try:
        for rows in task.batches():
            step(lambda rows=rows: scale * task.loss(rows))
    except FloatingPointError:  # UAPD raises where the peers go on with NaN.
        return Outcome(math.inf, math.inf, 0.0)
    finish()
    task.model.eval()
    with torch.no_grad():
        losses = (task.loss(rows).nan_to_num(torch.inf) for rows in (task.training, task.held_out))
        violation = (task.A @ task.weight.view(-1) - task.b).abs().max()
        return Outcome(*map(float, losses), float(violation))
