"""The optimizer's own cost: time per step against Adam, memory, and growth with the problem.

python -m benchmarks.overhead [--device cuda]
"""

from __future__ import annotations

import argparse
import gc
import statistics
import time
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torch_uapd import UAPD, LinearConstraint, prox

from . import setup_cost
from .processes import in_a_new_process, peak_bytes

STEPS, REPEATS = 100, 5
EARLY, LATER = range(2, 32), range(100, 200)  # the steps of a plain loop that are timed
SMALL, LARGE = [500] * 20, [10**6] * 24
MANY = [192 * 192, 192] * 100
# The sizes of GPT-2's two embeddings, its twelve layers and its last normalisation.
_LAYER = [768 * n for n in (1, 1, 2304, 3, 768, 1, 1, 1, 3072, 4, 3072, 1)]
TRANSFORMER = [768 * 50257, 768 * 1024, *_LAYER * 12, 768, 768]
Build = Callable[[list[Tensor]], torch.optim.Optimizer]
Timer = Callable[[list[int], Build], float]


def seconds_per_step(sizes: list[int], build: Build) -> float:
    """Time the first steps on an ill-conditioned quadratic, less the time in the closure."""
    torch.manual_seed(0)
    params = [torch.randn(size, requires_grad=True) for size in sizes]
    opt, inside = build(params), 0.0

    def closure() -> Tensor:
        nonlocal inside
        start = time.perf_counter()
        opt.zero_grad()
        loss = sum(p.diff().square().sum() + (p[-1] - 1) ** 2 for p in params)
        loss.backward()
        inside += time.perf_counter() - start
        return loss

    opt.step(closure)  # It allocates the state.
    inside, start = 0.0, time.perf_counter()
    for _ in range(STEPS):
        opt.step(closure)
    return (time.perf_counter() - start - inside) / STEPS


def finished_at(device: str) -> float:
    """Return the time at which the device has done all the work that it was given."""
    if device != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter()


def seconds_per_plain_step(
    sizes: list[int], build: Build, steps: range = LATER, device: str = "cpu"
) -> float:
    """Return the mean time of these calls of `step()`, on noisy gradients."""
    torch.manual_seed(0)
    params = [torch.randn(size, device=device, requires_grad=True) for size in sizes]
    opt = build(params)
    noise = torch.randn(7, max(sizes), device=device)
    times = []
    for param in params:
        param.grad = torch.empty_like(param)
    for step in range(steps.stop):
        for index, param in enumerate(params):
            torch.add(param.detach(), noise[(step + index) % 7, : len(param)], out=param.grad)
        start = finished_at(device)
        opt.step()
        times.append(finished_at(device) - start)
    return statistics.mean(times[steps.start :])


def peak_vectors(build: Build) -> float:
    """Return the peak memory of the set-up and ten steps on the large model, in its own size."""
    UAPD([torch.zeros(2, requires_grad=True)], [1, 1], 1).solve()  # PyTorch's first-use memory
    params = [torch.randn(size, requires_grad=True) for size in LARGE]
    for param in params:
        param.grad = torch.randn_like(param)
    before = peak_bytes()
    opt = build(params)
    for _ in range(10):
        opt.step()
    return (peak_bytes() - before) / (4 * sum(LARGE))


def one_row(params: list[Tensor]) -> UAPD:
    return UAPD(params, A=torch.randn(sum(map(len, params))), b=1)


def last_layer_only(params: list[Tensor]) -> UAPD:
    rows = LinearConstraint(torch.randn(100, len(params[-1])), 0, params=params[-1])
    return UAPD(params, constraints=rows)


def column_sums(params: list[Tensor]) -> UAPD:
    rows = LinearConstraint(lambda W: W.view(1000, -1).sum(0), 0, params=params[0])
    return UAPD(params, constraints=rows)


def l1_on_all(params: list[Tensor]) -> UAPD:
    return UAPD(params, prox=prox.L1(1e-3))


def compare(sizes: list[int], first: Build, second: Build, timer: Timer = seconds_per_step) -> str:
    """Alternate between the two, so that both meet the same state of the machine."""
    runs = [[timer(sizes, build) for build in (first, second)] for _ in range(REPEATS)]
    a, b = map(statistics.median, zip(*runs, strict=True))
    return f"{1e3 * a:.3g} ms | {1e3 * b:.3g} ms | {a / b:.2f}"


