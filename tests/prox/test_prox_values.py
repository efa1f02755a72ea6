"""Each term and each sum against CVXPY, and at the edges of its input."""

import copy
import itertools
import math
import pickle
from functools import reduce
from operator import add

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from torch.testing import assert_close

from torch_uapd.prox import (
    L1,
    Box,
    ElasticNet,
    GroupL1,
    L1Ball,
    L2Ball,
    NonNegative,
    NuclearNorm,
    PSDCone,
    Simplex,
    SquaredL1,
)

N = 4
W = torch.linspace(0, 1.5, N * N, dtype=torch.float64).reshape(N, N)
ROWS = np.array([0.5, 1.0, 1.5, 2.0])

# Each term with its meaning in CVXPY: a penalty, or a list of constraints.
TERMS = {
    "l1": (L1(0.3), lambda x: 0.3 * cp.sum(cp.abs(x))),
    "weighted": (L1(W), lambda x: cp.sum(cp.multiply(W.numpy(), cp.abs(x)))),
    "ridge": (ElasticNet(0, 0.7), lambda x: 0.35 * cp.sum_squares(x)),
    "net": (ElasticNet(0.2, 0.6), lambda x: 0.2 * cp.sum(cp.abs(x)) + 0.3 * cp.sum_squares(x)),
    "nets": (ElasticNet([0, 0, 0, 0], W), lambda x: cp.sum(cp.multiply(W.numpy() / 2, x**2))),
    "positive": (NonNegative(), lambda x: [x >= 0]),
    "signs": (Box(ub=[0, 0, math.inf, math.inf]), lambda x: [x[:, :2] <= 0]),
    "box": (Box(-0.2, 0.6), lambda x: [x >= -0.2, x <= 0.6]),
    "boxes": (Box(W / 12, 0.55), lambda x: [x >= W.numpy() / 12, x <= 0.55]),
    "squared": (SquaredL1(0.2), lambda x: 0.1 * cp.sum(cp.abs(x)) ** 2),
    "group": (GroupL1(ROWS, dim=1), lambda x: ROWS @ cp.norm(x, 2, axis=1)),
    "whole": (GroupL1(0.8, dim=(0, 1)), lambda x: 0.8 * cp.norm(x, "fro")),
    "nuclear": (NuclearNorm(0.5), lambda x: 0.5 * cp.normNuc(x)),
    "l1ball": (L1Ball(2.0), lambda x: [cp.sum(cp.abs(x)) <= 2]),
    "l2ball": (L2Ball(torch.tensor([0.9])), lambda x: [cp.norm(x, "fro") <= 0.9]),
    "psd": (PSDCone(), lambda x: [x == x.T, x >> 0]),
    "simplex": (Simplex(), lambda x: [x >= 0, cp.sum(x, axis=1) == 1]),
    "columns": (Simplex(ROWS, dim=0), lambda x: [x >= 0, cp.sum(x, axis=0) == ROWS]),
}
SUMS = [
    "l1+box",
    "weighted+net+nets+positive+box+boxes",
    "signs+box",
    "weighted+group",
    "net+group+positive",
    "signs+whole",
    "net+group+positive+l2ball",
    "weighted+ridge+squared+positive",
    "weighted+l1ball",
    "net+l1ball+positive",
    "weighted+l2ball+signs",
    "nuclear+ridge",
    "nuclear+l2ball",
    "nuclear+psd",
    "psd+ridge",
    "psd+l2ball",
    "l2ball+psd+ridge+nuclear",
    "simplex+positive",
    "simplex+l1",
    "simplex+box",
    "columns+weighted+net",
    "columns+boxes+weighted+ridge",
]
every_case = pytest.mark.parametrize("case", [*TERMS, *SUMS])
every_dtype = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["32", "64"])
repeatable = settings(derandomize=True, database=None, deadline=None, max_examples=8)
# Quarters make ties, and entries that land exactly on a kink, common.
matrices = arrays(np.float64, (N, N), elements=st.integers(-12, 12).map(lambda k: k / 4))


def build(case):
    return reduce(add, (TERMS[name][0] for name in case.split("+")))


def model(case):
    """Return a CVXPY variable, with the penalty and the constraints of `case` on it."""
    x = cp.Variable((N, N))
    pieces = [TERMS[name][1](x) for name in case.split("+")]
    penalty = sum((p for p in pieces if not isinstance(p, list)), cp.Constant(0))
    return x, penalty, [c for p in pieces if isinstance(p, list) for c in p]


def violation(constraints):
    return max((np.max(c.violation()) for c in constraints), default=0)


