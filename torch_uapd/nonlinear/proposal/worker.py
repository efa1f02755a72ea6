"""Runs a library's solver one iteration at a time.

A library keeps control until it has finished, but `solve` needs it back after each step. So the
library runs in a thread of its own, and the two take turns. All of the user's code still runs in
the user's thread, which also gets Ctrl-C and any exception.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any, Generic, TypeVar

import numpy as np

Server = TypeVar("Server")
Answer = TypeVar("Answer")


class Stopped(Exception):
    """Raised in the worker, once nobody waits for it any more."""


class Worker(Generic[Server]):
    def __init__(self, work: Callable[[Worker[Server]], Any]) -> None:
        self._requests: SimpleQueue[tuple[str, Any]] = SimpleQueue()
        self._replies: SimpleQueue[Any] = SimpleQueue()
        self._is_stopped = False
        self._thread = threading.Thread(target=self._run, args=(work,), daemon=True)
        self._thread.start()

    def advance(self, server: Server) -> Any:
        """Serve the work's requests, and return what it next reports or returns."""
        self._replies.put(None)
        while True:
            kind, content = self._requests.get()
            if kind == "error":
                raise content
            if kind == "report":
                return content
            self._replies.put(content(server))

    def stop(self) -> None:
        """Let the work end at its next request, and wait for that."""
        self._is_stopped = True
        self._replies.put(None)
        self._thread.join()

    def ask(self, request: Callable[[Server], Answer]) -> Answer:
        """In the worker: have the other thread evaluate this."""
        self._requests.put(("request", request))
        return self._reply()

    def report(self, content: Any) -> None:
        """In the worker: end `advance` with this, and wait for the next one."""
        self._requests.put(("report", content))
        self._reply()

    def _reply(self) -> Any:
        reply = None if self._is_stopped else self._replies.get()
        if self._is_stopped:
            raise Stopped
        return reply

    def _run(self, work: Callable[[Worker[Server]], Any]) -> None:
        try:
            self._reply()
            with np.errstate(all="ignore"):  # Bounds are infinite, and trial points may overflow.
                self._requests.put(("report", work(self)))
        except BaseException as error:
            self._requests.put(("error", error))
