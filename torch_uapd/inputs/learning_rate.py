"""The groups' "lr", which only reports the step size, and what schedulers make of it."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Sequence
from typing import Any

from torch import Tensor

# OneCycleLR and CyclicLR refuse an optimizer whose defaults lack this key. No group gets it.
FOR_SCHEDULERS = {"momentum": 0.0}


def is_zero(lr: Any) -> bool:
    return isinstance(lr, numbers.Real | Tensor) and float(lr) == 0


def show(lr: float, defaults: dict[str, Any], groups: Sequence[dict[str, Any]]) -> bool:
    """Set the rate, also of groups to come. Return whether someone else had changed it."""
    shown = defaults["lr"]
    defaults["lr"] = lr
    is_scheduled = any("initial_lr" in group or group["lr"] != shown for group in groups)
    for group in groups:
        group["lr"] = lr
    return is_scheduled


def warn_of_no_effect(stacklevel: int) -> None:
    warnings.warn(
        "UAPD finds its own step size, so a learning-rate scheduler or a new group['lr'] has no "
        "effect. Remove it, or assign group['step_scale'] to scale the steps.",
        stacklevel=stacklevel + 1,
    )
