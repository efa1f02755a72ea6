"""Draw the M and β curves of the README, the tutorial and the troubleshooting page.

python -m benchmarks.curves
"""

import os
import re
import tempfile
from itertools import pairwise
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from matplotlib.ticker import MaxNLocator
from sklearn.datasets import load_diabetes
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torch_uapd import UAPD, Stats, prox

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
PANELS = (("uapd/M", "$M_k$", "C0"), ("uapd/beta", r"$\beta_k$", "C1"))  # tag, title and colour


class OwnBall(prox.L2Ball):
    """A term of the user's own, which gets no quasi-Newton steps."""

    def prox(self, z: torch.Tensor, step: float) -> torch.Tensor:
        return super().prox(z, step)


RUNS = {  # the power of the loss, the batch size and the optimizer's options
    "Smooth, quasi-Newton": (2, None, {}),
    "Smooth, with restarts": (2, None, {"prox": OwnBall(1)}),
    "Non-smooth": (1, None, {}),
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


def logged(code: str, log_dir: str) -> EventAccumulator:
    """Run the code in an empty folder, and return the TensorBoard log that it writes there."""
    start = Path.cwd()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        try:
            exec(code, {})
            return EventAccumulator(log_dir).Reload()
        finally:
            os.chdir(start)


def draw_log(log: EventAccumulator, picture: str) -> None:
    """Plot M and β, with a line at each restart."""
    restarts = [b.step for a, b in pairwise(log.Scalars("uapd/restarts")) if b.value > a.value]
    figure, axes = plt.subplots(1, 2, figsize=(8, 2.8), layout="constrained")
    for panel, (tag, title, colour) in zip(axes, PANELS, strict=True):
        events = log.Scalars(tag)
        panel.semilogy([e.step for e in events], [e.value for e in events], ".-", color=colour)
        for step in restarts:
            line = panel.axvline(step, color="grey", linestyle=":")
        panel.set(title=f"{title} ({tag})", xlabel="step $k$")
        panel.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        panel.grid(alpha=0.3)
    if restarts:
        axes[-1].legend([line], ["restart"], loc="best")
    figure.savefig(DOCS / "images" / picture, dpi=90)


def main() -> None:
    draw_healthy_runs()
    quickstart = (ROOT / "examples" / "quickstart.py").read_text("utf-8")
    draw_log(logged(quickstart, "runs/quickstart"), "quickstart.png")
    page = (DOCS / "tutorial.md").read_text("utf-8")
    tutorial = "".join(re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE))
    draw_log(logged(tutorial, "runs/tutorial"), "tutorial.png")


if __name__ == "__main__":
    main()
