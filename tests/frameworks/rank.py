"""The ranks of test_distributed.py. Each plays the scenes and saves what it saw."""

import contextlib
import copy
import datetime
import io
import pickle
import runpy
import sys
from pathlib import Path
from unittest import mock

import torch
import torch._dynamo  # which every optimizer imports
import torch.distributed as dist
from fully_sharded import fully_sharded_scenes
from helpers.training import Fit, backward_closure, data, flat, network, run
from nonlinear_rows import nonlinear_scenes
from torch import nn
from torch.distributed.fsdp import FullyShardedDataParallel
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.nn.parallel import DistributedDataParallel

from torch_uapd import UAPD, LinearConstraint, TensorBoardLogger

EXAMPLE = Path(__file__).parents[2] / "examples" / "data_parallel.py"


def sharded(kind="equalities", ddp=False, **options):
    """Return a fit that starts elsewhere on each rank, and has only the low or the high y."""
    fit = Fit(kind, seed=dist.get_rank(), **options)
    rows = fit.y[:, 0].argsort().chunk(2)[dist.get_rank() % 2]
    fit.X, fit.y = fit.X[rows], fit.y[rows]
    if ddp:  # It broadcasts the buffers of a constraint that the model holds, in every call.
        fit.model.rule = fit.constraints["sum"]
        fit.model = DistributedDataParallel(fit.model, gradient_as_bucket_view=True)
    return fit


def solved(fit, closure=None, **limits):
    result = fit.opt.solve(closure or fit.loss, **{"tol": 1e-9} | limits)
    return str(result.status), result.steps, flat(fit.model)


def error_of(action):
    try:
        action()
    except (RuntimeError, TypeError, ValueError) as error:
        return str(error)


def scenes(rank, directory):
    for kind in ("equalities", "ranges"):
        yield f"plain {kind}", solved(sharded(kind))
        yield f"ddp {kind}", solved(sharded(kind, ddp=True))
    fit = sharded(ddp=True)
    yield "ddp with backward", solved(fit, backward_closure(fit.opt, fit.loss))
    yield "alone", solved(sharded(process_group=False))
    yield "max_seconds", solved(sharded(), tol=0, max_seconds=0.05 if rank else None)
    yield "stopped", solved(sharded(), callback=(lambda s: s.step == 3) if rank else None)

    torch.manual_seed(rank)
    X, y = (part[rank::2] for part in data(dtype=torch.float32))
    model = DistributedDataParallel(network(nn.BatchNorm1d(8), nn.ReLU(), nn.Dropout(0.2)))
    run(UAPD(model.parameters()), lambda: (model(X) - y).square().mean(), 12)
    yield "network", (int(model.module[1].num_batches_tracked), flat(model))

    yield "plain loop", train(sharded(ddp=True), 300)
    yield from awkward_scenes(rank)
    yield from nonlinear_scenes(rank)

    fit, screen = sharded(), io.StringIO()
    with TensorBoardLogger(fit.opt, directory / f"log{rank}"), contextlib.redirect_stderr(screen):
        solved(fit, progress=True)
    yield "output", ((directory / f"log{rank}").exists(), "UAPD" in screen.getvalue())

    fit = sharded().run(2)
    errors = [error_of(lambda: fit.opt.step(lambda: None if rank else fit.loss()))]
    if rank:  # Going on alone is noticed too.
        errors.append(error_of(lambda: fit.run(1)))
    yield "skipped", (errors, solved(fit))

    yield from fully_sharded_scenes(rank, directory)

    with contextlib.redirect_stdout(screen := io.StringIO()):
        runpy.run_path(str(EXAMPLE))["fit"]()
    yield "example", screen.getvalue()


