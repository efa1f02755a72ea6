"""One panel for each problem: a dot for each solver, on a logarithmic axis."""

import math
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .instances import TITLES
from .measure import Results
from .report import duration
from .solvers import SOLVERS
from .watch import Run

UAPD, PEER, UNSOLVED = "#d55e00", "#0072b2", "#8c8c8c"


def panel(axes: Axes, runs: dict[str, Run], limits: tuple[float, float]) -> None:
    order = sorted(
        (solver for solver in runs if solver != "lbfgs-calls"),
        key=lambda solver: (
            runs[solver].loss or (runs[solver].seconds + 1e6 * (not runs[solver].solved))
        ),
    )
    by_loss = any(run.loss for run in runs.values())
    if by_loss:
        losses = [run.loss for run in runs.values() if run.loss]
        limits = min(losses) / 3, max(losses) * 100
    for row, solver in enumerate(order):
        run = runs[solver]
        value = (run.loss or limits[0]) if by_loss else run.seconds
        text = f"{run.loss:.2e}, violation {run.error:.0e}" if run.loss else duration(run)
        peer_colour = PEER if run.solved or run.loss else UNSOLVED
        colour = UAPD if solver in ("uapd", "soft-rows") else peer_colour
        marker = "o" if run.solved or run.loss else ">" if run.capped else "x"
        axes.hlines(row, limits[0], value, colour, alpha=0.35)
        axes.plot(value, row, marker, color=colour, markersize=7)
        axes.annotate(text, (value, row), (7, 0), textcoords="offset points", va="center", size=9)
    axes.set(xscale="log", xlim=limits, ylim=(len(order) - 0.4, -0.6))
    axes.set_xlabel("loss" if by_loss else "seconds")
    axes.set_yticks(range(len(order)), [SOLVERS[solver].label for solver in order])
    axes.tick_params(axis="y", length=0)
    axes.spines[["top", "right", "left"]].set_visible(False)


def draw(results: Results, path: Path) -> None:
    results = {name: runs for name, runs in results.items() if runs}
    seconds = [run.seconds for runs in results.values() for run in runs.values()]
    columns = min(3, len(results))
    rows = math.ceil(len(results) / columns)
    figure = Figure(figsize=(4.8 * max(columns, 2), 2.9 * rows + 0.4), layout="constrained")
    figure.suptitle("Time to a relative error of 1e-6: further left is better", size=14)
    for index, (name, runs) in enumerate(results.items(), 1):
        axes = figure.add_subplot(rows, columns, index)
        axes.set_title(TITLES[name], loc="left", size=10, weight="bold")
        panel(axes, runs, (min(seconds) / 2, max(seconds) * 8))
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
