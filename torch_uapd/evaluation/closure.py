"""Turns a user's closure into h and its gradient at a point."""

from __future__ import annotations

import math
import numbers
import zlib
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import torch
from torch import Tensor

from ..common.layout import Layout
from ..common.oracle import WITHOUT_SEARCH, Point
from .backward import backward
from .decay import Decay
from .ranks import Ranks, Topic
from .refusals import JoinGuard, refuse_modes
from .relay import Relay
from .replay import Replay

Closure = Callable[[], Any]
Answer = TypeVar("Answer")

NO_CLOSURE = """The printed method searches for its step, so it needs a closure:

    def closure():
        opt.zero_grad()
        loss = loss_fn(model(X), y)
        loss.backward()
        return loss

    opt.step(closure)

For a plain opt.step(), drop method="paper"."""
NO_LOSS = "The closure returned None. End it with `return loss`."
_UNLIKE_RANKS = (
    "The ranks hold different parameters or constraints, so UAPD cannot average their losses. Give "
    "all of them the same, or pass process_group=False to let each solve alone."
)

# A step notes this on each gradient that it leaves behind, to tell them from accumulated ones.
_STAMP = "_uapd_version"


class SkippedBatch(Exception):
    """The closure returned None and did nothing, which is how Lightning skips a batch."""


class NoGradient(RuntimeError):
    """The closure returned a loss that does not depend on the parameters."""


class Addition(Protocol):
    """A further part of h, which watches each call of the closure."""

    def open(self) -> None: ...

    def close(self, x: Tensor, loss: float, gradient: Tensor) -> tuple[float, Tensor]: ...

    def check(self) -> None:
        """Raise if the last call, which began with no gradients, has misused it."""


