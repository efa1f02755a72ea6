"""The scenes of rank.py with non-linear constraints."""

from unittest import mock

import torch
import torch.distributed as dist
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


def other_gradients(is_gathered):
    """Train only the head of a sharded model, under a function that runs all of it."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 4), nn.Linear(4, 2))
    X, scale = torch.randn(10, 3), torch.ones((), requires_grad=True)
    fully_shard(model[0])
    *others, weight, bias = scale, *fully_shard(model).parameters()
    power = NonlinearConstraint(lambda *_: (scale * model(X)).square().mean(), ub=1e-3)
    opt = UAPD([weight, bias], constraints=power)
    for _ in range(4):
        opt.zero_grad()
        (scale * model(X) - 2).square().mean().backward()
        before = [shards.whole(p.grad).clone() for p in others]
        if is_gathered:  # A forward pass leaves the outermost module's parameters gathered.
            with torch.no_grad():
                model(X)
        opt.step()
    return before, [shards.whole(p.grad) for p in others], opt.dual


def exchanges(tensors):
    params = [torch.ones(2, requires_grad=True) for _ in range(tensors)]
    ball = NonlinearConstraint(lambda *xs: sum(x @ x for x in xs), ub=1)
    opt = UAPD(params, constraints=ball)
    with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as all_reduce:
        for _ in range(3):
            opt.zero_grad()
            (-sum(params).sum()).backward()
            opt.step()
    return all_reduce.call_count


def nonlinear_scenes(rank):
    for is_gathered in False, True:
        yield f"other gradients {is_gathered}", other_gradients(is_gathered)
    yield "exchanges of a function", (exchanges(2), exchanges(9))
    alone = Regression().train(40)
    yield "non-linear ddp", (Regression(rank, DistributedDataParallel).train(40), alone)
    yield "non-linear fsdp", (Regression(rank, fully_shard).train(40), alone)
    yield (
        "non-linear solve",
        (Regression(rank, DistributedDataParallel).solve(), Regression().solve()),
    )
    fit = Regression(rank, DistributedDataParallel)
    yield "non-linear skips", fit.train(40, lambda step: step % (2 + rank) == rank)
