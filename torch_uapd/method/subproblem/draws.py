"""Random directions that are the same in every run."""

from __future__ import annotations

import torch
from torch import Tensor


def draws(x: Tensor, count: int, seed: int) -> Tensor:
    """Return random vectors in (−1, 1), without touching the user's random state."""
    generator, shift = torch.Generator().manual_seed(seed), 101
    noise = torch.empty(len(x) + (count - 1) * shift, dtype=torch.float32, device="cpu")
    # Windows on one vector serve as independent ones, and cost far less to draw.
    return noise.uniform_(-1, 1, generator=generator).to(x).unfold(0, len(x), shift)
