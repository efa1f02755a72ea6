"""Affine functions as sparse matrices."""

import math

import pytest
import torch
from torch.nn import functional

from torch_uapd import UAPD, LinearConstraint
from torch_uapd.constraints.function import Function
from torch_uapd.constraints.operators import Disjoint, Sparse
from torch_uapd.constraints.tabulation import tabulate

GENERATOR = torch.Generator().manual_seed(0)
EDGES = torch.randint(4000, (2, 9000), generator=GENERATOR)
WEIGHTS = torch.rand(4000, generator=GENERATOR) + 0.1
STENCIL = torch.tensor([[[[1, -2, 1], [3, 5, -3], [0.5, 2, 7]]]])
# The shape of the argument, the function, the kind of matrix, and the most probes.
FUNCTIONS = {
    "column sums": ((10, 1024), lambda W: W.sum(0), Disjoint, 20),
    "row means": ((1000, 6), lambda W: W.mean(1) + 1e4, Disjoint, 20),
    "middle sums": ((30, 4, 50), lambda W: W.sum(1), Disjoint, 20),
    "slice": ((80, 80), lambda W: 3 * W[5:70:2, 40:], Disjoint, 20),
    "ties": ((2, 2000), lambda W: W[0] - W[1].flip(0), Disjoint, 20),
    "differences": ((4000,), lambda w: w.diff(n=2) * WEIGHTS[2:].to(w), Sparse, 100),
    "symmetry": ((64, 64), lambda W: W - W.T, Sparse, 250),
    "graph": ((4000,), lambda w: w[EDGES[0]] - w[EDGES[1]] + 0.1, Sparse, 500),
    "stencil": ((1, 64, 64), lambda W: functional.conv2d(W, STENCIL.to(W)), Sparse, 900),
    "border": ((4000,), lambda w: torch.cat([w.diff() - w[0], w.sum()[None]]), Sparse, 150),
}


def tabulated(shape, function, dtype):
    flat = Function(
        lambda x: function(x.view(shape)).flatten(), torch.zeros(math.prod(shape), dtype=dtype)
    )
    probes, apply, adjoint = [], flat.apply, flat.adjoint
    flat.apply = lambda x: probes.append(x) or apply(x)
    flat.adjoint = lambda y: probes.append(y) or adjoint(y)
    return tabulate(flat, torch.finfo(dtype).eps), len(probes)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_entries_are_found_with_few_probes(name, dtype):
    shape, function, kind, most = FUNCTIONS[name]
    A, probes = tabulated(shape, function, dtype)
    assert type(A) is kind
    assert probes <= most
    x = torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    image = (function(x) - function(0 * x)).flatten()
    torch.testing.assert_close(A.wide.apply(x.flatten()), image, rtol=1e-6, atol=1e-6)
    assert A.wide.adjoint(image) @ x.flatten() == pytest.approx(image @ image)


def test_a_dense_function_of_moderate_size_becomes_a_matrix():
    A = tabulated((1000,), lambda w: w.cumsum(0), torch.float32)[0]
    assert A.entries.equal(torch.ones(1000, 1000).tril())


def test_a_large_dense_function_stays_matrix_free_and_says_so():
    assert tabulated((3000,), lambda w: w.cumsum(0), torch.float32)[0] is None
    w = torch.zeros(3000, requires_grad=True)
    opt = UAPD([w], constraints=LinearConstraint(lambda w: w.cumsum(0), 1))
    assert "in the limit, because a function is too large and dense" in repr(opt)
    assert "The rows do not hold yet" in opt.solve(lambda: w @ w, max_steps=2).message


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_columns_of_a_wide_layer_sum_to_zero_after_every_step(dtype):
    torch.manual_seed(0)
    layer = torch.nn.Linear(1024, 10, dtype=dtype)
    rows = LinearConstraint(lambda W: W.sum(0), 0, params=layer.weight)
    opt = UAPD(layer.parameters(), constraints=rows)
    assert "Rows: 1024, met exactly" in repr(opt)
    for _ in range(10):
        opt.zero_grad()
        layer(torch.randn(32, 1024, dtype=dtype)).logsumexp(1).mean().backward()
        opt.step()
        assert rows().abs().max() <= torch.finfo(dtype).eps
