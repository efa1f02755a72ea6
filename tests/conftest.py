import gc

import pytest
import torch

from torch_uapd.projection import choice

torch.set_num_threads(1)  # The problems are small, and the test processes share the cores.


def pytest_collection_finish():
    gc.freeze()  # Otherwise each full collection walks through all the imported libraries.


@pytest.fixture(params=["exact steps", "dual steps"])
def either_step(request, monkeypatch):
    """Run a small problem also as if it were too large to factor."""
    if request.param == "dual steps":
        monkeypatch.setattr(
            choice, "why_no_projection", lambda *_: "the matrix is too large to factor"
        )
