"""Whole programs on a GPU: training beside fused AdamW, and `solve` and `argmin` beside the CPU.

python -m benchmarks.on_device [--device cuda]
"""

from __future__ import annotations

import argparse
import statistics
from collections.abc import Callable
from functools import partial

import torch
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy

from torch_uapd import UAPD, LinearConstraint, argmin, prox

from .overhead import Build, finished_at

WORDS, WIDTH, LAYERS, LENGTH = 50304, 768, 12, 1024
WARM_UP, TIMED = 72, 32  # steps. After the first 64, every eighth one measures distances.
REPEATS = 3
Solve = Callable[[], object]


def seconds_per_training_step(build: Build, sequences: int, device: str) -> float:
    """Time the forward pass, the backward pass and the step of a transformer, in bfloat16."""
    torch.manual_seed(0)
    with torch.device(device):
        layer = partial(
            nn.TransformerEncoderLayer, WIDTH, 12, 4 * WIDTH, 0, batch_first=True, norm_first=True
        )
        model = nn.Sequential(
            nn.Embedding(WORDS, WIDTH),
            *(layer() for _ in range(LAYERS)),
            nn.LayerNorm(WIDTH),
            nn.Linear(WIDTH, WORDS, bias=False),
        )
    nn.init.normal_(model[0].weight, std=0.02)
    model[-1].weight = model[0].weight
    opt = build(list(model.parameters()))

    def train(steps: int) -> float:
        start = finished_at(device)
        for _ in range(steps):
            words, targets = torch.randint(WORDS, (2, sequences, LENGTH), device=device)
            with torch.autocast(words.device.type, torch.bfloat16):
                loss = cross_entropy(model(words).flatten(0, 1), targets.flatten())
            opt.zero_grad()
            loss.backward()
            opt.step()
        return (finished_at(device) - start) / steps

    train(WARM_UP)
    return train(TIMED)


def logistic_regression(samples: int, features: int, device: str) -> Solve:
    """Its weights are in a box, and sum to zero."""
    torch.manual_seed(0)
    X = torch.randn(samples, features)
    y = torch.bernoulli((X @ torch.randn(features) / features**0.5).sigmoid()).to(device)
    X = X.to(device)
    bound = features**-0.5

    def solve() -> None:
        w = torch.zeros(features, device=device, requires_grad=True)
        opt = UAPD([w], constraints=LinearConstraint(torch.sum, 0), prox=prox.Box(-bound, bound))
        result = opt.solve(lambda: binary_cross_entropy_with_logits(X @ w, y), progress=False)
        assert result.converged

    return solve


def projections(problems: int, device: str) -> Solve:
    """Project points of 20 entries onto 10 half-spaces, and differentiate."""
    torch.manual_seed(0)
    points = torch.randn(problems, 20).to(device).requires_grad_()
    rows = LinearConstraint(torch.randn(10, 20).to(device), ub=1)

    def solve() -> None:
        start = torch.zeros_like(points)
        argmin(lambda x: (x - points).square().sum(1), start, constraints=rows).x.sum().backward()

    return solve


def median_seconds(solve: Solve, device: str) -> float:
    times = []
    for _ in range(REPEATS):
        start = finished_at(device)
        solve()
        times.append(finished_at(device) - start)
    return statistics.median(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    device = parser.parse_args().device

    print("| Tokens in a batch | UAPD | Fused AdamW | Ratio |\n| --- | --- | --- | --- |")
    for sequences in 2, 16:
        ours, theirs = (
            seconds_per_training_step(build, sequences, device)
            for build in (UAPD, partial(torch.optim.AdamW, fused=True))
        )
        times = f"{1e3 * ours:.3g} ms | {1e3 * theirs:.3g} ms"
        print(f"| {sequences * LENGTH:,} | {times} | {ours / theirs:.2f} |", flush=True)

    print(f"\n| Problem | GPU | CPU, {torch.get_num_threads()} threads | Ratio |")
    print("| --- " * 4 + "|")
    for name, make in {
        "`solve`, 1,000 samples of 50 features": partial(logistic_regression, 1000, 50),
        "`solve`, 20,000 samples of 500": partial(logistic_regression, 20_000, 500),
        "`solve`, 200,000 samples of 2,000": partial(logistic_regression, 200_000, 2000),
        "`argmin` and its gradient, 1,000 projections": partial(projections, 1000),
    }.items():
        gpu, cpu = (median_seconds(make(place), place) for place in (device, "cpu"))
        print(f"| {name} | {gpu:.2g} s | {cpu:.2g} s | {gpu / cpu:.2g} |", flush=True)


if __name__ == "__main__":
    main()
