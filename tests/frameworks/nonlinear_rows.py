"""The scenes of rank.py with non-linear constraints."""

import torch
from torch import nn
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

from torch_uapd import UAPD, NonlinearConstraint
from torch_uapd.common import shards


class Regression:
    """Caps the mean squared prediction, which differs between the ranks, and the weights' norm."""

    def __init__(self, rank=None, wrap=lambda model: model):
        torch.manual_seed(0)
        X = torch.randn(2, 20, 4).double() * torch.tensor([0.5, 2.0]).view(2, 1, 1)
        self.X = X.flatten(0, 1) if rank is None else X[rank]
        layer = nn.Linear(4, 2).double()
        self.model, self.power = wrap(layer), NonlinearConstraint(ub=2)
        norm = NonlinearConstraint(lambda W: W.square().sum(), ub=1.5, params=layer.weight)
        alone = False if rank is None else None
        self.opt = UAPD(
            self.model.parameters(), constraints=[self.power, norm], process_group=alone
        )

    def loss(self, skips=False):
        prediction = self.model(self.X)
        loss = (prediction - self.X.sum(1, keepdim=True)).square().mean()
        return loss if skips else loss + self.power.enforce(prediction.square().mean(0))

    def train(self, steps, skips=lambda step: False):
        for step in range(steps):
            self.opt.zero_grad()
            self.loss(skips(step)).backward()
            self.opt.step()
        return self.outcome()

    def solve(self):
        assert self.opt.solve(self.loss).converged
        return self.outcome()

    def outcome(self):
        params = [shards.whole(p.detach()).flatten() for p in self.model.parameters()]
        return torch.cat([*params, self.opt.dual])


def nonlinear_scenes(rank):
    alone = Regression().train(40)
    yield "non-linear ddp", (Regression(rank, DistributedDataParallel).train(40), alone)
    yield "non-linear fsdp", (Regression(rank, fully_shard).train(40), alone)
    yield (
        "non-linear solve",
        (Regression(rank, DistributedDataParallel).solve(), Regression().solve()),
    )
    fit = Regression(rank, DistributedDataParallel)
    yield "non-linear skips", fit.train(40, lambda step: step % (2 + rank) == rank)
