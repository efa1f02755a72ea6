"""An error or Ctrl-C during `step()` leaves a whole step or none."""

import copy
import faulthandler
import signal

import pytest
from helpers.training import Fit, identical, parameters, pull
from torch.utils._python_dispatch import TorchDispatchMode

from torch_uapd import UAPD, LinearConstraint, prox


def test_a_failed_projection_raises_and_changes_nothing():
    w, other = parameters(4, 4)
    total = LinearConstraint([1] * 4, 1.0, params=[w])
    opt = UAPD(
        [{"params": [w], "prox": prox.NonNegative()}, {"params": [other]}], constraints=total
    )
    pull(opt, [w, other], 5)
    total.b = -1.0
    before = copy.deepcopy((w, other, opt.state_dict()))
    with pytest.raises(RuntimeError, match="No point was found"):
        pull(opt, [w, other], 1)
    assert identical((w, other, opt.state_dict()), before)


def test_an_error_in_a_users_prox_changes_nothing():
    class Failing(prox.NonNegative):
        def prox(self, z, step):
            if calls.pop() and step:
                raise OSError
            return z.relu()

    (w, other), calls = parameters(4, 4), [False] * 100
    opt = pull(UAPD([{"params": [w], "prox": Failing()}, {"params": [other]}]), [w, other], 5)
    before, calls = copy.deepcopy((w, other, opt.state_dict())), [True, False, False]
    with pytest.raises(OSError):  # noqa: PT011
        pull(opt, [w, other], 1)
    assert identical((w, other, opt.state_dict()), before)


class InterruptAt(TorchDispatchMode):
    def __init__(self, operation):
        super().__init__()
        self.left = operation

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.left -= 1
        if self.left == -1:
            signal.raise_signal(signal.SIGINT)
        return function(*args, **(kwargs or {}))


def test_ctrl_c_at_any_operation_leaves_a_whole_step_or_none():
    fit, outcomes = Fit(line_search=False).run(3), []
    expected = [fit.snapshot(), copy.deepcopy(fit).run(1).snapshot()]
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        for operation in range(0, 1000, 3):
            twin = copy.deepcopy(fit)
            try:
                with InterruptAt(operation):
                    twin.run(1)
                break
            except KeyboardInterrupt:
                outcomes.append(twin.opt.stats.step - 3)
                assert identical(twin.snapshot(), expected[outcomes[-1]])
    finally:
        signal.signal(signal.SIGINT, previous)
    assert set(outcomes) == {0, 1}


@pytest.mark.skipif(not hasattr(faulthandler, "register"), reason="needs POSIX signals")
def test_a_handler_that_c_code_has_installed_survives_a_step(tmp_path):
    received = []
    previous = signal.signal(signal.SIGINT, lambda *_: received.append(True))
    with (tmp_path / "log").open("w") as log:
        faulthandler.register(signal.SIGINT, log, chain=True)
        try:
            Fit(line_search=False).run(2)
            signal.raise_signal(signal.SIGINT)
        finally:
            faulthandler.unregister(signal.SIGINT)
            signal.signal(signal.SIGINT, previous)
    assert "most recent call first" in (tmp_path / "log").read_text()
    assert received == [True]
