"""Many constraints, and large ones, cost what their entries do and give the same answers."""

import statistics

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from benchmarks.setup_cost import Reads
from torch_uapd import UAPD, LinearConstraint, prox
from torch_uapd.constraints import stacking
from torch_uapd.constraints.factors import dense, sparse
from torch_uapd.constraints.operators import Sparse


class Entries(TorchDispatchMode):
    """Counts the entries of all the dense tensors that are made, except for views."""

    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        for leaf in () if function.is_view else tree_leaves(result):
            self.count += (
                leaf.numel() if torch.is_tensor(leaf) and leaf.layout == torch.strided else 0
            )
        return result


def tensors(count, *shape, dtype=torch.float32):
    torch.manual_seed(0)
    return [torch.randn(shape, dtype=dtype, requires_grad=True) for _ in range(count)]


def noisy_step(opt, params):
    for param in params:
        param.grad = param.detach() + torch.randn_like(param)
    with Reads() as reads:
        opt.step()
    return reads.count


@pytest.mark.parametrize("A", [torch.ones(2000), torch.sum], ids=["row", "function"])
def test_the_work_of_setting_up_is_linear_in_the_number_of_constraints(A):
    def entries(count):
        params = tensors(count, 2000)
        with Entries() as made:
            UAPD(params, constraints=[LinearConstraint(A, 1, params=p) for p in params])
        return made.count

    assert entries(60) <= 3.5 * entries(20)


def test_a_large_dense_matrix_is_not_copied_for_a_row_on_another_tensor():
    (w, u), A = tensors(2, 4000), torch.randn(300, 4000)
    rows = [LinearConstraint(A, 0, params=w), LinearConstraint(torch.ones(4000), 1, params=u)]
    with Entries() as made:
        UAPD([w, u], constraints=rows)
    assert made.count < A.numel() / 2


@pytest.mark.parametrize("bound", ["b", "ub"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_separate_blocks_give_what_one_matrix_does(monkeypatch, bound, dtype):
    def answers():
        w, z, u = params = tensors(3, 12, dtype=dtype)
        blocks = (torch.randn(1, 12), [z]), (torch.randn(5, 24), [u, w]), (torch.randn(2, 12), [z])
        rows = [LinearConstraint(A, params=own, **{bound: -1}) for A, own in blocks]
        opt = UAPD(params, constraints=rows)
        noisy_step(opt, params)
        assert max(row().abs().max() for row in rows) < 1e-5
        assert opt.solve(lambda: (torch.cat(params) - 1).square().sum()).converged
        return type(opt._run.setup.assembly.system.A), torch.cat([*params, opt.dual])

    kind, expected = answers()
    monkeypatch.setattr(stacking, "_MIN_ENTRIES_KEPT_APART", 100)
    other_kind, found = answers()
    assert other_kind is stacking.BlockDiagonal is not kind
    torch.testing.assert_close(found, expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize("module", [dense, sparse])
def test_normal_equations_without_a_list_of_pairs(monkeypatch, module):
    monkeypatch.setattr(module, "MAX_PAIRS", 0)
    A = sp.random(60, 200, 0.2, random_state=0).toarray()
    A[:, 0] = 1  # a long column
    operator, weights = Sparse(torch.tensor(A).to_sparse()), torch.linspace(0, 2, 200).double()
    normal = (
        dense.ScatteredNormal(operator)
        if module is dense
        else sparse.SparseNormal(operator, np.inf)
    )
    assert not normal._lists_pairs
    found = normal.factor(weights, r := torch.ones(60).double()).solve(r)
    np.testing.assert_allclose((A * weights.numpy() @ A.T + np.eye(60)) @ found.numpy(), 1)


def test_factored_rows_wait_at_most_twice():
    params = tensors(1, 100, 100)
    rows = [LinearConstraint(lambda W, d=d: W.sum(d), 0) for d in (0, 1)]
    opt = UAPD(params, constraints=rows)
    counts = [noisy_step(opt, params) for _ in range(40)]
    assert sum(count > 2 for count in counts[30:]) <= 2  # A new metric is factored now and then.
    assert max(row().abs().max() for row in rows) < 1e-4


@pytest.mark.parametrize("kind", ["monotone", "ball"])
def test_the_waits_do_not_add_up_over_tensors(kind):
    def reads(count):
        params = tensors(count, 20)
        rows = [LinearConstraint(torch.diff, lb=0, params=p) for p in params]
        opt = UAPD(
            params, **({"prox": prox.L1Ball(1)} if kind == "ball" else {"constraints": rows})
        )
        counts = [noisy_step(opt, params) for _ in range(12)]
        for p in params:
            assert p.abs().sum() < 1 + 1e-5 if kind == "ball" else p.diff().min() > -1e-6
        return counts

    one, few, many = map(reads, (1, 4, 24))
    assert sum(many[:6]) <= 2 * sum(few[:6])
    assert many[-1] == few[-1] <= one[-1]


def test_rows_that_drive_most_entries_to_zero_take_one_solve_in_a_step():
    params = tensors(1, 3000)
    rows = LinearConstraint(lambda w: w[:-1] + 3 * w[1:], 0)
    opt = UAPD(params, constraints=rows)
    assert statistics.median([noisy_step(opt, params) for _ in range(40)][32:]) == 2
    assert rows().abs().max() < 1e-6 * params[0].abs().max()


def test_an_idle_tensor_among_joined_ones_stays_as_it_is():
    params = tensors(3, 20)
    opt = UAPD(params, constraints=[LinearConstraint(torch.diff, lb=0, params=p) for p in params])
    for _ in range(5):
        noisy_step(opt, params)
    before, params[0].grad = params[0].tolist(), None
    noisy_step(opt, params[1:])
    assert params[0].tolist() == before
    assert all(p.diff().min() > -1e-6 for p in params)
