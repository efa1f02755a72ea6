"""Logs each step of an optimizer to TensorBoard."""

from __future__ import annotations

import math
import os
import weakref
from typing import Any

from .optimizer import UAPD

_TINY = 2e-38  # The log holds float32, and a zero would vanish from a logarithmic axis.


class TensorBoardLogger:
    """Writes each field of `opt.stats` as ``uapd/<field>`` after every `every`-th step.

    It also writes each constraint's largest violation and multiplier, as ``uapd/violation/<name>``
    and ``uapd/multiplier/<name>``.

    Args:
        opt: The optimizer. In a data-parallel run only its first rank writes.
        writer_or_log_dir: A directory, or a `SummaryWriter`, which then stays yours to close.
        every: The number of steps between records.

    Raises:
        TypeError: `opt` is not a UAPD, or there is neither a directory nor a writer.
        ValueError: `every` is not a positive integer.
    """

    def __init__(self, opt: UAPD, writer_or_log_dir: Any, every: int = 1) -> None:
        opt = getattr(opt, "optimizer", opt)  # Accelerate and Lightning wrap it.
        if not isinstance(opt, UAPD):
            raise TypeError(f"TensorBoardLogger needs a UAPD optimizer, not {type(opt).__name__}.")
        if not isinstance(every, int) or every < 1:
            raise ValueError(f"every must be an integer, at least 1, but it is {every!r}.")
        is_path = isinstance(writer_or_log_dir, str | os.PathLike)
        if not is_path and not hasattr(writer_or_log_dir, "add_scalar"):
            raise TypeError(f"Pass a directory or a SummaryWriter, not {writer_or_log_dir!r}.")
        self._log_dir = os.fspath(writer_or_log_dir) if is_path else None
        self._writer: Any = None if is_path else writer_or_log_dir
        self._every = every
        self._last = opt.stats.step
        self._hook = opt.register_step_post_hook(self._log)

    def close(self) -> None:
        """Stop logging, and flush what is logged."""
        self._hook.remove()
        if self._log_dir is not None and self._writer is not None:
            self._writer.close()
        elif hasattr(self._writer, "flush"):
            self._writer.flush()

    def __enter__(self) -> TensorBoardLogger:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _log(self, opt: Any, *_: object) -> None:
        step = opt._run.progress.k
        if step == self._last or step % self._every or not opt._run.ranks.is_first:
            return
        if self._writer is None:  # Made here, so that the other ranks leave no empty files.
            from torch.utils.tensorboard import SummaryWriter

            self._writer = SummaryWriter(self._log_dir)
            weakref.finalize(self, self._writer.close)  # at exit, if nobody closes the logger
        self._last = step
        for name, value in vars(opt.stats).items():
            if not math.isnan(value):  # A step without a closure knows no loss.
                shown = max(value, _TINY) if name == "beta" else value
                self._writer.add_scalar(f"uapd/{name}", shown, step)
        for kind, parts in ("violation", opt._run.violations), ("multiplier", opt._run.duals):
            for name, part in parts.items():
                if len(part):
                    self._writer.add_scalar(f"uapd/{kind}/{name}", part.abs().max().item(), step)
