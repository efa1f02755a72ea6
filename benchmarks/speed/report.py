"""The results as Markdown."""

import os
import platform
import re
from collections.abc import Iterator
from importlib.metadata import distributions
from pathlib import Path

from .instances import TITLES
from .measure import Results
from .solvers import SOLVERS
from .watch import ACCURACY, Run

PACKAGES = {"torch", "numpy", "scipy", "cooper-optim", "cvxpy", "clarabel", "osqp", "scs"}
PACKAGES |= {"copt", "pyproximal", "spgl1", "pot", "highspy"}
# A column shows the fastest of its peers.
COLUMNS = {
    "Cooper": ["cooper"],
    "LBFGS": ["lbfgs"],
    "SLSQP": ["slsqp"],
    "CVXPY": ["clarabel", "osqp", "scs", "highs"],
    "Specialist": ["copt", "pyproximal", "spgl1", "pot"],
}


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def duration(run: Run) -> str:
    if run.failure:
        return "failed"
    if run.capped:
        return f"> {run.seconds:.0f} s"
    return f"{number(run.seconds)} s" + ("" if run.solved or run.loss else ", inaccurate")


def fastest(runs: dict[str, Run], peers: list[str], uapd: Run) -> str:
    """Return its time over UAPD's, in bold if it wins. A capped run gives a lower bound."""
    ran = [peer for peer in peers if peer in runs and (runs[peer].solved or runs[peer].capped)]
    if not ran:
        return "inaccurate" if runs.keys() & set(peers) else ""
    best = min(ran, key=lambda peer: (runs[peer].capped, runs[peer].seconds))
    ratio = number(float(f"{runs[best].seconds / uapd.seconds:.2g}"))
    if runs[best].capped:
        return f"> {ratio}"
    name = f" {SOLVERS[best].label.removeprefix('CVXPY ')}" if len(peers) > 1 else ""
    return f"**{ratio}{name}**" if runs[best].seconds < uapd.seconds else ratio + name


def timed_rows(name: str, runs: dict[str, Run]) -> Iterator[list[str]]:
    """Yield a row for each way of giving the problem to UAPD."""
    for solver, title in ("uapd", TITLES[name]), ("soft-rows", "The same, as soft constraints"):
        if uapd := runs.get(solver):
            share = f"{uapd.in_closure / uapd.seconds:.0%}"
            calls = f"{uapd.calls:,} ({share})" if uapd.calls else ""
            peers = (fastest(runs, peers, uapd) * uapd.solved for peers in COLUMNS.values())
            yield [title, duration(uapd), calls, *peers]


def table(header: str, rows: list[list[str]]) -> str:
    columns = header.split(", ")
    lines = [columns, ["---"] * len(columns), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) if rows else ""


def machine(threads: int) -> str:
    cpuinfo = Path("/proc/cpuinfo")
    model = cpuinfo.exists() and re.search(r"model name\s*: (.*)", cpuinfo.read_text())
    versions = {d.name.lower().replace("_", "-"): d.version for d in distributions()}
    packages = ", ".join(f"{name} {versions[name]}" for name in sorted(PACKAGES & set(versions)))
    return (
        f"{model[1] if model else platform.processor()}, {os.cpu_count()} cores, {threads} "
        f"thread(s) for every solver, float64. Python {platform.python_version()}, {packages}."
    )


def report(results: Results, threads: int) -> str:
    timed, fixed, failures = [], [], []
    for name, runs in results.items():
        for solver, run in runs.items():
            label = SOLVERS[solver].label
            if run.failure:
                failures.append(f"{label} failed on {name}: {run.failure}")
            if run.loss is not None:
                fixed.append([label, duration(run), f"{run.loss:.2e}", f"{run.error:.0e}"])
        if name != "network":
            timed += timed_rows(name, runs)
    parts = [
        timed and f"Time to a relative error of {ACCURACY:.0e}, and each peer's time over that.",
        table(f"Problem, UAPD, Calls (share of time), {', '.join(COLUMNS)}", timed),
        table("Solver, Time, Network's loss, Violation", fixed),
        *failures,
        machine(threads),
    ]
    return "\n\n".join(filter(None, parts))
