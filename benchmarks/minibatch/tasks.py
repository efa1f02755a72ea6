"""Thirteen tasks. In each, the last layer's weight must satisfy A w = b.

The digits are scikit-learn's copy of E. Alpaydin and C. Kaynak's, and the diabetes data its copy
of Efron, Hastie, Johnstone and Tibshirani's. MNIST-1D is by S. Greydanus and D. Kobak. The text is
Python's own reference topics. The other data are simulated.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pydoc_data.topics import topics

import numpy as np
import torch
from sklearn.datasets import load_diabetes, load_digits
from torch import Tensor, nn
from torch.nn import functional

TRAINING_SHARE = 0.8


@dataclass
class Task:
    model: nn.Sequential
    X: Tensor
    y: Tensor
    criterion: Callable[[Tensor, Tensor], Tensor]
    A: Tensor
    b: Tensor
    steps: int
    batch: int = 64

    def __post_init__(self) -> None:
        order = torch.randperm(len(self.X), generator=torch.Generator().manual_seed(0))
        self.training, self.held_out = order.tensor_split([int(TRAINING_SHARE * len(order))])

    @property
    def weight(self) -> Tensor:
        return self.model[-1].weight

    def loss(self, rows: Tensor) -> Tensor:
        return self.criterion(self.model(self.X[rows]), self.y[rows])

    def batches(self) -> Iterator[Tensor]:
        passes = self.steps * self.batch // len(self.training) + 1
        order = torch.cat([torch.randperm(len(self.training)) for _ in range(passes)])
        return iter(self.training[order].split(self.batch)[: self.steps])


class Stream(Task):
    """Data that change: the batches come in the order of the rows, and the last rows are judged."""

    def __post_init__(self) -> None:
        self.training = torch.arange(len(self.X))[-400:-200]
        self.held_out = torch.arange(len(self.X))[-200:]

    def batches(self) -> Iterator[Tensor]:
        rows = torch.linspace(0, int(self.training[-1]), self.steps * self.batch)
        return iter(rows.long().split(self.batch))


def entropy(scores: Tensor, y: Tensor) -> Tensor:
    return functional.cross_entropy(scores.flatten(0, -2), y.flatten())


def classifier(X: Tensor, y: Tensor, *layers: nn.Module, steps: int, batch: int = 64) -> Task:
    """The last layer's weights sum to zero over the classes."""
    A = torch.eye(layers[-1].in_features).repeat(1, layers[-1].out_features)
    return Task(nn.Sequential(*layers), X, y, entropy, A, torch.zeros(len(A)), steps, batch)


def digits(*layers: nn.Module, steps: int = 850) -> Task:
    X, y = map(torch.tensor, load_digits(return_X_y=True))
    return classifier(X.float() / 16, y, *layers, steps=steps)


@functools.cache
def mnist1d() -> tuple[Tensor, Tensor]:
    from mnist1d.data import get_dataset_args, make_dataset

    data = make_dataset(get_dataset_args())
    return torch.tensor(data["x"]).float(), torch.tensor(data["y"])


def cnn() -> Task:
    def block(channels: int, width: int) -> list[nn.Module]:
        return [nn.Conv1d(channels, 25, width, 2, 1), nn.BatchNorm1d(25), nn.ReLU()]

    body = *block(1, 5), *block(25, 3), *block(25, 3)[::2]
    layers = nn.Unflatten(1, (1, 40)), *body, nn.Flatten(), nn.Linear(125, 10)
    return classifier(*mnist1d(), *layers, steps=1000)


class LastState(nn.GRU):
    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x)[1][0]


def recurrent() -> Task:
    layers = nn.Unflatten(1, (10, 4)), LastState(4, 32, batch_first=True), nn.Linear(32, 10)
    return classifier(*mnist1d(), *layers, steps=800)


class Text(nn.Module):
    def __init__(self, letters: int) -> None:
        super().__init__()
        self.table, self.places = nn.Embedding(letters, 48), nn.Parameter(torch.zeros(32, 48))
        layer = nn.TransformerEncoderLayer(48, 4, 96, 0.0, batch_first=True, norm_first=True)
        self.body = nn.TransformerEncoder(layer, 2, nn.LayerNorm(48), enable_nested_tensor=False)

    def forward(self, x: Tensor) -> Tensor:
        mask = nn.Transformer.generate_square_subsequent_mask(32)
        return self.body(self.table(x) + self.places, mask, is_causal=True)


def transformer() -> Task:
    text = " ".join(" ".join(topics.values()).split()).encode()[: 33 * 3000]
    letters, codes = np.unique(list(text), return_inverse=True)
    X, layers = torch.tensor(codes).view(-1, 33), (Text(len(letters)), nn.Linear(48, len(letters)))
    return classifier(X[:, :-1], X[:, 1:], *layers, steps=600, batch=16)


class Pairs(nn.Embedding):
    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x).prod(1)


