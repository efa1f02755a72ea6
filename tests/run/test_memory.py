"""Memory follows the parameters and the non-zeros. Times are in `benchmarks`."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torch_uapd import UAPD, LinearConstraint, prox


class LargestTensor(TorchDispatchMode):
    entries = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        for tensor in tree_leaves(result):
            if isinstance(tensor, torch.Tensor) and tensor.layout == torch.strided:
                stored = tensor.untyped_storage().nbytes() // tensor.element_size()
                self.entries = max(self.entries, stored)
        return result


def state_entries(opt):
    """Return the size of a checkpoint, in float32 numbers."""
    tensors = (t for t in tree_leaves(opt.state_dict()) if isinstance(t, torch.Tensor))
    return sum({t.untyped_storage().data_ptr(): t.nbytes for t in tensors}.values()) / 4


def test_a_sparse_matrix_stays_sparse():
    torch.manual_seed(0)
    n, m = 100_000, 10_000
    indices = torch.stack([torch.randint(m, (n,)), torch.arange(n)])
    A = torch.sparse_coo_tensor(indices, torch.randn(n), (m, n), check_invariants=True)
    x, b = torch.zeros(n, requires_grad=True), A @ torch.rand(n)
    with LargestTensor() as largest:
        opt = UAPD([x], A, b, prox=prox.NonNegative())
        result = opt.solve(lambda: x.square().sum(), max_steps=30)
    assert largest.entries <= 10 * n
    assert result.feasibility <= 0.1 * b.abs().max()


def test_the_rows_of_one_layer_have_no_columns_for_the_others():
    large, small = torch.ones(10**6, requires_grad=True), torch.ones(100, requires_grad=True)
    rows = LinearConstraint(torch.eye(100)[:50], 2, params=[small])
    with LargestTensor() as largest:
        opt = UAPD([large, small], constraints=rows)
        opt.step(lambda: large.square().sum() + small.square().sum())
    assert largest.entries == 10**6 + 100
    assert rows().abs().max() <= 1e-6


@pytest.mark.parametrize(("n", "history"), [(300_000, 0), (50_000, 2**21)])
def test_the_state_is_six_buffers_and_a_bounded_history(n, history):
    x, stiffness = torch.ones(n, requires_grad=True), torch.logspace(0, 4, n)
    opt = UAPD([x], torch.ones(n), 1)
    for _ in range(30):
        opt.step(lambda: stiffness[1:] @ x.diff().square() + x[0] ** 2)
        assert state_entries(opt) <= 6 * n + history + 1000


def test_a_term_on_many_tensors_takes_no_more_operations_than_on_one():
    class Count(TorchDispatchMode):
        clamps = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            self.clamps += function is torch.ops.aten.clamp.default
            return function(*args, **(kwargs or {}))

    def solved(shapes):
        params = [torch.zeros(shape, dtype=torch.float64, requires_grad=True) for shape in shapes]
        rows = LinearConstraint([1] * 24, 2, params=params[: len(shapes) // 3 * 2])
        with Count() as count:
            UAPD(params, constraints=rows, prox=prox.L1(1.0)).solve(
                lambda: (torch.cat([p.flatten() for p in params]) - target).square().sum()
            )
        return torch.cat([p.detach().flatten() for p in params]), count.clamps

    target = torch.linspace(-2, 2, 36, dtype=torch.float64)
    (x, few), (same, many) = solved([12] * 3), solved([(2, 2)] * 9)
    torch.testing.assert_close(x, same)
    torch.testing.assert_close(x[24:], target[24:] - target[24:].clamp(-0.5, 0.5))
    assert x[:24].sum().item() == pytest.approx(2)
    assert 0 < many <= few
