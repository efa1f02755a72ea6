"""Tensors share the calls of a step, and each still takes its own step."""

import pytest
import torch
from helpers.training import parameters, pull
from torch.utils._python_dispatch import TorchDispatchMode

from torch_uapd import UAPD, LinearConstraint, prox
from torch_uapd.training import batching, dense


def test_slices_and_batches_change_no_step(monkeypatch):
    def outcome():
        params = parameters((30, 7), (3,), (2, 2), (40,), dtype=torch.float64)
        rows = LinearConstraint(lambda w: w.sum(), 1, params=params[-1:])
        pull(
            UAPD(params, constraints=rows, weight_decay=0.1, decoupled_weight_decay=True),
            params,
            70,
        )
        return params

    whole = outcome()
    monkeypatch.setattr(batching, "_CPU_ENTRIES", 16)
    monkeypatch.setattr(dense, "_SLICE_ENTRIES", 16)
    torch.testing.assert_close(outcome(), whole, atol=1e-9, rtol=0)


KINDS = {
    "plain": {},
    "l2": {"weight_decay": 0.1},
    "decoupled": {"weight_decay": 0.1, "decoupled_weight_decay": True},
    "one term": {"prox": prox.L1(0.1), "weight_decay": 0.1, "decoupled_weight_decay": True},
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("kind", KINDS)
def test_off_the_cpu_the_calls_do_not_grow_with_the_tensors(monkeypatch, kind, dtype):
    class Count(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            if not (function.is_view or "empty" in function.__name__):
                calls[-1].append(function.__name__)
            return function(*args, **kwargs or {})

    monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    calls = []
    for count in (2, 12):
        params = parameters(*[(4, 5)] * count, dtype=dtype)
        opt = pull(UAPD(params, **KINDS[kind]), params, 103)
        calls.append([])
        with Count():
            opt.step()  # This one measures the distances, and cuts the momenta.
            opt.step()
    assert len(calls[1]) <= len(calls[0]) + 1
    assert not any("lift_fresh" in name for name in calls[1])


@pytest.mark.parametrize("kind", KINDS)
def test_tensors_that_share_their_calls_take_their_own_steps(monkeypatch, kind):
    def outcome():
        params = parameters((30, 7), (3,), (), (40,), dtype=torch.float64)
        params[1].data *= 1e6
        params[2].requires_grad_(False)
        opt = pull(UAPD(params, **KINDS[kind]), params[:2], 3)  # The last one starts late.
        pull(opt, [params[0], params[1], params[3]], 120)
        return params

    with monkeypatch.context() as patch:
        patch.setattr(batching, "_CPU_ENTRIES", 1)
        alone = outcome()
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    torch.testing.assert_close(outcome(), alone, atol=1e-8, rtol=1e-8)