def randn(*shape, dtype=torch.float64, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed)).to(dtype)


@every_case
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_prox_and_value_match_cvxpy(case):
    term, (x, penalty, constraints) = build(case), model(case)
    point, length = cp.Parameter((N, N)), cp.Parameter(nonneg=True)
    objective = length * penalty + cp.sum_squares(x - point) / 2
    problem = cp.Problem(cp.Minimize(objective), constraints)

    @repeatable
    @given(matrices, st.sampled_from([0.7, 0.0, 0.1, 3.0]))
    def check(z, step):
        point.value, length.value = z, step
        best = problem.solve(cp.CLARABEL)
        term._check(torch.tensor(z))
        v = term.prox(torch.tensor(z), step)
        x.value = v.numpy()
        assert violation(constraints) < 1e-12
        assert objective.value <= best + 1e-6 * (1 + best)
        assert float(term.value(v)) == pytest.approx(penalty.value)

    check()


@every_case
@every_dtype
def test_distant_points_and_long_steps_land_on_the_set(case, dtype):
    term, (x, _, constraints) = build(case), model(case)
    for scale, step in itertools.product([0, 1, 1e10], [0.0, 1.0, 1e12]):
        z = scale * randn(N, N, dtype=dtype)
        before = z.clone()
        v = term.prox(z, step)
        assert (v.dtype, v.shape) == (dtype, z.shape)
        assert torch.as_tensor(term.value(v), dtype=dtype).isfinite()
        assert torch.equal(z, before)
        x.value = v.double().numpy()
        rounding = torch.finfo(dtype).eps * max(1, v.abs().max())
        assert violation(constraints) <= max(10 * rounding, 1e-7)


@every_case
@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
def test_non_finite_input_does_not_raise(case, bad):
    term, z = build(case), randn(N, N)
    z[1, 2] = bad
    for point in (z, torch.full_like(z, bad)):
        term.value(point)
        assert term.prox(point, 1.0).shape == z.shape


@every_case
def test_copies_agree(case):
    term, z = build(case), randn(N, N)
    for twin in (copy.deepcopy(term), pickle.loads(pickle.dumps(term))):
        assert torch.equal(twin.prox(z, 0.5), term.prox(z, 0.5))


@pytest.mark.parametrize("case", ["l1", "weighted", "net", "squared", "group", "nuclear"])
def test_a_zero_step_leaves_a_penalty_alone(case):
    z = randn(N, N) * torch.logspace(-30, 3, N)
    assert torch.equal(build(case).prox(z, 0.0), z)


@pytest.mark.parametrize("shape", [(), (0,), (0, 3), (3, 0), (1,)])
@pytest.mark.parametrize(
    "term",
    [
        ElasticNet(1, 1) + Box(0, 1),
        SquaredL1(),
        GroupL1() + L2Ball(),
        L1Ball(),
        L1Ball(0),
        Simplex(),
        Simplex(geometry="entropy"),
        Simplex() + Box(0, 2) + L1(torch.tensor(1.0)),
    ],
    ids=repr,
)
def test_empty_and_scalar_tensors(term, shape):
    z = torch.full(shape, 3.0)
    term._check(z)
    for v in (term.prox(z, 0.5), term.start(z)):
        assert v.shape == shape
        assert v.isfinite().all()
        assert math.isfinite(term.value(v))


def test_matrices_are_batched():
    z, weights = randn(3, N, N), [0.0, 0.5, 1.0]
    for make in (NuclearNorm, lambda weight: NuclearNorm(weight) + PSDCone()):
        batched, pairs = make(weights), list(zip(map(make, weights), z, strict=True))
        batched._check(z)
        assert_close(batched.prox(z, 1.0), torch.stack([t.prox(m, 1.0) for t, m in pairs]))
        assert_close(batched.value(z), sum(t.value(m) for t, m in pairs))
        for shape in ((0, 0), (0, 2, 2)):
            assert make(1.0).prox(torch.empty(shape), 1.0).shape == shape


def test_group_weights_may_keep_the_dimension():
    z = randn(N, 3)
    assert torch.equal(GroupL1(ROWS, 1).prox(z, 1.0), GroupL1(ROWS[:, None], 1).prox(z, 1.0))


@every_dtype
@pytest.mark.parametrize("case", ["l1", "weighted", "nets", "positive", "weighted+net+boxes+box"])
def test_entrywise_steps_and_slopes(case, dtype):
    term, z = build(case), randn(N, N, dtype=dtype).requires_grad_()
    steps = randn(N, N, seed=1).relu()
    v = term.prox(z, steps)
    for i, j in itertools.product(range(N), repeat=2):
        assert_close(v[i, j], term.prox(z, steps[i, j].item())[i, j])
    for step in (steps, 0.7, 0.0):
        v = term.prox(z, step)
        assert_close(term._parts(z).slope(z, v, step), torch.autograd.grad(v.sum(), z)[0])


