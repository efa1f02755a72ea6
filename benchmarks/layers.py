"""`argmin` beside other layers, on batches of quadratic programs, and its growth with the batch.

python -m benchmarks.layers
"""

from __future__ import annotations

import math
import os
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_uapd import LinearConstraint, argmin, prox

from .processes import in_a_new_process, peak_bytes

REPEATS = 5
SLOW = 2.0  # A run that takes this many seconds is not repeated.


class Program(NamedTuple):
    """Minimise ⟨x, Px⟩/2 + ⟨q, x⟩ with E x = e, G x ≤ h and x ≥ 0, for each row of q."""

    P: Tensor  # It may also have one for each problem.
    q: Tensor
    E: Tensor
    e: Tensor
    G: Tensor
    h: Tensor

    def with_signs(self) -> tuple[Tensor, Tensor]:
        """Return G and h with the rows of x ≥ 0."""
        n = self.q.shape[1]
        return torch.cat([self.G, -torch.eye(n)]), torch.cat([self.h, torch.zeros(n)])


Layer = Callable[[Tensor], Tensor]  # from q to x


def allocation(count: int, n: int, own_risk: bool = False) -> Program:
    """Long-only weights under a factor model, with a cap on each of four groups."""
    loadings = torch.randn(*([count] if own_risk else []), n, 4) / 4
    groups = (torch.arange(n) % 4 == torch.arange(4)[:, None]).double()
    P = loadings @ loadings.mT + 0.3 * torch.eye(n)
    q = 0.1 * torch.randn(count, n)
    return Program(P, q, torch.ones(1, n), torch.ones(1), groups, torch.full((4,), 0.3))


def assignment(count: int, side: int) -> Program:
    """The nearest doubly stochastic matrix. One redundant sum is left out, as the peers need."""
    identity = torch.eye(side)
    ones = torch.ones(1, side)
    sums = torch.cat([identity.kron(ones), ones.kron(identity)])[:-1]
    n = side * side
    q = -torch.rand(count, n)
    return Program(torch.eye(n), q, sums, torch.ones(len(sums)), torch.zeros(0, n), torch.zeros(0))


def monotone(count: int, n: int) -> Program:
    """The nearest rising curve with a given mean. Its matrices are sparse."""
    q = -(torch.linspace(0, 2, n) + 0.3 * torch.randn(count, n))
    falls = -torch.eye(n).diff(dim=0)
    return Program(torch.eye(n), q, torch.ones(1, n) / n, torch.ones(1), falls, torch.zeros(n - 1))


PROGRAMS: dict[str, Callable[[], Program]] = {
    "4,000 allocations of 8": lambda: allocation(4000, 8),
    "128 allocations of 60": lambda: allocation(128, 60),
    "The same, each with its own risk": lambda: allocation(128, 60, own_risk=True),
    "One allocation of 60": lambda: allocation(1, 60),
    "64 assignments, 8 by 8": lambda: assignment(64, 8),
    "16 rising curves of 400": lambda: monotone(16, 400),
}


def ours(p: Program) -> Layer:
    rows = [LinearConstraint(p.E, p.e), LinearConstraint(p.G, ub=p.h)]

    def layer(q: Tensor) -> Tensor:
        def loss(x: Tensor) -> Tensor:
            return (((x[:, None] @ p.P)[:, 0] / 2 + q) * x).sum(1)

        return argmin(loss, torch.zeros_like(q), constraints=rows, prox=prox.NonNegative()).x

    return layer


def by_moreau(p: Program) -> Layer:
    import moreau
    import moreau.torch

    G, h = p.with_signs()
    count, n = p.q.shape
    A = torch.cat([p.E, G]).to_sparse_csr()
    is_used = p.P.reshape(-1, n, n).any(0)
    pattern = is_used.double().to_sparse_csr()
    solver = moreau.torch.Solver(
        n,
        len(A),
        pattern.crow_indices(),
        pattern.col_indices(),
        A.crow_indices(),
        A.col_indices(),
        moreau.Cones(num_zero_cones=len(p.e), num_nonneg_cones=len(h)),
        moreau.Settings(device="cpu", batch_size=count, enable_grad=True),
    )
    entries = p.P[..., is_used]
    b = torch.cat([p.e, h]).repeat(count, 1)
    values = A.values().repeat(*entries.shape[:-1], 1)  # It wants a batch of both, or of neither.
    return lambda q: solver.solve(entries, values, q, b).x


def by_qpth(p: Program) -> Layer:
    from qpth.qp import QPFunction

    G, h = p.with_signs()
    return lambda q: QPFunction(verbose=-1, check_Q_spd=False)(p.P, q, G, h, p.E, p.e)


def by_cvxpylayers(p: Program) -> Layer:
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    G, h = p.with_signs()
    n = p.q.shape[1]
    x = cp.Variable(n)
    costs = cp.Parameter(n)
    roots = torch.linalg.cholesky(p.P).mT
    is_shared = p.P.ndim == 2
    root = roots.numpy() if is_shared else cp.Parameter((n, n))
    rows = [p.E.numpy() @ x == p.e.numpy(), G.numpy() @ x <= h.numpy()]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(root @ x) / 2 + costs @ x), rows)
    layer = CvxpyLayer(problem, [costs] if is_shared else [costs, root], [x])
    return lambda q: layer(*([q] if is_shared else [q, roots]))[0]


def run(layer: Layer, q: Tensor, pull: Tensor) -> tuple[float, Tensor]:
    """Return the least time of a forward and a backward pass, and the gradient."""
    best = math.inf
    q = q.clone().requires_grad_()
    for _ in range(REPEATS):
        start = time.perf_counter()
        (gradient,) = torch.autograd.grad(layer(q), q, pull)
        best = min(best, time.perf_counter() - start)
        if best > SLOW:
            break
    return best, gradient


def one_thread_in_float64() -> None:
    os.environ["RAYON_NUM_THREADS"] = "1"
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)


def cost(count: int) -> tuple[float, float]:
    """Return the seconds and the peak bytes that so many allocations of 20 take."""
    one_thread_in_float64()
    small = allocation(2, 20)
    run(ours(small), small.q, small.q)  # the first use's imports and memory
    before = peak_bytes()
    p = allocation(count, 20)
    return run(ours(p), p.q, torch.randn_like(p.q))[0], peak_bytes() - before


def main() -> None:
    print("| Allocations of 20 | Time | Peak memory |\n| --- | --- | --- |")
    for count in (100, 1000, 10_000, 100_000):
        seconds, memory = in_a_new_process(cost, count)
        print(f"| {count:,} | {seconds:.3g} s | {memory / 1e6:,.0f} MB |", flush=True)

    one_thread_in_float64()
    warnings.simplefilter("ignore")
    print("\n| Problem | argmin | Moreau | qpth | cvxpylayers |\n" + "| --- " * 5 + "|")
    for name, make in PROGRAMS.items():
        p = make()
        pull = torch.randn_like(p.q)
        seconds, gradient = run(ours(p), p.q, pull)
        cells = []
        for peer in (by_moreau, by_qpth, by_cvxpylayers):
            theirs, found = run(peer(p), p.q, pull)
            difference = ((found - gradient).norm(dim=1) / pull.norm(dim=1)).median()
            ratio = f"{theirs / seconds:.3g}" if theirs > seconds else f"**{theirs / seconds:.2g}**"
            cells.append(f"{ratio} ({difference:.0e})")
        print(f"| {name} | {1e3 * seconds:,.0f} ms | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
