"""Checkpoints and pickles of released versions open whole, and go on to the right answer."""

import dataclasses
import pickle

import cvxpy as cp
import numpy as np
import pytest
import torch
from fixtures.released import CENTER, DIFFERENCES, HERE, PICKLED, SCENES, Scene, X, pickle_in, y
from helpers.training import Fit, distance, identical

from torch_uapd.checkpoint import schema

FIRST_FORMAT = {"plain loop": 2, "soft rows": 2, "non-linear": 3, "non-linear plain loop": 3}


def in_each_format(names):
    cases = [
        pytest.param(folder, name, id=f"{folder.name}-{name}")
        for folder in sorted(HERE.glob("format_*"))
        for name in names
        if int(folder.name.removeprefix("format_")) >= FIRST_FORMAT.get(name, 1)
    ]
    return pytest.mark.parametrize(("folder", "name"), cases)


def resumed(name, saved):
    scene = Scene(name)
    scene.load_state_dict(saved["model"])
    scene.opt.load_state_dict(saved["opt"])
    return scene


def saved_in(folder, name):
    return torch.load(folder / "scenes.pt", weights_only=True)[name]


def answer(name):
    w = cp.Variable(6)
    loss = (cp.norm1 if name == "kinks" else cp.sum_squares)(X @ w - y) / len(y)
    penalty = {
        "exact steps": 0.05 * cp.norm1(w),
        "dual steps": 0.05 * cp.norm1(w),
        "plain loop": 0.05 * cp.sum_squares(w),
        "soft rows": 0.05 * cp.norm1(w - CENTER) + 0.2 * cp.sum(cp.pos(DIFFERENCES @ w - 0.3)),
    }.get(name, 0)
    rows = {
        "exact steps": [DIFFERENCES @ w >= 0, DIFFERENCES @ w <= 0.3, w >= -1, w <= 0.8],
        "dual steps": [cp.norm2(w) <= 1],
        "entropy": [w >= 0],
        "non-linear": [cp.norm2(w) <= 1],
        "non-linear plain loop": [cp.norm2(w) <= 1],
    }.get(name, [])
    cp.Problem(cp.Minimize(loss + penalty), [cp.sum(w) == 1, *rows]).solve(cp.CLARABEL)
    return w.value


def assert_goes_on_to_the_answer(scene):
    result = scene.run(3).opt.solve(scene.loss, max_steps=500)
    assert result.converged
    np.testing.assert_allclose(scene.w.detach(), answer(scene.name), atol=1e-4)


@in_each_format(SCENES)
def test_a_checkpoint_loads_whole_and_goes_on(folder, name):
    scene = resumed(name, saved := saved_in(folder, name))
    assert identical(scene.visible(), saved["visible"])
    assert scene.opt.param_groups[0]["lr"] == saved["opt"]["param_groups"][0]["lr"]
    if name == "paper":
        for expected in saved["next"]:
            found = scene.run(1).visible()
            found[3]["stationarity"] = expected[3]["stationarity"]  # not the paper's, and revised
            torch.testing.assert_close(found, expected, rtol=1e-9, atol=1e-12)
    else:
        assert_goes_on_to_the_answer(scene)


@pytest.mark.parametrize(
    ("number", "name", "phase"),
    [
        (1, "exact steps", "quasi-Newton"),
        (1, "kinks", "accelerated"),
        (1, "mini-batches", "stochastic"),
        (2, "exact steps", "quasi-Newton"),
        (2, "entropy", "accelerated"),
        (2, "kinks", "bundle"),
        (2, "mini-batches", "stochastic"),
    ],
)
def test_a_checkpoint_keeps_its_phase(number, name, phase):
    saved = saved_in(HERE / f"format_{number}", name)
    assert phase in schema.encode(resumed(name, saved).opt._run.state)


@pytest.mark.parametrize("number", [2, 3])
def test_a_plain_loop_keeps_the_length_of_its_steps(number):
    """A fresh start would move the weights by a thousandth of their size."""
    saved = saved_in(HERE / f"format_{number}", "plain loop")
    scene = resumed("plain loop", saved).run(1)
    assert pytest.approx(saved["visible"][3]["M"], rel=0.5) == scene.opt.stats.M
    np.testing.assert_allclose(scene.run(400).w.detach(), answer("plain loop"), atol=0.02)


def test_the_present_format_has_its_checkpoints():
    assert (HERE / f"format_{schema.FORMAT}" / "scenes.pt").exists()


@in_each_format(PICKLED)
def test_a_pickled_model_with_its_constraints_and_optimizer(folder, name):
    scene = pickle.loads(pickle_in(folder, name).read_bytes())
    assert identical(scene.visible(), saved_in(folder, name)["visible"])
    assert_goes_on_to_the_answer(scene)


def test_a_format_1_checkpoint_with_two_groups():
    saved, fit = torch.load(HERE / "format_1" / "two_groups.pt", weights_only=True), Fit("ranges")
    fit.model.load_state_dict(saved["model"])
    fit.opt.load_state_dict(saved["opt"])
    assert fit.opt.stats.step == 3
    assert fit.opt.solve(fit.loss).converged
    by_cvxpy = [-0.583333, -0.283333, 0.016667, 0.316667, 0.616667, 0.916667, 0.022696]
    assert distance(fit.model, torch.tensor(by_cvxpy)) < 1e-4


def test_a_field_added_to_a_phase_goes_unnoticed_by_old_checkpoints(monkeypatch):
    cls, kinds = schema.PHASES["stochastic"]
    wider = dataclasses.make_dataclass("Wider", [("drift", float, 0.5)], bases=(cls,))
    monkeypatch.setitem(schema.PHASES, "stochastic", (wider, {**kinds, "float?": "drift"}))
    saved = saved_in(HERE / "format_1", "mini-batches")
    with pytest.raises(ValueError, match="drift"):
        resumed("mini-batches", saved)
    monkeypatch.setattr(schema, "ADDED", schema.ADDED | {("stochastic", "drift")})
    state = resumed("mini-batches", saved).run(1).opt._run.state
    assert schema.encode(state)["stochastic"]["drift"] == 0.5
