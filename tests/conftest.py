import gc

import pytest
import torch

from torch_uapd.projection import choice

torch.set_num_threads(1)  # The problems are small, and the test processes share the cores.


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="where the tests in tests/devices run")


def pytest_configure(config):
    if config.getoption("device").startswith("cuda") and not torch.cuda.is_available():
        raise pytest.UsageError(f"PyTorch {torch.__version__} finds no CUDA device here.")


def pytest_collection_finish():
    gc.freeze()  # Otherwise each full collection walks through all the imported libraries.


@pytest.fixture
def device(request):
    """The device of `--device`, with its index."""
    return torch.empty(0, device=request.config.getoption("device")).device


@pytest.fixture(params=["exact steps", "dual steps"])
def either_step(request, monkeypatch):
    """Run a small problem also as if it were too large to factor."""
    if request.param == "dual steps":
        monkeypatch.setattr(
            choice, "why_no_projection", lambda *_: "the matrix is too large to factor"
        )
