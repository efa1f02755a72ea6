"""The time limit of `solve`, for steps that make many factorisations."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Iterator
from contextvars import ContextVar

_deadline = ContextVar("deadline", default=math.inf)


class OutOfTime(Exception):
    """Raised within a step, which is then undone like any step that raises."""


@contextlib.contextmanager
def at(moment: float) -> Iterator[None]:
    token = _deadline.set(moment)
    try:
        yield
    finally:
        _deadline.reset(token)


def check() -> None:
    if time.perf_counter() > _deadline.get():
        raise OutOfTime
