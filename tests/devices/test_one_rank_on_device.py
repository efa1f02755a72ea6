"""A group of one rank, with the backend of the device of `--device`: NCCL for CUDA."""

import sys

import pytest
import torch
import torch.distributed as dist
from helpers.training import data, least_squares, sums_to_one
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

from torch_uapd import UAPD
from torch_uapd.common import shards


@pytest.fixture(autouse=True)
def _one_rank(device, monkeypatch):
    for variable in "GLOO_SOCKET_IFNAME", "NCCL_SOCKET_IFNAME":
        monkeypatch.setenv(variable, "lo0" if sys.platform == "darwin" else "lo")
    backend = dist.Backend.default_device_backend_map[device.type]
    dist.init_process_group(backend, store=dist.HashStore(), rank=0, world_size=1)
    yield
    dist.destroy_process_group()


@pytest.mark.parametrize("how", ["DDP and solve", "DDP and step()", "FSDP2 and step()"])
def test_a_wrapped_model(device, how):
    torch.manual_seed(0)
    layer = nn.Linear(6, 1).to(device, torch.float64)
    if "DDP" in how:
        model = DistributedDataParallel(layer)
    else:
        model = fully_shard(layer, mesh=init_device_mesh(device.type, (1,)))
    opt = UAPD(model.parameters(), constraints=sums_to_one(layer))
    X, y = (tensor.to(device) for tensor in data())
    if "solve" in how:
        assert opt.solve(lambda: (model(X) - y).square().mean()).converged
    else:
        for _ in range(200):
            opt.zero_grad()
            (model(X) - y).square().mean().backward()
            opt.step()
    found = torch.cat([shards.whole(p.detach()).flatten() for p in model.parameters()])
    assert found.tolist() == pytest.approx(least_squares(*data()).tolist(), abs=0.01)