def test_zero_is_held_only_by_a_kink():
    z = torch.zeros(2)
    assert L1([0, 1])._parts(z).slope(z, z, 1.0).tolist() == [1, 0]
    assert L1(1)._parts(z).slope(z, z, 0.0).tolist() == [1, 1]


@every_case
@pytest.mark.parametrize("step", [0.0, 0.7])
@pytest.mark.parametrize("size", [0.1, 1.0])
def test_derivatives_match_differences(case, step, size):
    term, z, moves = build(case), size * randn(N, N), randn(3, N, N, seed=1)
    assert term._has_derivative == ("nuclear" not in case and "psd" not in case)
    if term._has_derivative:
        v = term.prox(z, step)
        differences = torch.stack([term.prox(z + 1e-7 * move, step) - v for move in moves])
        assert_close(term._derivative(z, v, step, moves), differences / 1e-7, atol=1e-5, rtol=0)


def test_zeros_and_bounds_are_exact():
    v = (ElasticNet(0.3, 0.1) + Box(-0.7, 0.1)).prox(torch.tensor([-9, 0.2, 9]), 1.0)
    assert torch.equal(v, torch.tensor([-0.7, 0, 0.1]))


def test_a_long_step_of_squared_l1_keeps_what_is_left():
    v = SquaredL1().prox(torch.tensor([-1e10, 5e9]), 1e12)
    assert_close(v, torch.tensor([-0.01, 0]))


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        (Simplex(), [0, 0.25, 0.75, 0]),
        (L1Ball(), [0, 0.25, 0.75, 0]),
        (Simplex() + Box(ub=0.6), [0, 0.4, 0.6, 0]),
    ],
)
def test_projections_resolve_a_distant_point(term, expected):
    z = torch.tensor([0, 1e10, 1e10 + 0.5, 1e9], dtype=torch.float64)
    assert term.prox(z, 0.0).tolist() == pytest.approx(expected, abs=1e-15)


@pytest.mark.parametrize("term", [Simplex(), Simplex() + NonNegative(), Simplex() + Box(0, 0.3)])
def test_a_long_slice_sums_to_the_radius(term):
    z = 1e-5 * randn(100_000, dtype=torch.float32).abs()
    z[0] = 0.7
    assert term.prox(z, 0.0).sum().item() == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("box", [Box(ub=torch.full((10,), 0.1)), Box(lb=0.1), Box(0.1, 0.1)])
def test_bounds_that_leave_one_point(box):
    term, z = Simplex() + box, randn(10, dtype=torch.float32)
    term._check(z)
    assert_close(term.prox(z, 0.0), torch.full((10,), 0.1))


class TestEntropy:
    term = Simplex(ROWS, dim=0, geometry="entropy")

    @repeatable
    @given(matrices)
    def test_optimality(self, z):
        z = torch.tensor(z)
        for term, cost in ((self.term, 0), (self.term + L1(W) + NonNegative(), 0.5 * W)):
            v = term.prox(z, 0.5)
            multiplier = z - cost - term.mirror(v)
            assert_close(multiplier, multiplier[0].expand(N, N))
            assert_close(v.sum(0), torch.tensor(ROWS))

    @every_dtype
    def test_an_entry_can_grow_back(self, dtype):
        term = Simplex(geometry="entropy")
        v = term.prox(torch.tensor([1e10, -1e10], dtype=dtype), 1.0)
        assert v.dtype == dtype
        assert v[1] > 1e3 * torch.finfo(dtype).tiny
        assert term.prox(term.mirror(v) + torch.tensor([0, 1e3]), 1.0)[1] == 1

    def test_start_moves_only_the_slices_that_need_it(self):
        x = torch.tensor([[1e-20, 1], [1.2, 0.8], [1, 0], [0, 0]])
        v = Simplex(geometry="entropy").start(x)
        assert torch.equal(v[0], x[0])
        assert_close(v[1:], torch.tensor([[0.7, 0.3], [0.995, 0.005], [0.5, 0.5]]))

    def test_euclidean_twin(self):
        z = randn(N, N)
        for term, case in ((self.term, "columns"), (self.term + L1(W), "columns+weighted")):
            assert term._is_bregman
            assert not term._euclidean()._is_bregman
            assert torch.equal(term._euclidean().prox(z, 1.0), build(case).prox(z, 1.0))
