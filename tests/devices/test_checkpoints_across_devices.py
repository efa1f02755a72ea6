"""A run that is saved on the device of `--device` goes on on the CPU, and the other way round."""

import copy
import io

import pytest
import torch
from helpers.nearest import Run

NAMES = ["dense equalities", "SciPy's sparse equalities", "transport", "non-linear", "L1Ball"]


def advance(run, engine, steps):
    if engine == "step()":
        return run.train(steps)
    run.opt.solve(run.loss, max_steps=steps // 10, tol=0)
    return run


@pytest.mark.parametrize("engine", ["step()", "solve"])
@pytest.mark.parametrize("is_saved_on_cpu", [False, True])
@pytest.mark.parametrize("name", NAMES)
def test_a_run_resumes_on_another_device(device, name, is_saved_on_cpu, engine):
    source, target = ("cpu", device) if is_saved_on_cpu else (device, "cpu")
    first, file = advance(Run(name, source, torch.float64), engine, 20), io.BytesIO()
    torch.save((first.x.detach(), first.opt.state_dict()), file)
    file.seek(0)
    x, saved = torch.load(file, weights_only=True)

    second = Run(name, target, torch.float64)
    second.x.data.copy_(x)
    second.opt.load_state_dict(saved)
    for run in first, second:
        advance(run, engine, 20)
    assert second.opt.stats.step == first.opt.stats.step
    assert second.opt.dual.device == second.x.device
    torch.testing.assert_close(second.x.cpu(), first.x.cpu(), atol=1e-6, rtol=0)


@pytest.mark.parametrize("name", NAMES)
def test_a_copy_takes_the_same_steps(device, name):
    run = Run(name, device, torch.float64).train(20)
    twin = copy.deepcopy(run)
    torch.testing.assert_close(twin.train(20).x, run.train(20).x, atol=1e-9, rtol=0)


def test_parameters_that_move_during_a_run_keep_their_state(device):
    run, unmoved = (Run("one row", "cpu", torch.float64).train(20) for _ in range(2))
    run.x.data, run.target = run.x.data.to(device), run.target.to(device)
    torch.testing.assert_close(run.train(20).x.cpu(), unmoved.train(20).x, atol=1e-9, rtol=0)