def refused(rank):
    """Return, for each set-up, its error and whether the parameters are as they were."""
    torch.manual_seed(rank)
    X = torch.randn(8, 6)

    def outcome(model, action):
        before = flat(model)
        return error_of(lambda: action(model)), flat(model).equal(before)

    def step(model, opt):
        opt.step(lambda: model(X).square().mean())

    def join(model, steps_before):
        opt = UAPD(model.parameters())
        for _ in range(steps_before):
            opt.step(lambda: 0 * model(X).sum())
        with model.join():
            step(model, opt)

    def zero(model):
        step(model, ZeroRedundancyOptimizer(model.parameters(), UAPD))

    def plain(model):
        step(model, UAPD(model.parameters()))

    return {
        "FSDP": outcome(FullyShardedDataParallel(network(), device_id=torch.device("cpu")), plain),
        "ZeRO": outcome(network(), zero),
        "different parameters": outcome(nn.Linear(6, 1 + rank), plain),
        "under join": outcome(DistributedDataParallel(network()), lambda m: join(m, 0)),
        "join()": outcome(DistributedDataParallel(network()), lambda m: join(m, 2)),
    }


def rounding_differently(rank):
    """Rank 1 sums in another order, as another processor would."""
    dot = torch.Tensor.dot
    return mock.patch.object(
        torch.Tensor, "dot", (lambda a, b: (a * b).flip(0).sum()) if rank else dot
    )


def awkward_scenes(rank):
    yield "refused", refused(rank)

    x = torch.zeros(4, requires_grad=True)
    UAPD([x]).solve(lambda: (x - (2 * rank - 1) * torch.tensor([1, -1, -1, 1])).square().sum())
    yield "opposite gradients", x.detach()

    with rounding_differently(rank):
        fit = sharded("ranges")
        yield "rounding", (solved(fit), fit.opt.dual, fit.opt.stats.closure_calls)
        fit = sharded(ddp=True)
        yield "rounding in a plain loop", train(fit, 100)

    fit = sharded(ddp=True)
    with fit.model.join():
        train(fit, 3 + rank)
    yield "solve after join", solved(fit)

    fit = sharded().run(2)
    wrong = backward_closure(fit.opt, fit.loss)
    yield "wrong gradient", (error_of(lambda: fit.opt.solve(lambda: -wrong())), solved(fit))

    model = nn.Linear(6, 1)
    model.rule = LinearConstraint(torch.eye(6)[:2].to_sparse(), 1.0, params=[model.weight])
    wrapped, opt = DistributedDataParallel(model), UAPD([model.weight], constraints=model)
    run(opt, lambda: wrapped(torch.ones(6)).square().sum(), 3)
    yield "sparse rows and a bias that is not held", (model.rule().abs().max(), model.bias.grad)


def train(fit, steps):
    for _ in range(steps):
        fit.opt.zero_grad()
        fit.loss().backward()
        with mock.patch.multiple(dist, all_reduce=None, all_gather=None, broadcast=None):
            fit.opt.step()
    return flat(fit.model)


def scenes_of_three(rank, _):
    """Ranks 1 and 2 solve together. Rank 0 takes no part, so an exchange with the world hangs."""
    group = dist.new_group([1, 2])
    fit = sharded(process_group=group) if rank else None
    yield "own group", fit and solved(copy.deepcopy(fit))
    yield "pickled", fit and error_of(lambda: pickle.loads(pickle.dumps(fit)).run(1))


def play(rank, size, directory):
    store, timeout = (directory / "store").as_uri(), datetime.timedelta(seconds=60)
    dist.init_process_group("gloo", store, timeout, world_size=size, rank=rank)
    script = scenes if size == 2 else scenes_of_three
    torch.save(dict(script(rank, directory)), directory / f"{rank}.pt")
    dist.barrier()
    dist.destroy_process_group()


if __name__ == "__main__":
    for size in 2, 3:  # Forking spares each rank the imports.
        (directory := Path(sys.argv[1], str(size))).mkdir()
        torch.multiprocessing.start_processes(play, (size, directory), size, start_method="fork")