class Evaluator:
    """Calls the closure at points of the optimizer's choice, within one step at a time."""

    def __init__(self, layout: Layout, decay: Decay, rows: int) -> None:
        self._decay = decay
        self.layout = layout
        self.replay = Replay(layout)
        self._relay = Relay()
        self._join_guard = JoinGuard()
        self._signature = zlib.crc32(repr((layout.shapes, layout.dtype, rows)).encode())

    def open(
        self, closure: Closure | None, ranks: Ranks, x: Tensor, addition: Addition | None
    ) -> None:
        """Begin a step, with the parameters at x."""
        refuse_modes(self.layout.device)
        self._inherited = closure is not None and self._has_foreign_gradients()
        if ranks.size > 1:
            self._join_guard.check(self.replay.wrappers)
            signatures, inherited = ranks.gather(Topic.OPENING, self._signature, self._inherited)
            if len(set(signatures)) > 1:
                raise ValueError(_UNLIKE_RANKS)
            self._inherited = any(inherited)
        self._closure = (lambda: 0.0) if addition and not closure else closure
        self._ranks = ranks
        self._loaded = x
        self._addition = addition
        self._good = x  # the last point at which the closure worked, or else the start of the step
        self.calls = 0
        self.replay.mark()

    def share(self, work: Callable[[], Answer]) -> Answer:
        """Return the result of work that calls h. Only the first rank does it."""
        if self._ranks.size == 1:
            return work()
        if self._ranks.is_first:
            return self._relay.lead(self._ranks, work)
        return self._relay.follow(self._ranks, self._loss, self._loaded)

    def close(self, x: Tensor) -> None:
        """End a step, leaving x in the parameters."""
        self._load(x)
        self._closure = self._addition = None
        for param in self.layout.params:
            grad = param.grad
            if grad is not None:
                setattr(grad, _STAMP, grad._version)

    def forget(self) -> None:
        """Restore the random state and the running statistics, as if there had been no call."""
        self.replay.rewind()

    @torch.no_grad()
    def abandon(self, x: Tensor, redraw: bool) -> None:
        """Undo a step, even one cut short in mid-write. With `redraw`, its draws come again."""
        self.layout.write(x)
        self.replay.rewind(generators=redraw)
        self._clear_gradients()
        self._closure = self._addition = None

    def __call__(self, x: Tensor) -> Point:
        """Return h, which is the loss and the weight decay."""
        ranks = self._ranks
        decay = self._decay
        point = self._loss(x) if ranks.size == 1 else self._relay.together(ranks, self._loss, x)
        if not decay:
            return point
        return Point(x, point.value + decay.value(x), decay.added_to(point.gradient, x))

    @property
    def is_loss_alone(self) -> bool:
        """Whether h is this process's loss and the weight decay, with no other part."""
        return self._ranks.size == 1 and self._addition is None

    def tracked_loss(self, x: Tensor) -> Tensor | None:
        """Return the closure's loss with its graph, or None if it has called backward itself."""
        with torch.no_grad():
            self._load(x)
        self._clear_gradients()
        self._begin_call()
        loss = self.replay.call(self._closure) if self._closure else 0.0
        if self._has_gradients():
            return None
        return loss.reshape(()) if isinstance(loss, Tensor) else x.new_zeros(())

    def ridge(self, like: Tensor) -> Tensor:
        """Return the weight decay's coefficient for each entry."""
        return self._decay.added_to(torch.zeros_like(like), torch.ones_like(like))

    def _loss(self, x: Tensor) -> Point:
        if self._closure is None:
            return Point(x, 0.0, x.new_zeros(()).expand_as(x))
        try:
            point = self._at(x)
        except Exception as error:
            if not self._is_outside_domain(x, error):
                raise
            return Point(x, math.inf, torch.full_like(x, math.nan))
        if point.finite:
            self._good = x
        return point

    def _at(self, x: Tensor) -> Point:
        self._load(x)
        if self._inherited:
            return self._check_inherited(x)
        self._clear_gradients()
        point = self._evaluate(x)
        if self._addition:
            self._addition.check()
        return point

    def _is_outside_domain(self, x: Tensor, error: Exception) -> bool:
        """Whether x is outside h's domain: the closure fails there again, but not elsewhere."""
        if x.equal(self._good) or self._ranks.size > 1:  # The other ranks would be left waiting.
            return False
        if _is_out_of_memory(error) or isinstance(error, SkippedBatch):
            return False
        return type(self._error_at(x)) is type(error) and self._error_at(self._good) is None

    def _error_at(self, x: Tensor) -> Exception | None:
        try:
            self._at(x)
        except Exception as error:
            return error
        return None

    def _begin_call(self) -> None:
        if self.calls:
            self.replay.rewind()
        self.calls += 1
        if self._addition:
            self._addition.open()

    def _evaluate(self, x: Tensor) -> Point:
        assert self._closure is not None
        self._begin_call()
        with torch.enable_grad():
            value = self._differentiate(self.replay.call(self._closure))
        value, gradient = self._ranks.mean(value, self.layout.gradient())
        if self._addition:
            value, gradient = self._addition.close(x, value, gradient)
        finite = math.isfinite(value) and math.isfinite(gradient.sum().item())
        return Point(x, value if finite else math.inf, gradient)

    def _differentiate(self, loss: Any) -> float:
        """Return the loss as a number, after a backward pass if the closure made none."""
        has_gradients = self._has_gradients()
        if loss is None and not has_gradients:
            if self._ranks.size > 1:  # Under DDP the others wait in backward, and cannot be told.
                raise RuntimeError(
                    "The closure returned None, but a data-parallel rank cannot skip a batch: the "
                    "others would wait for it. Return 0 * loss, or skip step() on every rank."
                )
            raise SkippedBatch
        if isinstance(loss, Tensor):
            if loss.numel() != 1 or loss.is_complex():
                raise ValueError(
                    f"The loss must be a real scalar, but it has shape {tuple(loss.shape)} and "
                    f"dtype {loss.dtype}. Reduce it, with .mean() or .abs().sum() for example."
                )
            if loss.requires_grad and not has_gradients:
                backward(loss, self.layout.params)
                has_gradients = self._has_gradients()
            value = float(loss.item())
        elif isinstance(loss, numbers.Real):
            value = float(loss)
        else:
            raise TypeError(
                f"The closure returned {type(loss).__name__}. End it with `return loss`."
            )
        if not has_gradients and value and math.isfinite(value):
            raise NoGradient(
                "The closure gave no parameter a gradient. Compute the loss from this optimizer's "
                "parameters, and return it as a tensor, without .item(), or call backward(). For "
                "no loss, return 0."
            )
        return value

    def _check_inherited(self, x: Tensor) -> Point:
        """Refuse gradients that were accumulated before the step, rather than drop them."""
        self._inherited = False
        before = self.layout.gradient()
        kept = self._evaluate(x)
        untouched = self.layout.gradient().equal(before)
        point = self._at(x)
        difference = float((kept.gradient - point.gradient).norm())
        if self._ranks.any(not untouched and difference > 1e-2 * float(before.norm()) > 0):
            raise RuntimeError(
                "The closure adds its gradient to one from before the step, so the gradient "
                "disagrees with the loss. Begin it with opt.zero_grad(). To keep gradient "
                f"accumulation, {WITHOUT_SEARCH}."
            )
        return point

    def _has_foreign_gradients(self) -> bool:
        for param in self.layout.params:
            grad = param.grad
            if grad is not None and getattr(grad, _STAMP, None) != grad._version:
                return bool(self.layout.gradient().any())
        return False

    def _has_gradients(self) -> bool:
        return any(p.grad is not None for p in self.layout.params)

    def _clear_gradients(self) -> None:
        for param in self.layout.params:
            param.grad = None

    def _load(self, x: Tensor) -> None:
        if x is not self._loaded:
            self.layout.write(x)
            self._loaded = x


def _is_out_of_memory(error: Exception) -> bool:
    # The CPU's allocator raises a plain RuntimeError.
    phrases = ("out of memory", "allocate memory", "not enough memory")
    is_typed = isinstance(error, MemoryError | torch.OutOfMemoryError)
    return is_typed or any(phrase in str(error).lower() for phrase in phrases)
