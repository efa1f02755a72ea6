"""What the parts of the state have in common."""

from __future__ import annotations

from typing import TypeVar

Self = TypeVar("Self", bound="Record")


class Record:
    """Numbers and tensors. Only its own module assigns a field, and no tensor is written to."""

    def copy(self: Self) -> Self:
        twin = object.__new__(type(self))  # copy.copy takes longer than a small step's arithmetic
        twin.__dict__ = self.__dict__.copy()
        return twin
