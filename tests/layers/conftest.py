import pytest
import torch

from torch_uapd.layers import batch, by_solver


@pytest.fixture(autouse=True)
def _float64_and_seeded():
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture
def only_newton(monkeypatch):
    """Fail if a problem is left to the solver, which would hide a fault of the Newton steps."""
    monkeypatch.setattr(by_solver, "solve", lambda *_: pytest.fail("Newton steps have failed"))


@pytest.fixture(params=["Newton", "solver"])
def either_method(request, monkeypatch):
    """Run a small problem also as if it were too large for dense steps."""
    if request.param == "solver":
        monkeypatch.setattr(batch, "_MOST_ENTRIES", 0)
    else:
        request.getfixturevalue("only_newton")
    return request.param