def embeddings() -> Task:
    """Ratings of 300 items by 300 users. Some of both are far more frequent than others."""
    pairs = torch.multinomial(1 / torch.arange(10.0, 310), 40_000, True).view(-1, 2)
    pairs[:, 1] += 300
    y = torch.randn(600, 4)[pairs].prod(1).sum(1, keepdim=True) + 0.5 * torch.randn(20_000, 1)
    model = nn.Sequential(Pairs(600, 8), nn.Linear(8, 1))
    nn.init.normal_(model[0].weight, std=0.3)
    return Task(model, pairs, y, functional.mse_loss, torch.ones(1, 8), torch.ones(1), 1500, 128)


def least_squares() -> Task:
    X, A = torch.randn(2500, 50), torch.randn(5, 50)
    y = X @ torch.randn(50, 1) + 3 * torch.randn(2500, 1)
    return Task(nn.Sequential(nn.Linear(50, 1)), X, y, functional.mse_loss, A, torch.randn(5), 950)


def raw_units() -> Task:
    """The six blood measurements' coefficients sum to zero."""
    X, y = (torch.tensor(part).float() for part in load_diabetes(return_X_y=True, scaled=False))
    A = (torch.arange(10) >= 4).float()[None]
    model = nn.Sequential(nn.Linear(10, 1))
    return Task(model, X, y[:, None], functional.mse_loss, A, torch.zeros(1), 1000, 32)


def dropout() -> Task:
    def block(width: int) -> list[nn.Module]:
        return [nn.Linear(width, 100), nn.ReLU(), nn.Dropout(0.2)]

    return classifier(*mnist1d(), *block(40), *block(100), nn.Linear(100, 10), steps=1500)


def autoencoder() -> Task:
    """Each code's weights in the decoder sum to zero over the pixels."""
    task = digits(nn.Linear(64, 32), nn.GELU(), nn.Linear(32, 8), nn.Tanh(), nn.Linear(8, 64))
    return replace(task, y=task.X, criterion=functional.mse_loss)


def stream(weights_at: Callable[[Tensor], Tensor], steps: int) -> Stream:
    """A regression whose true weights sum to zero, and depend on the time from 0 to 1."""
    X = torch.randn(32 * steps, 20)
    weights = weights_at(torch.linspace(0, 1, len(X))[:, None])
    y = (X * (weights - weights.mean(1, keepdim=True))).sum(1, keepdim=True)
    y += 0.2 * torch.randn_like(y)
    model = nn.Sequential(nn.Linear(20, 1))
    return Stream(model, X, y, functional.mse_loss, torch.ones(1, 20), torch.zeros(1), steps, 32)


def drift() -> Task:
    """Each weight swings one to three times in the run."""
    turns = 1 + 2 * torch.rand(20)
    phases = torch.rand(20)
    return stream(lambda time: torch.sin(2 * torch.pi * (turns * time + phases)), 3000)


def late_shift() -> Task:
    """The weights jump 200 steps before the end."""
    before, after = torch.randn(2, 20)
    return stream(lambda time: torch.where(time < 0.95, before, after), 4000)


class Flow(nn.Sequential):
    """Affine couplings of two variables, with unbounded scales. It returns −log p(x)."""

    def forward(self, x: Tensor) -> Tensor:
        kept, changed = x.split(1, 1)
        log_volume = torch.zeros_like(kept)
        layers = list(self)
        for hidden, output in zip(layers[::2], layers[1::2], strict=True):
            log_scale, shift = output(hidden(kept).relu()).split(1, 1)
            kept, changed = changed * log_scale.exp() + shift, kept
            log_volume = log_volume + log_scale
        return (kept.square() + changed.square()) / 2 + math.log(2 * math.pi) - log_volume


def flow() -> Task:
    """The density of a spiral. Exponentials of exponentials overflow if the weights are large."""
    angle = 3 * torch.pi * torch.rand(10_000, 1).sqrt()
    X = angle / 3 * torch.cat([angle.cos(), angle.sin()], 1) + 0.15 * torch.randn(10_000, 2)
    model = Flow(*(layer for _ in range(4) for layer in (nn.Linear(1, 32), nn.Linear(32, 2))))
    for param in nn.ModuleList(list(model)[1::2]).parameters():
        nn.init.zeros_(param)
    A = torch.ones(1, 64)
    return Task(model, X, X, lambda losses, _: losses.mean(), A, torch.zeros(1), 600, 128)


TASKS: dict[str, Callable[[], Task]] = {
    "softmax": lambda: digits(nn.Linear(64, 10)),
    "ReLU": lambda: digits(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10)),
    "CNN": cnn,
    "recurrent": recurrent,
    "embeddings": embeddings,
    "least-squares": least_squares,
    "transformer": transformer,
    "raw-units": raw_units,
    "dropout": dropout,
    "autoencoder": autoencoder,
    "drift": drift,
    "late-shift": late_shift,
    "flow": flow,
}
