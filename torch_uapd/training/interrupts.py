"""Letting a step finish its writes before Ctrl-C takes effect."""

from __future__ import annotations

import contextlib
import ctypes
import os
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

_sigaction = ctypes.CDLL(None).sigaction if os.name == "posix" else None
_Action = ctypes.c_uint64 * 64  # room for any system's `struct sigaction`, which is never read


@contextlib.contextmanager
def deferred_interrupts() -> Iterator[None]:
    """Hold back SIGINT, and pass it to its handler at the end."""
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield  # Python raises nothing for the signal here.
        return
    received: list[Any] = []
    try:
        _set_python_handler(lambda *arguments: received.append(arguments))
        yield
    finally:
        _set_python_handler(handler)
        if received:
            handler(*received[0])


def _set_python_handler(handler: Callable[..., Any]) -> None:
    """Do what `signal.signal` does, but keep a handler that C code has put in front of Python's."""
    if _sigaction is None:
        signal.signal(signal.SIGINT, handler)
        return
    native = _Action()
    _sigaction(signal.SIGINT, None, native)
    try:
        signal.signal(signal.SIGINT, handler)
    finally:
        _sigaction(signal.SIGINT, native, None)
