"""The scenes of rank.py in which `fully_shard` splits the model over two ranks."""

import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_state_dict,
    set_model_state_dict,
    set_optimizer_state_dict,
)
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

from torch_uapd import UAPD, LinearConstraint, prox
from torch_uapd.common import shards

FROM_RANK_0 = {"full_state_dict": True, "cpu_offload": True, "broadcast_from_rank0": True}


class Classifier:
    """Has a tensor of each kind: free, with an entrywise or a coupling prox, and tied by rows."""

    def __init__(self, rank=None, seed=0, is_sharded=True):
        generator = torch.Generator().manual_seed(0)
        self.X = torch.randn(20, 16, 6, generator=generator).double()
        self.y = torch.randint(5, (20, 16), generator=generator)
        torch.manual_seed(seed)
        # The layer of one unit leaves the second rank an empty shard.
        layers = nn.Linear(6, 9), nn.Tanh(), nn.Linear(9, 7), nn.Linear(7, 1), nn.Linear(1, 5)
        self.model = nn.Sequential(*layers).double()
        self.rows = slice(None) if rank is None else slice(rank, None, 2)
        if rank is not None:
            self.model = (fully_shard if is_sharded else DistributedDataParallel)(self.model)
        first, bias, second, tied, third, offset, last, free = self.model.parameters()
        groups = [
            {"params": [first, offset], "prox": prox.NonNegative()},
            {"params": [second], "prox": prox.GroupL1(0.01, dim=0)},
            {"params": [bias, tied, third, last, free], "weight_decay": 0.01},
        ]
        self.centred = LinearConstraint(lambda W: W.sum(0), 0, params=[last])
        budget = LinearConstraint(torch.ones(16), ub=-0.5, params=[bias, tied])
        self.opt = UAPD(groups, constraints=[self.centred, budget], line_search=False)

    def loss(self):
        k = self.opt.stats.step
        return nn.functional.cross_entropy(self.model(self.X[k, self.rows]), self.y[k, self.rows])

    def train(self, steps):
        for _ in range(steps):
            self.opt.zero_grad()
            self.loss().backward()
            self.opt.step()
        return self

    def outcome(self):
        stats = self.opt.stats
        return {
            "parameters": [shards.whole(p.detach()) for p in self.model.parameters()],
            "multipliers": self.opt.dual,
            "stats": [stats.M, stats.feasibility, self.centred().item()],
        }


def resumed(fit, twin, folder, **options):
    options = StateDictOptions(**options)

    def state(each):
        parts = get_state_dict(each.model, each.opt, options=options)
        return dict(zip(("model_state_dict", "optim_state_dict"), parts, strict=True))

    loaded = state(fit)  # With `cpu_offload`, only rank 0 gets one.
    if not options.full_state_dict:
        dcp.save(loaded, checkpoint_id=folder)
        dcp.load(loaded := state(twin), checkpoint_id=folder)
    # `set_state_dict` would skip the model on a rank whose dictionary is empty.
    set_optimizer_state_dict(twin.model, twin.opt, loaded["optim_state_dict"], options=options)
    set_model_state_dict(twin.model, loaded["model_state_dict"], options=options)
    return twin


def fully_sharded_scenes(rank, directory):
    unbroken = Classifier(rank).train(12).outcome()
    yield "fully sharded", (unbroken, Classifier().train(12).outcome())

    fit = Classifier(rank).train(7)
    for how, options in {
        "files": {},
        "flattened files": {"flatten_optimizer_state_dict": True},
        "full state dict": {"full_state_dict": True},
        "rank 0": FROM_RANK_0,
    }.items():
        twin = resumed(fit, Classifier(rank, seed=1), directory / how, **options)
        yield f"resumed from {how}", (twin.train(5).outcome(), unbroken)

    replicated = Classifier(rank, is_sharded=False).train(7)
    twin = resumed(replicated, Classifier(rank, seed=1, is_sharded=False), None, **FROM_RANK_0)
    yield "resumed from rank 0 under DDP", (twin.train(5).outcome(), replicated.train(5).outcome())

    fit.loss().backward()
    if rank:
        fit.model[0].weight.grad.to_local().fill_(torch.nan)
    try:
        fit.opt.step()
    except FloatingPointError:
        yield (
            "NaN in one shard",
            fit.train(5).outcome()["multipliers"].equal(unbroken["multipliers"]),
        )
    try:
        fit.opt.solve(fit.loss)
    except TypeError as error:
        yield "search on shards", str(error)
