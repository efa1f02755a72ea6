"""`TensorBoardLogger`, checked by reading its event files back."""

import subprocess
import sys
from pathlib import Path

import pytest
from helpers.training import Fit
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter

from torch_uapd import TensorBoardLogger


def read(directory):
    events = EventAccumulator(str(directory)).Reload()
    return {
        tag: {event.step: event.value for event in events.Scalars(tag)}
        for tag in events.Tags()["scalars"]
    }


def test_each_field_of_the_stats_is_logged(tmp_path):
    fit, history = Fit("ranges"), []
    with TensorBoardLogger(fit.opt, tmp_path):
        fit.opt.solve(fit.loss, max_steps=6, callback=history.append)
    fit.run(1)
    fields = {tag: found for tag, found in read(tmp_path).items() if tag.count("/") == 1}
    assert fields == {
        f"uapd/{name}": pytest.approx({stats.step: getattr(stats, name) for stats in history})
        for name in vars(fit.opt.stats)
    }


def test_every_and_a_writer_that_stays_open(tmp_path):
    fit = Fit()
    with SummaryWriter(tmp_path) as writer:
        with TensorBoardLogger(fit.opt, writer, every=3):
            fit.run(6).opt.step(lambda: None)
        assert writer.all_writers
        assert [e.step for e in EventAccumulator(str(tmp_path)).Reload().Scalars("uapd/M")] == [
            3,
            6,
        ]


SCRIPT = """
import sys, torch
from torch_uapd import UAPD, TensorBoardLogger
x = torch.zeros(2, requires_grad=True)
opt = UAPD([x], [1, 2], 1)
opt.step(lambda: x @ x)
assert "tensorboard" not in sys.modules
TensorBoardLogger(opt, sys.argv[1])
opt.solve(lambda: x @ x, tol=0, max_steps=20)
"""


def test_tensorboard_is_imported_late_and_an_unclosed_log_is_whole(tmp_path):
    root = Path(__file__).parents[1]
    subprocess.run([sys.executable, "-c", SCRIPT, tmp_path], cwd=root, check=True, timeout=120)
    assert list(read(tmp_path)["uapd/stationarity"]) == list(range(2, 22))


def test_bad_arguments_are_named(tmp_path):
    fit = Fit()
    with pytest.raises(TypeError, match="needs a UAPD"):
        TensorBoardLogger(fit.model, tmp_path)
    with pytest.raises(TypeError, match="directory or a SummaryWriter"):
        TensorBoardLogger(fit.opt, None)
    with pytest.raises(ValueError, match="every"):
        TensorBoardLogger(fit.opt, tmp_path, every=0)


def test_a_long_plain_loop_logs_M_and_a_beta_that_does_not_vanish(tmp_path):
    fit = Fit(batches=True)
    with TensorBoardLogger(fit.opt, tmp_path, every=100):
        for _ in range(300):
            fit.opt.zero_grad()
            fit.loss().backward()
            fit.opt.step()
        fit.run(300)
    log = read(tmp_path)
    assert list(log["uapd/M"]) == [100, 200, 300, 400, 500, 600]
    assert list(log["uapd/loss"]) == [400, 500, 600]
    assert min(log["uapd/beta"].values()) > 0.02
