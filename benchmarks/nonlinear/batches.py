"""Training under a constraint on a network's outputs: UAPD against tuned Cooper, and its cost."""

from __future__ import annotations

import itertools
import statistics
import time
from collections.abc import Callable
from typing import NamedTuple

import cooper
import numpy as np
import torch
from sklearn.datasets import load_breast_cancer, load_digits
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy, softplus

from torch_uapd import UAPD, NonlinearConstraint

STEPS, BATCH, SEEDS = 1000, 64, 3
SLACK = 0.05  # A run is feasible if its values exceed the bound by at most this fraction.
# Adam's learning rate, the dual one over the bound, and the penalty over that dual rate.
GRID = list(itertools.product([1e-3, 1e-2, 3e-2], [1e-3, 1e-2, 1e-1, 1], [0, 10]))
Terms = Callable[[nn.Module, Tensor, Tensor], tuple[Tensor, Tensor]]  # the loss and the values


class Task(NamedTuple):
    X: Tensor
    y: Tensor
    outputs: int
    terms: Terms
    ub: float

    def network(self) -> nn.Sequential:
        return nn.Sequential(nn.Linear(self.X.shape[1], 64), nn.ReLU(), nn.Linear(64, self.outputs))


def activation_budget() -> Task:
    """Classify digits with hidden units whose mean activation is small."""

    def terms(net: nn.Module, X: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        hidden = net[:2](X)
        decay = 1e-3 * net[2].weight.square().sum()
        return cross_entropy(net[2](hidden), y) + decay, hidden.mean()[None]

    X, y = map(torch.tensor, load_digits(return_X_y=True))
    return Task(X.float() / 16, y, 10, terms, 0.05)


def missed_cancers() -> Task:
    """Raise few false alarms from four weak features, with a cap on the loss on cancers."""

    def terms(net: nn.Module, X: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        score = net(X)[:, 0]
        return softplus(score[y == 1]).mean(), softplus(-score[y == 0]).mean()[None]

    X, y = map(torch.tensor, load_breast_cancer(return_X_y=True))
    X = X[:, [1, 4, 8, 9]].float()
    return Task((X - X.mean(0)) / X.std(0), y, 1, terms, 0.25)


def equal_rates() -> Task:
    """Give each of two simulated groups positive predictions at nearly the same rate."""

    def terms(net: nn.Module, X: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        score, group = net(X)[:, 0], X[:, 0] > 0
        gap = score[group].sigmoid().mean() - score[~group].sigmoid().mean()
        return binary_cross_entropy_with_logits(score, y), gap[None]

    draws = torch.Generator().manual_seed(0)
    X = torch.randn(20_000, 8, generator=draws)
    y = torch.bernoulli((X[:, :4].sum(1) + X[:, 4] * X[:, 5]).sigmoid(), generator=draws)
    return Task(X, y, 1, terms, 0.1)


Trainer = Callable[[Task, nn.Module], Callable[[Tensor, Tensor], None]]


def uapd(task: Task, net: nn.Module) -> Callable[[Tensor, Tensor], None]:
    rows = NonlinearConstraint(ub=task.ub)
    opt = UAPD(net.parameters(), constraints=rows)

    def step(X: Tensor, y: Tensor) -> None:
        loss, values = task.terms(net, X, y)
        opt.zero_grad()
        (loss + rows.enforce(values)).backward()
        opt.step()

    return step


def tuned_cooper(rate: float, dual_rate: float, penalty: float) -> Trainer:
    """Return Adam with a cosine schedule, and simultaneous ascent on the multiplier."""

    def trainer(task: Task, net: nn.Module) -> Callable[[Tensor, Tensor], None]:
        class Problem(cooper.ConstrainedMinimizationProblem):
            def compute_cmp_state(self, X: Tensor, y: Tensor) -> cooper.CMPState:
                loss, values = task.terms(net, X, y)
                state = cooper.ConstraintState(violation=values - task.ub)
                return cooper.CMPState(loss=loss, observed_constraints={self.rows: state})

        problem, length = Problem(), dual_rate / task.ub
        coefficient = torch.tensor([penalty * length])
        problem.rows = cooper.Constraint(
            cooper.ConstraintType.INEQUALITY,
            cooper.formulations.AugmentedLagrangian if penalty else cooper.formulations.Lagrangian,
            cooper.multipliers.DenseMultiplier(1),
            cooper.penalty_coefficients.DensePenaltyCoefficient(coefficient) if penalty else None,
        )
        primal = torch.optim.Adam(net.parameters(), rate)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(primal, STEPS)
        dual = torch.optim.SGD(problem.dual_parameters(), length, maximize=True)
        optimizer = cooper.optim.SimultaneousOptimizer(problem, primal, dual)

        def step(X: Tensor, y: Tensor) -> None:
            optimizer.roll(compute_cmp_state_kwargs={"X": X, "y": y})
            schedule.step()

        return step

    return trainer


class Outcome(NamedTuple):
    loss: float
    value: float  # over the bound
    held_out_loss: float
    held_out_value: float


def train(task: Task, trainer: Trainer, seed: int) -> Outcome:
    torch.manual_seed(seed)
    net, (seen, held_out) = (
        task.network(),
        torch.arange(len(task.X)).tensor_split([len(task.X) * 3 // 4]),
    )
    step = trainer(task, net)
    for batch in torch.randint(len(seen), (STEPS, BATCH)):
        step(task.X[batch], task.y[batch])
    results = (task.terms(net, task.X[rows], task.y[rows]) for rows in (seen, held_out))
    return Outcome(*(part for loss, c in results for part in (loss.item(), c.item() / task.ub)))


def median(task: Task, trainer: Trainer) -> str:
    runs = [train(task, trainer, seed) for seed in range(1, SEEDS + 1)]
    return "{:.3f}, {:.2f} ({:.3f}, {:.2f})".format(
        *map(statistics.median, zip(*runs, strict=True))
    )


def against_cooper() -> None:
    print("| Task | UAPD | Cooper at its best | Cooper's settings that are feasible and as good |")
    print("| --- " * 4 + "|")
    for make in activation_budget, missed_cancers, equal_rates:
        task = make()
        runs = {settings: train(task, tuned_cooper(*settings), 0) for settings in GRID}
        losses = {key: run.loss for key, run in runs.items() if run.value <= 1 + SLACK}
        best, own = min(losses, key=losses.get), train(task, uapd, 0).loss
        count = sum(loss <= own for loss in losses.values())
        cells = (
            f"{median(task, uapd)} | {median(task, tuned_cooper(*best))} | {count} of {len(GRID)}"
        )
        print(f"| {make.__name__.replace('_', ' ')} | {cells} |", flush=True)


def training_step(widths: list[int], kind: str) -> Callable[[], None]:
    """Return a step that caps the mean squared score: by a constraint, a fixed weight, or not."""
    layers = [nn.Linear(*pair) for pair in itertools.pairwise(widths)]
    net = nn.Sequential(*[part for layer in layers for part in (layer, nn.ReLU())][:-1])
    rows, X, y = NonlinearConstraint(ub=0.1), torch.randn(128, widths[0]), torch.randint(10, (128,))
    opt = UAPD(net.parameters(), constraints=rows if kind == "constraint" else None)
    term = {"constraint": rows.enforce, "weight": lambda values: 0.1 * values}.get(kind)

    def step() -> None:
        opt.zero_grad()
        loss = cross_entropy(scores := net(X), y)
        (loss + term(scores.square().mean()) if term else loss).backward()
        opt.step()

    return step


def cost() -> None:
    print("| Network | With `enforce` | Over a term with a fixed weight | Over no term |")
    print("| --- " * 4 + "|")
    for widths in [64, 64, 10], [64, 128, 128, 10], [784, 256, 10]:
        steps = [training_step(widths, kind) for kind in ("constraint", "weight", "none")]
        times: list[list[float]] = [[] for _ in steps]
        for _, (step, own) in itertools.product(range(100), list(zip(steps, times, strict=True))):
            start = time.perf_counter()
            for _ in range(32):
                step()
            own.append((time.perf_counter() - start) / 32)
        # Each round's own ratio cancels the drift of the machine's speed.
        ours, *others = np.array(times)[:, 4:]
        ratios = " | ".join(f"{np.median(ours / other):.2f}" for other in others)
        print(
            f"| {'-'.join(map(str, widths))} | {1e3 * np.median(ours):.2f} ms | {ratios} |",
            flush=True,
        )
