"""The first rank runs the method. The others evaluate its points, and take over its result.

Ranks that each ran it would round differently on other processors or with other numbers of
threads, and sooner or later take different branches.
"""

from __future__ import annotations

import io
import pickle
from collections.abc import Callable
from enum import IntEnum
from typing import Any, TypeVar

import torch
from torch import Tensor

from .ranks import Ranks, Topic

Answer = TypeVar("Answer")


class _Order(IntEnum):
    EVALUATE = 0
    RETURN = 1
    RAISE = 2


class Relay:
    """Serves the steps of one problem."""

    def __init__(self) -> None:
        # The tensors of the last result, which all ranks hold. None of them is ever written to.
        self._shared: list[Tensor] = []
        self._is_evaluating = False

    def lead(self, ranks: Ranks, work: Callable[[], Answer]) -> Answer:
        """Do the work on the first rank. It evaluates its points through `together`."""
        self._is_evaluating = False
        try:
            answer = work()
        except Exception as error:
            if not self._is_evaluating:  # Otherwise the others are not listening.
                self._send(ranks, _Order.RAISE, (type(error), error.args))
            raise
        self._send(ranks, _Order.RETURN, answer)
        return answer

    def together(self, ranks: Ranks, h: Callable[[Tensor], Answer], x: Tensor) -> Answer:
        self._is_evaluating = True
        ranks.gather(Topic.ORDER, _Order.EVALUATE, 0)
        answer = h(ranks.from_first(x))
        self._is_evaluating = False
        return answer

    def follow(self, ranks: Ranks, h: Callable[[Tensor], object], like: Tensor) -> Any:
        """Evaluate h for the first rank, and then return or raise what its work has."""
        while True:
            order, size = (column[0] for column in ranks.gather(Topic.ORDER, 0, 0))
            if order != _Order.EVALUATE:
                break
            h(ranks.from_first(torch.empty_like(like)))
        message = self._receive(ranks, int(size), like.device)
        if order == _Order.RAISE:
            kind, args = message
            raise kind.__new__(kind, *args)  # Its constructor may take other arguments.
        return message

    def _send(self, ranks: Ranks, order: _Order, message: object) -> None:
        places = {tensor: place for place, tensor in enumerate(self._shared)}
        tensors: dict[Tensor, int] = {}

        class Pickler(pickle.Pickler):
            def persistent_id(self, t: Any) -> Any:
                if not isinstance(t, Tensor):
                    return None
                return (
                    tensors.setdefault(t, len(tensors)),
                    places.get(t),
                    t.shape,
                    t.dtype,
                    t.is_cpu,
                )

        stream = io.BytesIO()
        Pickler(stream).dump(message)
        ranks.gather(Topic.ORDER, order, stream.tell())
        ranks.from_first(torch.frombuffer(stream.getbuffer(), dtype=torch.uint8))
        for tensor in tensors:
            if tensor not in places and tensor.numel():
                ranks.from_first(tensor)
        self._shared = list(tensors)

    def _receive(self, ranks: Ranks, size: int, device: torch.device) -> Any:
        stream = ranks.from_first(torch.empty(size, dtype=torch.uint8, device="cpu"))
        shared = self._shared
        tensors: list[Tensor] = []

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, description: Any) -> Tensor:
                index, place, shape, dtype, is_cpu = description
                if index == len(tensors) and place is not None:
                    tensors.append(shared[place])
                elif index == len(tensors):
                    room = torch.empty(shape, dtype=dtype, device="cpu" if is_cpu else device)
                    tensors.append(ranks.from_first(room) if room.numel() else room)
                return tensors[index]

        message = Unpickler(io.BytesIO(stream.numpy().tobytes())).load()
        self._shared = tensors
        return message
