"""Set-ups in which a step would do harm, or hang. Each is refused before anything changes."""

from __future__ import annotations

import gc
import sys
from collections.abc import Iterable
from types import FrameType
from typing import Any

import torch
from torch import nn

from ..common.devices import is_autocast_enabled
from ..common.oracle import WITHOUT_SEARCH

_MAX_FRAMES = 8  # A wrapper is looked for this far up: room for hooks and a gradient scaler.


def refuse_sharded_optimizer() -> None:
    if _caller("torch.distributed.optim.zero_redundancy_optimizer") is not None:
        raise TypeError(
            "UAPD does not support ZeroRedundancyOptimizer (ZeRO): that gives each rank other "
            "tensors, and a step needs all of them. Use UAPD itself, with DistributedDataParallel."
        )


def refuse_dropped_closures() -> None:
    wrapper = _caller("accelerate.optimizer") if "accelerate" in sys.modules else None
    if wrapper is not None and wrapper.gradient_state.num_steps > 1:
        raise RuntimeError(
            "While Accelerate accumulates gradients it drops the closure, so those batches would "
            "be lost. Call accelerator.backward(loss) and then opt.step(), with no closure."
        )


def refuse_modes(device: torch.device) -> None:
    if torch.is_inference_mode_enabled():
        raise RuntimeError(
            "UAPD was given a closure under torch.inference_mode(), in which it cannot get a "
            "gradient. Use torch.no_grad(), or enter torch.inference_mode(False) first."
        )
    if is_autocast_enabled(device):
        raise RuntimeError(
            "step() was called under autocast, which keeps its casts of the weights, so every "
            "trial would see the same point. Enter autocast inside the closure instead. Otherwise "
            f"{WITHOUT_SEARCH}."
        )


class JoinGuard:
    """Refuses `DistributedDataParallel.join`, which stands in only for DDP's own exchanges."""

    def __init__(self) -> None:
        self._cleared: list[Any] | None = None

    def check(self, wrappers: Iterable[nn.Module]) -> None:
        # A join leaves its settings behind, so they only say when to search for one.
        settings: list[Any] = [wrapper._join_config for wrapper in wrappers]
        join = sys.modules.get("torch.distributed.algorithms.join")
        if join is None or settings == self._cleared:
            return
        is_possible = self._cleared is None or any(each.enable for each in settings)
        if is_possible and any(type(o) is join.Join and o._enable for o in gc.get_objects()):
            raise RuntimeError(
                "UAPD cannot take a closure under join(): a rank that has run out of batches would "
                "not answer. Give all ranks as many batches, or call step() without a closure."
            )
        self._cleared = settings


def _caller(module: str) -> Any:
    """Return the object of that module whose method has led here, if there is one.

    These wrappers leave no mark on the optimizer that they wrap.
    """
    frame: FrameType | None = sys._getframe(2)
    for _ in range(_MAX_FRAMES):
        if frame is None:
            break
        if frame.f_globals.get("__name__") == module and "self" in frame.f_locals:
            return frame.f_locals["self"]
        frame = frame.f_back
    return None
