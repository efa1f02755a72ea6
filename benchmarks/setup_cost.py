"""What constraints cost to set up, at two sizes, and how often a step reads from the device.

python -m benchmarks.setup_cost
"""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_uapd import UAPD, LinearConstraint, prox

from .processes import in_a_new_process, peak_bytes

Problem = tuple[list[Tensor], Callable[[], Any]]  # the parameters, and what makes the constraints
READS = {"item", "tolist", "__float__", "__bool__", "__int__", "nonzero", "cpu", "equal"}


def tensors(count: int, *shape: int) -> list[Tensor]:
    return [torch.randn(shape, requires_grad=True) for _ in range(count)]


def single_rows(count: int) -> Problem:
    params = tensors(count, 1000)
    return params, lambda: [LinearConstraint(torch.ones(1000), 1, params=p) for p in params]


def a_function_each(count: int) -> Problem:
    params = tensors(count, 128, 128)
    return params, lambda: [LinearConstraint(lambda W: W.sum(0), 0, params=p) for p in params]


def one_function(count: int) -> Problem:
    def sums(*layers: Tensor) -> Tensor:
        return torch.cat([W.sum(0) for W in layers])

    return tensors(count, 128, 128), lambda: LinearConstraint(sums, 0)


def dense(rows: int) -> Problem:
    A = torch.randn(rows, 20_000)
    return tensors(1, 20_000), lambda: LinearConstraint(A, 0)


def dense_and_a_row(rows: int) -> Problem:
    A, (w,), (u,) = torch.randn(rows, 20_000), tensors(1, 20_000), tensors(1, 100_000)
    return [w, u], lambda: [
        LinearConstraint(A, 0, params=w),
        LinearConstraint(torch.sum, 1, params=u),
    ]


def dense_factor(columns: int) -> Problem:
    draw, entries = np.random.default_rng(0), 32 * columns
    places = draw.integers(1000, size=entries), np.arange(entries) // 32
    A = sp.csr_array((draw.standard_normal(entries), places), (1000, columns))
    return tensors(1, columns), lambda: LinearConstraint(A, 0)


def column_sums(rows: int) -> Problem:
    return tensors(1, rows, 4096), lambda: LinearConstraint(lambda W: W.sum(0), 0)


PROBLEMS = {
    "{:,} one-row constraints, each on its own tensor": (single_rows, 500),
    "{:,} layers, with `W.sum(0)` for each": (a_function_each, 100),
    "{:,} layers, with one function for all": (one_function, 100),
    "A dense {:,} by 20,000 `A`": (dense, 2000),
    "{:,} such rows, and one on another tensor": (dense_and_a_row, 2000),
    "A sparse 1,000 by {:,} `A` whose factor is dense": (dense_factor, 32_000),
    "`W.sum(0)` on {:,} by 4,096": (column_sums, 4096),
}


def timed_step(opt: torch.optim.Optimizer) -> float:
    for param in opt.param_groups[0]["params"]:
        param.grad = torch.randn_like(param)
    start = time.perf_counter()
    opt.step()
    return time.perf_counter() - start


def measure(make: Callable[[int], Problem], size: int) -> str:
    """Return the set-up's time and peak memory, those with the first step, and Adam's step."""
    torch.manual_seed(0)
    timed_step(UAPD(tensors(1, 20, 20), A=lambda W: W.sum(0), b=0))  # the first use's imports
    params, constraints = make(size)
    before, start = peak_bytes(), time.perf_counter()
    opt = UAPD(params, constraints=constraints())
    setup, setup_peak = time.perf_counter() - start, peak_bytes() - before
    whole, peak = setup + timed_step(opt), peak_bytes() - before
    adam = torch.optim.Adam(params)
    step = statistics.median(timed_step(adam) for _ in range(5))
    return (
        f"{setup:.2g} s, {setup_peak / 1e6:,.0f} MB | {whole:.2g} s, {peak / 1e6:,.0f} MB"
        f" | {setup / step:,.0f}"
    )


class Reads(TorchFunctionMode):
    """Counts the calls that would wait for a GPU."""

    count = 0

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(function, "__name__", "")
        self.count += name in READS or (name == "numpy" and bool(kwargs))  # with force=True
        return function(*args, **(kwargs or {}))


def reads_per_step(opt: UAPD) -> str:
    counts = []
    for _ in range(40):
        for param in opt.param_groups[0]["params"]:
            param.grad = param.detach() + torch.randn_like(param)
        with Reads() as reads:
            opt.step()
        counts.append(reads.count)
    return f"{statistics.median(counts[32:]):.0f}"


def reads_table() -> None:
    def each(*functions: Callable[[Tensor], Tensor], **bound: float) -> Any:
        return lambda params: {
            "constraints": [
                LinearConstraint(f, params=p, **bound) for p in params for f in functions
            ]
        }

    print(
        "| Reads from the device in a median step | One tensor | 50 tensors |\n| --- | --- | --- |"
    )
    for name, shape, arguments in (
        ("Row and column sums", (100, 100), each(lambda W: W.sum(0), lambda W: W.sum(1), b=0)),
        ("Banded equalities", (3000,), each(lambda w: w[:-1] + 3 * w[1:], b=0)),
        ("Overlapping sums", (3000,), each(lambda w: w.unfold(0, 4, 2).sum(1), b=1)),
        ("Monotone entries", (40,), each(torch.diff, lb=0)),
        ("A ball", (40,), lambda _: {"prox": prox.L2Ball(1)}),
    ):
        torch.manual_seed(0)
        models = tensors(1, *shape), tensors(50, *shape)
        cells = " | ".join(reads_per_step(UAPD(params, **arguments(params))) for params in models)
        print(f"| {name} | {cells} |", flush=True)


def main() -> None:
    print("| Constraints | Set-up | With the first step | Set-up in Adam's steps |")
    print("| --- " * 4 + "|")
    for name, (make, size) in PROBLEMS.items():
        for own in size // 10, size:
            print(f"| {name.format(own)} | {in_a_new_process(measure, make, own)} |", flush=True)
    print()
    reads_table()


if __name__ == "__main__":
    main()