def sparse_run(n: int) -> tuple[float, float]:
    """Return seconds per step, and peak bytes per non-zero, with n/10 rows and 3n non-zeros."""
    UAPD([torch.zeros(2, requires_grad=True)], [1, 1], 1).solve()  # PyTorch's first-use memory
    before = peak_bytes()
    torch.manual_seed(0)
    indices = torch.stack([torch.randint(n // 10, (3 * n,)), torch.arange(n).repeat(3)])
    A = torch.sparse_coo_tensor(indices, torch.randn(3 * n), check_invariants=True).coalesce()
    x, target, b = torch.zeros(n, requires_grad=True), torch.randn(n), A @ torch.rand(n)
    opt = UAPD([x], A, b, prox=prox.NonNegative())
    result = opt.solve(lambda: (x - target).square().sum(), tol=0, max_steps=STEPS)
    grown = peak_bytes() - before
    return result.seconds / STEPS, grown / (3 * n)


def banded_run(n: int) -> tuple[float, float, float]:
    """Return the seconds to set up and to solve an isotonic regression, and its peak bytes."""

    def run(n: int) -> tuple[float, float]:
        torch.manual_seed(0)
        target = torch.linspace(0, 3, n).square().double() + torch.randn(n)
        x, start = torch.zeros_like(target, requires_grad=True), time.perf_counter()
        opt = UAPD([x], constraints=LinearConstraint(torch.diff, lb=0))
        setup = time.perf_counter() - start
        result = opt.solve(lambda: (x - target).square().mean(), progress=False)
        assert result.converged
        return setup, result.seconds

    run(1000)  # the first use's imports and memory
    before = peak_bytes()
    return *run(n), (peak_bytes() - before)


def plain_steps() -> None:
    ours, adam = (in_a_new_process(peak_vectors, b) for b in (column_sums, torch.optim.Adam))
    print(f"Peak memory on the large model: {ours:.2f} parameter vectors, and Adam's {adam:.2f}")
    print("\n| step(), float32 | UAPD | Adam | Ratio | Ratio in steps 3 to 32 |")
    print("| --- " * 5 + "|")
    for name, sizes, build in (
        ("20 tensors of 500", SMALL, UAPD),
        ("The same, with one constraint on all of them", SMALL, one_row),
        ("24 tensors of a million, with `W.sum(0) == 0` on one", LARGE, column_sums),
        ("That tensor alone", LARGE[:1], column_sums),
    ):
        later, early = (
            compare(sizes, build, torch.optim.Adam, partial(seconds_per_plain_step, steps=steps))
            for steps in (LATER, EARLY)
        )
        print(f"| {name} | {later} |{early.rpartition('|')[2]} |", flush=True)


def peak_vectors_on(device: str, build: Build) -> float:
    """Return the peak memory of ten steps on the transformer, in its own size."""
    params = [torch.randn(size, device=device, requires_grad=True) for size in TRANSFORMER]
    for param in params:
        param.grad = torch.randn_like(param)
    gc.collect()
    torch.accelerator.reset_peak_memory_stats()
    before = torch.accelerator.memory_allocated()
    opt = build(params)
    for _ in range(10):
        opt.step()
    return (torch.accelerator.max_memory_allocated() - before) / (4 * sum(TRANSFORMER))


def plain_steps_on(device: str) -> None:
    fused = partial(torch.optim.Adam, fused=True)
    print("| step(), float32 | UAPD | Fused Adam | Ratio | Ratio to Adam's default |")
    print("| --- " * 5 + "|")
    timer = partial(seconds_per_plain_step, device=device)
    for name, sizes, build in (
        ("20 tensors of 500", SMALL, UAPD),
        ("The same, with one constraint on all of them", SMALL, one_row),
        ("200 tensors, with 3.7 million entries", MANY, UAPD),
        ("The same, with L1 on all of them", MANY, l1_on_all),
        ("24 tensors of a million, with `W.sum(0) == 0` on one", LARGE, column_sums),
        ("A transformer's 148 tensors, with 124 million entries", TRANSFORMER, UAPD),
    ):
        runs = [[timer(sizes, b) for b in (build, fused, torch.optim.Adam)] for _ in range(3)]
        ours, fastest, default = map(statistics.median, zip(*runs, strict=True))
        times = f"{1e3 * ours:.3g} ms | {1e3 * fastest:.3g} ms"
        print(f"| {name} | {times} | {ours / fastest:.1f} | {ours / default:.1f} |", flush=True)
    peaks = [peak_vectors_on(device, build) for build in (UAPD, fused, torch.optim.Adam)]
    print("\nPeak memory in parameter vectors: {:.2f}, {:.2f} and {:.2f}".format(*peaks))


def costs_on_the_cpu() -> None:
    print("| Sparse problem | Per step | Peak memory per non-zero |\n| --- | --- | --- |")
    for n in (10**5, 10**6):
        seconds, memory = in_a_new_process(sparse_run, n)
        print(
            f"| {n:,} variables, {n // 10:,} rows | {1e3 * seconds:.3g} ms | {memory:.0f} bytes |"
        )

    print("\n| Isotonic regression | Set-up | Solve | Peak memory |\n| --- | --- | --- | --- |")
    for n in (10**5, 10**6):
        setup, seconds, memory = in_a_new_process(banded_run, n)
        print(f"| {n:,} points | {setup:.2g} s | {seconds:.3g} s | {memory / 1e6:,.0f} MB |")

    print()
    setup_cost.main()
    print()
    plain_steps()

    print("\n| step(closure), float32 | UAPD | Against | Ratio |\n| --- | --- | --- | --- |")
    for n in (100, 10**6):
        print(f"| {n:,} parameters, against Adam | {compare([n], one_row, torch.optim.Adam)} |")
    cells = compare([10**6, 1000], last_layer_only, UAPD)
    print(f"| 100 constraints on 1,000 of a million parameters, against none | {cells} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", help="off the CPU, only step() is measured")
    device = parser.parse_args().device
    if device == "cpu":
        costs_on_the_cpu()
    else:
        plain_steps_on(device)


if __name__ == "__main__":
    main()
