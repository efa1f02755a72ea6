"""One rank of test_distributed.py. It plays each scene and saves what it saw."""

import contextlib
import datetime
import io
import runpy
import sys
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import Shard, distribute_tensor
from torch.nn.parallel import DistributedDataParallel
from training import Fit, backward_closure, data, flat, network, run

from torch_uapd import UAPD, TensorBoardLogger

EXAMPLE = Path(__file__).parents[1] / "examples" / "data_parallel.py"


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
    except (RuntimeError, TypeError) as error:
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

    fit = sharded(ddp=True)
    for _ in range(300):
        fit.opt.zero_grad()
        fit.loss().backward()
        with mock.patch.multiple(dist, all_reduce=None, all_gather=None, broadcast=None):
            fit.opt.step()
    yield "plain loop", flat(fit.model)

    fit, screen = sharded(), io.StringIO()
    with TensorBoardLogger(fit.opt, directory / f"log{rank}"), contextlib.redirect_stderr(screen):
        solved(fit, progress=True)
    yield "output", ((directory / f"log{rank}").exists(), "UAPD" in screen.getvalue())

    fit = sharded().run(2)
    errors = [error_of(lambda: fit.opt.step(lambda: None if rank else fit.loss()))]
    if rank:  # Going on alone is noticed too.
        errors.append(error_of(lambda: fit.run(1)))
    yield "skipped", (errors, solved(fit))

    shards = distribute_tensor(torch.zeros(4), init_device_mesh("cpu", (2,)), [Shard(0)])
    yield "dtensor", error_of(lambda: UAPD([nn.Parameter(shards)]))

    with contextlib.redirect_stdout(screen := io.StringIO()):
        runpy.run_path(str(EXAMPLE))["fit"]()
    yield "example", screen.getvalue()


def scenes_of_three(rank, _):
    """Ranks 1 and 2 solve together. Rank 0 takes no part, so an exchange with the world hangs."""
    group = dist.new_group([1, 2])
    yield "own group", solved(sharded(process_group=group)) if rank else None


if __name__ == "__main__":
    rank, size, directory = int(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3])
    store, timeout = (directory / "store").as_uri(), datetime.timedelta(seconds=60)
    dist.init_process_group("gloo", store, timeout, world_size=size, rank=rank)
    play = scenes if size == 2 else scenes_of_three
    torch.save(dict(play(rank, directory)), directory / f"{rank}.pt")
    dist.barrier()
    dist.destroy_process_group()
