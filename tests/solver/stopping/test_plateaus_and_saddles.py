"""A zero gradient on a plateau or at a saddle is not called `converged`."""

import pytest
import torch
from helpers.stopping import DTYPES, minimise
from torch.nn import functional

from benchmarks.fits import cases
from benchmarks.fits.models import gaussian_process
from torch_uapd import UAPD, prox
from torch_uapd.common.oracle import Point
from torch_uapd.solver.scaling.metric import CurvatureEstimate
from torch_uapd.solver.stopping.decision import Evidence, Residuals, decide
from torch_uapd.solver.stopping.smooth import SmoothTest


@DTYPES
def test_a_loss_with_no_lower_bound_and_no_ray_is_not_converged(dtype):
    result, _ = minimise(torch.ones(2, dtype=dtype), lambda x: -x.log().sum(), max_steps=100)
    assert not result.converged


@DTYPES
@pytest.mark.parametrize("start", [30.0, 3000.0])
def test_a_saturated_start_is_left(start, dtype):
    X, y = torch.tensor([1.0, 2, 2, 3], dtype=dtype), torch.tensor([0.0, 1, 0, 0], dtype=dtype)
    first = torch.tensor([start * 2], dtype=dtype)
    result, _ = minimise(first, lambda x: functional.binary_cross_entropy((X * x).sigmoid(), y))
    best, _ = minimise(0 * first, lambda x: functional.binary_cross_entropy_with_logits(X * x, y))
    assert result.converged
    assert result.objective == pytest.approx(best.objective, rel=1e-5)


@DTYPES
def test_a_clamped_probability_does_not_stay_at_zero(dtype):
    shares = torch.tensor([0.9, 0.098, 0.002], dtype=dtype)
    start = torch.tensor([0.5, 0.5, 0], dtype=dtype)
    result, p = minimise(start, lambda p: -shares @ p.clamp(min=1e-7).log(), prox=prox.Simplex())
    assert result.converged
    torch.testing.assert_close(p, shares, rtol=1e-2, atol=0)


def test_a_trap_with_a_slope_is_not_called_a_plateau():
    """At a bound the loss has a gradient, so nothing has saturated."""
    point = Point(torch.zeros(1), 0.0, torch.ones(1))
    residuals = Residuals(point, torch.zeros(0), 0.0, 0.0, True, gap=0.0, R=0.0)
    verdict = decide(Evidence(residuals, is_refuted=True, is_trapped=True), tol=1e-4)
    assert verdict.status == "stalled"
    assert "plateau" not in verdict.reason


def test_a_staircase_is_stalled_and_the_message_says_why():
    result, x = minimise(torch.tensor([40.3]), lambda x: (x - 3).round().square().sum())
    assert result.status == "stalled"
    assert "plateau" in result.message
    assert abs(x - 3) < 37


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_probe_that_meets_an_exponential_wall_does_not_spoil_the_metric():
    """From this start, some of a Poisson regression's coefficients have almost no curvature."""
    outcome = cases.all_cases()[119].run(seed=119)
    assert (outcome.status, outcome.error < 1e-3, outcome.calls < 500) == ("converged", True, True)


@DTYPES
def test_a_symmetric_start_does_not_end_at_its_saddle(dtype):
    data = torch.tensor([-2.2, -2, -1.8, 1.8, 2, 2.2], dtype=dtype)[:, None] + 5

    def mixture(means):
        return -(-(data - means).square() / 2).logsumexp(1).mean()

    result, means = minimise(torch.ones(2, dtype=dtype), mixture)
    assert result.converged
    assert sorted(means.tolist()) == pytest.approx([3, 7], abs=0.01)


def test_one_saturated_entry_is_brought_back_while_the_others_stay():
    """With no noise, a Gaussian process is on a plateau at 253. The optimum is 242."""
    model = gaussian_process()
    data = [torch.tensor(part, dtype=torch.float32) for part in model.data]
    result, _ = minimise(torch.tensor([37.15, 3.259, 0.098, -12]), lambda w: model.loss(w, *data))
    assert result.objective < 243


def test_an_entry_that_has_run_off_along_a_plateau_excuses_no_error():
    x = torch.tensor([2.02, 3.03, 1e15], dtype=torch.float64, requires_grad=True)
    opt, off = UAPD([x]), x.detach().clone()

    def h(x):
        gradient = torch.stack([x[0] - 2, x[1] - 3, 0 * x[2]])
        return Point(x, float(gradient @ gradient) / 2, gradient)

    opt.step(lambda: ((x[0] - 2) ** 2 + (x[1] - 3) ** 2) / 2)
    p, s = opt._run.problem, opt._run.state
    s.iterate.move_to(h(off))
    estimate = CurvatureEstimate(None, 1.0, off.new_tensor([0.1, 0.1, 0.0]))
    test = SmoothTest(p, h, s, estimate, 1e-6)
    assert not test.measure(s.iterate.point, s.iterate.lam, is_idle=False).are_within(1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_the_probes_do_not_chase_an_entry_onto_a_plateau(seed):
    torch.manual_seed(seed)
    t, rates = torch.linspace(0, 1.6, 12).double() ** 2, []
    answer = torch.cat([10 * torch.randn(6), torch.tensor([40.0, 2.0])]).double()

    def curve(x):
        rates.append(x[6].item())
        return torch.vander(t, 6) @ x[:6] + x[7] * (-x[6] * t).exp()

    y = curve(answer)
    assert minimise(answer * 1.001, lambda x: (curve(x) - y).square().sum())[0].converged
    assert max(rates) < 1e6
