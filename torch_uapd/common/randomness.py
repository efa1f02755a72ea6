"""Random directions that are the same in every run."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor


def draws(x: Tensor, count: int, seed: int) -> Tensor:
    """Return random vectors in (−1, 1), without touching the user's random state."""
    generator = torch.Generator().manual_seed(seed)
    shift = 101
    noise = torch.empty(len(x) + (count - 1) * shift, dtype=torch.float32, device="cpu")
    # Windows on one vector serve as independent ones, and cost far less to draw.
    return noise.uniform_(-1, 1, generator=generator).to(x).unfold(0, len(x), shift)


def signs(like: Tensor, size: int) -> Iterator[Tensor]:
    """Yield vectors of ±1, the same in every run, without touching the user's random state."""
    generator = torch.Generator().manual_seed(0)
    while True:
        bits = torch.randint(2, (size,), generator=generator, dtype=torch.int8, device="cpu")
        yield bits.mul_(2).sub_(1).to(like)
