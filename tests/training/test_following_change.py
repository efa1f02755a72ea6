"""`step()` when the optimum moves, the loss changes its scale, or the steps overshoot."""

import math

import pytest
import torch
from helpers.training import parameters, pull
from torch import nn

from torch_uapd import UAPD


def test_a_drifting_optimum_is_followed():
    (w,) = parameters(10)
    first, second = torch.randn(2, 10)
    opt = UAPD([w])
    for step in range(7000):
        target = first * math.cos(step / 300) + second * math.sin(step / 300)
        pull(opt, [w], 1, target)
    assert (w - target).abs().max() < 0.1


def test_an_optimum_that_jumps_late_is_reached():
    (w,) = parameters(10)
    opt = pull(UAPD([w]), [w], 6000)
    pull(opt, [w], 250, target=-2.0)
    assert (w + 2).abs().max() < 0.1


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_step_size_recovers_from_a_new_scale_of_the_loss(scale):
    (w,) = parameters(10)
    opt = pull(UAPD([w]), [w], 1000)
    for _ in range(1000):
        w.grad = scale * (w.detach() + 1 + 0.1 * torch.randn(10))
        opt.step()
    assert (w + 1).abs().max() < 0.1


def test_steps_that_keep_overshooting_shrink():
    """At a kink they overshoot however short they are."""
    (w,) = parameters(30)
    opt = UAPD([w])
    for _ in range(1000):
        w.grad = nn.functional.normalize(w.detach() - 0.3, dim=0)
        opt.step()
    assert (w - 0.3).norm() < 1e-4


def test_the_momentum_of_an_outlier_is_cut():
    (w,) = parameters(50)
    opt = pull(UAPD([w]), [w], 2000)
    w.grad = torch.full_like(w, 1e6)
    opt.step()
    errors = [(pull(opt, [w], 1).state[w]["v"] - 1).mean().abs() for _ in range(16)]
    assert errors[-1] < errors[0] / 2


def test_a_layer_does_not_race_ahead_of_one_that_starts_at_zero():
    """Until the second has grown, the first one's gradient is too small to stop it."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(1, 24), nn.ReLU(), nn.Linear(24, 1))
    for param in model[2].parameters():
        nn.init.zeros_(param)
    start = model[0].weight.detach().clone()
    opt = UAPD(model.parameters())
    for X in torch.randn(20, 64, 1):
        opt.zero_grad()
        (model(X) - 3 * X.abs()).square().mean().backward()
        opt.step()
    assert (model[0].weight - start).abs().mean() < start.abs().mean()
