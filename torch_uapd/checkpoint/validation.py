"""The checks of a checkpoint: that it is whole, and is for this problem."""

from __future__ import annotations

import contextlib
import itertools
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..common import devices, shards
from ..common.precision import full_precision
from ..inputs.setup import Setup

_ASPECTS = {
    "shapes": "trainable parameters of shapes",
    "constraints": "constraints (name, rows)",
    "prox": "prox terms (kind, first entry)",
}


def identity(setup: Setup) -> dict[str, Any]:
    """Return what a checkpoint says of its problem."""
    rows = setup.assembly.rows
    terms = setup.problem.geometry.terms
    return {
        "shapes": [tuple(shape) for shape in setup.layout.shapes],
        "constraints": [(name, part.stop - part.start) for name, part in rows.items()],
        "prox": [(type(term.prox).__name__, term.span.start) for term in terms],
        "fingerprint": setup.fingerprint,
    }


def require_same_problem(record: Mapping[str, Any], setup: Setup) -> None:
    own = identity(setup)
    for key, what in _ASPECTS.items():
        require_same(what, [tuple(item) for item in record[key]], own[key])
    with full_precision(setup.layout.device):
        _require_same_rows(setup, record["fingerprint"])


def require_same(what: str, saved: Sequence[Any], own: Sequence[Any]) -> None:
    if list(saved) != list(own):
        raise ValueError(
            f"The checkpoint has {what} {list(saved)}, but this optimizer has {list(own)}. Build "
            "the optimizer as it was when it was saved, or load only the model."
        )


def require_sound(name: str, tensor: Tensor, shape: Sequence[int]) -> None:
    """Raise TypeError unless a real tensor of the state can be what was saved."""
    if tensor.shape != tuple(shape):
        raise TypeError(f"{name} has shape {tuple(tensor.shape)}, not {tuple(shape)}")
    if tensor.dtype not in (torch.float32, torch.float64):
        raise TypeError(f"{name} has been cast to {tensor.dtype}")
    if not shards.whole((0 * tensor).sum()).isfinite():
        raise TypeError(f"{name} has a NaN or infinite entry")


@contextlib.contextmanager
def reading() -> Iterator[None]:
    """Report the errors that a missing or wrong entry causes as one about the checkpoint."""
    try:
        yield
    except (LookupError, TypeError, AttributeError, RuntimeError, json.JSONDecodeError) as error:
        raise ValueError(
            f"The checkpoint is damaged ({error!r}). Pass what UAPD.state_dict() returned, whole."
        ) from error


def _require_same_rows(setup: Setup, saved: Sequence[Tensor]) -> None:
    precision = math.sqrt(torch.finfo(torch.float32).eps)
    image, *limits = setup.fingerprint
    saved = [devices.like(part, image) for part in saved]
    hard = torch.full_like(image, math.inf)  # Without soft rows there are no penalties.
    same = (saved[0] - image).abs() <= precision * setup.assembly.system.row_weights(None).rsqrt()
    for old, new in itertools.zip_longest(saved[1:], limits, fillvalue=hard):
        same &= old.isclose(new, rtol=1e-6, atol=0)
    if not same.all():
        row = setup.assembly.describe(int((~same).nonzero()[0]))
        raise ValueError(
            f"The checkpoint is for other constraints: {row} differs. Load it with the "
            "constraints that it was saved with; then change them and call restart()."
        )
