"""Draw the M and β curves of the troubleshooting page and of the tutorial.

python -m benchmarks.curves
"""

import os
import re
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_diabetes
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torch_uapd import UAPD, Stats, prox

DOCS = Path(__file__).resolve().parents[1] / "docs"


class OwnBall(prox.L2Ball):
    """A term of the user's own, which gets no quasi-Newton steps."""

    def prox(self, z: torch.Tensor, step: float) -> torch.Tensor:
        return super().prox(z, step)


RUNS = {  # the power of the loss, the batch size and the optimizer's options
    "Smooth, quasi-Newton": (2, None, {}),
    "Smooth, with restarts": (2, None, {"prox": OwnBall(1)}),
    "A loss with kinks": (1, None, {}),
    "Mini-batches": (2, 32, {}),
}


def record(power: int, batch: int | None, options: dict) -> list[Stats]:
    torch.manual_seed(0)
    X, y = (torch.tensor((a - a.mean(0)) / a.std(0)) for a in load_diabetes(return_X_y=True))
    x = torch.zeros(10, dtype=torch.float64, requires_grad=True)

    def closure() -> torch.Tensor:
        rows = torch.randint(len(X), (batch,)) if batch else slice(None)
        return (X[rows] @ x - y[rows]).abs().pow(power).mean()

    history: list[Stats] = []
    UAPD([x], [1] * 10, 0.5, **options).solve(closure, max_steps=400, callback=history.append)
    return history


def draw_healthy_runs() -> None:
    figure, axes = plt.subplots(2, len(RUNS), figsize=(11, 4), sharex="col", layout="constrained")
    for (top, bottom), (title, run) in zip(axes.T, RUNS.items(), strict=True):
        history = record(*run)
        steps = [stats.step for stats in history]
        top.semilogy(steps, [stats.M for stats in history])
        bottom.semilogy(steps, [stats.beta for stats in history], color="C1")
        top.set_title(title)
        bottom.set_xlabel("step")
    axes[0, 0].set_ylabel("uapd/M")
    axes[1, 0].set_ylabel("uapd/beta")
    figure.savefig(DOCS / "images" / "curves.png", dpi=90)


def draw_tutorial() -> None:
    """Run the tutorial's code, and plot the TensorBoard log that it writes."""
    page, start = (DOCS / "tutorial.md").read_text("utf-8"), Path.cwd()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        exec("".join(re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE)), {})
        log = EventAccumulator("runs/tutorial").Reload()
        os.chdir(start)
    figure, axes = plt.subplots(1, 2, figsize=(8, 2.8), layout="constrained")
    for panel, tag, colour in zip(axes, ("uapd/M", "uapd/beta"), ("C0", "C1"), strict=True):
        events = log.Scalars(tag)
        panel.semilogy([e.step for e in events], [e.value for e in events], ".-", color=colour)
        panel.set(title=tag, xlabel="step")
        panel.grid(alpha=0.3)
    figure.savefig(DOCS / "images" / "tutorial.png", dpi=90)


if __name__ == "__main__":
    draw_healthy_runs()
    draw_tutorial()
