"""Tensors that are sharded over ranks, as `fully_shard` makes them. Plain tensors pass through."""

from __future__ import annotations

import contextlib
import sys
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn


def _dtensor_module() -> Any:
    """Return PyTorch's module, which is slow to import, if the user has imported it."""
    return sys.modules.get("torch.distributed.tensor")


def is_sharded(tensor: Tensor) -> bool:
    if type(tensor) in (Tensor, nn.Parameter):
        return False
    module = _dtensor_module()
    return module is not None and isinstance(tensor, module.DTensor)


def local(tensor: Any) -> Tensor:
    """Return this rank's part, which shares the tensor's memory."""
    return tensor.to_local() if is_sharded(tensor) else tensor


def whole(tensor: Any) -> Tensor:
    """Gather the tensor. All ranks must call this together."""
    return tensor.full_tensor() if is_sharded(tensor) else tensor


def placed_like(tensor: Any, param: Any) -> Tensor:
    """Return a whole or sharded tensor, sharded as the parameter is."""
    if not is_sharded(param):
        return whole(tensor)
    if not is_sharded(tensor):
        module = _dtensor_module()
        mesh = param.device_mesh
        tensor = module.DTensor.from_local(tensor, mesh, [module.Replicate()] * mesh.ndim)
    is_placed = tensor.placements == param.placements
    return tensor if is_placed else tensor.redistribute(param.device_mesh, param.placements)


@contextlib.contextmanager
def parameters_in_use() -> Iterator[set[Tensor]]:
    """Collect the sharded parameters of the modules that run. The graph has only gathered ones."""
    sharded_module = getattr(sys.modules.get("torch.distributed.fsdp"), "FSDPModule", ())
    found: set[Tensor] = set()
    seen: set[nn.Module] = set()

    def collect(module: Any, _: object) -> None:
        if torch.compiler.is_compiling() or not isinstance(module, sharded_module):
            return
        if module not in seen:
            seen.add(module)
            module.reshard()  # An earlier forward pass may have left the gathered ones in place.
            found.update(module.parameters())

    with warnings.catch_warnings(), nn.modules.module.register_module_forward_pre_hook(collect):
        warnings.filterwarnings("ignore", ".*global hooks on modules")
        yield found


def totals(sums: Tensor, params: Sequence[Any]) -> list[Any]:
    """Add up the ranks' sums over their shards of each parameter, with one exchange a mesh.

    `sums` has an entry or a row for each parameter, and is overwritten. None stands for a parameter
    whose sums are whole already.
    """
    module = _dtensor_module()
    alike: dict[Any, list[int]] = defaultdict(list)
    for index, param in enumerate(params):
        if param is not None:
            placements = tuple(
                p if p.is_replicate() else module.Partial() for p in param.placements
            )
            alike[param.device_mesh, placements].append(index)
    for (mesh, placements), indices in alike.items():
        sums[indices] = module.DTensor.from_local(sums[indices], mesh, placements).full_tensor()
    return sums.tolist()
