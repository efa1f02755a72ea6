"""A verdict rests on evidence at the returned point, and comes soon after there is enough."""

import numpy as np
import pytest
import torch
from scipy.optimize import linprog, nnls
from torch.nn import functional

from benchmarks.fits import cases
from benchmarks.fits.models import gaussian_process
from torch_uapd import UAPD, LinearConstraint, prox
from torch_uapd.method.oracle import Point
from torch_uapd.method.scaling.metric import Survey
from torch_uapd.method.termination.examination import Examination

DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)


def minimise(start, loss, max_steps=1000, **options):
    x = start.clone().requires_grad_()
    return UAPD([x], **options).solve(lambda: loss(x), max_steps=max_steps), x.detach()


def random_fit(seed, dtype):
    """Return a loss whose minimiser is known: its residuals vanish there."""
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 9)
    X = torch.tensor(rng.standard_normal((30, n)) + rng.choice([0, 3]), dtype=dtype)
    answer = torch.tensor(rng.uniform(0.2, 1, n) * rng.choice([-1, 1], n), dtype=dtype)
    shape = [torch.square, lambda z: z.exp() - z, lambda z: z.square().log1p() + z * z / 20]
    return lambda x: shape[seed % 3](X @ (x - answer)).mean(), answer, rng


@DTYPES
@pytest.mark.parametrize("seed", range(15))
def test_converged_means_the_same_with_a_constant_and_in_any_units(seed, dtype):
    loss, answer, rng = random_fit(seed, dtype)
    decades = 3 if dtype == torch.float32 else 7
    units = torch.tensor(10 ** rng.uniform(-decades, decades, len(answer)), dtype=dtype)
    for constant, unit in (0, 1), (10.0**decades, 1), (0, units), (-(10.0**decades), units):
        result, x = minimise(
            (0 * answer + 0.1) / unit, lambda x, c=constant, u=unit: loss(u * x) + c
        )
        assert result.converged
        assert (x * unit - answer).abs().max() <= (1e-3 if dtype == torch.float32 else 1e-5)


@DTYPES
@pytest.mark.parametrize("start", [5, 40, 80])
def test_the_curvature_at_a_distant_start_excuses_nothing(start, dtype):
    result, x = minimise(torch.tensor([start, 9.0], dtype=dtype), lambda x: (x.exp() - 2 * x).sum())
    assert result.converged
    assert x.tolist() == pytest.approx([np.log(2)] * 2, rel=1e-4)


@pytest.mark.parametrize("constant", [0, 1e3])
def test_a_soft_direction_is_not_hidden_by_the_stiff_ones(constant):
    axes = torch.tensor(np.linalg.qr(np.random.default_rng(0).standard_normal((4, 4)))[0])
    curvatures = torch.tensor([1, 0.5, 0.3, 1e-8], dtype=torch.float64)
    result, x = minimise(axes[0] * 3, lambda x: curvatures @ (axes @ (x - 1)).square() + constant)
    assert result.converged
    assert (x - 1).abs().max() <= 1e-4


def test_a_penalty_that_rounding_drowns_is_not_called_converged():
    rng = np.random.default_rng(0)
    X = torch.tensor(rng.standard_normal((10, 40)), dtype=torch.float32)
    y = X[:, 0] * 2
    result, x = minimise(
        torch.ones(40), lambda x: 1e4 * (X @ x - y).square().sum() + 1e6, 200, prox=prox.L1(1.0)
    )
    assert not result.converged or x.abs().sum() <= 2.01


def test_a_tiny_entry_beside_a_pole_is_not_stationary():
    start = torch.tensor([1, 1e-40], dtype=torch.float64)
    result, x = minimise(start, lambda x: x @ (x.log() - 1), prox=prox.NonNegative())
    assert result.converged
    assert x.tolist() == pytest.approx([1, 1])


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


def test_a_staircase_is_stalled_and_the_message_says_why():
    result, x = minimise(torch.tensor([40.3]), lambda x: (x - 3).round().square().sum())
    assert result.status == "stalled"
    assert "plateau" in result.message
    assert abs(x - 3) < 37


@DTYPES
def test_a_flat_minimum_is_converged(dtype):
    result, _ = minimise(
        torch.tensor([9.0, 5], dtype=dtype), lambda x: (x - 1).relu().square().sum()
    )
    assert (result.converged, result.objective) == (True, pytest.approx(0, abs=1e-9))


@DTYPES
@pytest.mark.parametrize("power", [2, 4, 8])
@pytest.mark.parametrize("answer", [(0, 0, 0), (0, 0, 2), (1, -1, 2)], ids=str)
def test_an_optimum_of_zero_is_recognised_soon(answer, power, dtype):
    answer = torch.tensor(answer, dtype=dtype)
    result, x = minimise(answer + torch.tensor([1, 2, 3]), lambda x: (x - answer).pow(power).sum())
    assert result.converged
    assert result.steps <= 300
    assert (x - answer).abs().max() <= 0.01


@pytest.mark.parametrize("unit", [1e-20, 1e-10, 1.0, 1e10, 1e19])
def test_a_float32_fit_stops_soon_after_its_limit_in_any_unit(unit):
    rng = np.random.default_rng(0)
    A, y = rng.standard_normal((40, 20)) + 1, rng.standard_normal(40) + 3
    best, seen, size = nnls(A, y)[1] ** 2, [], unit**0.5
    A, y = torch.tensor(A * unit).float(), torch.tensor(y * size).float()
    w = torch.zeros(20, requires_grad=True)
    result = UAPD([w], prox=prox.NonNegative()).solve(
        lambda: (A @ w - y).square().sum(), callback=lambda s: seen.append(s.objective / unit)
    )
    assert result.converged
    assert sum(f <= best * (1 + 1e-5) for f in seen) in range(1, 50)
    assert result.steps <= 100


def test_a_non_convex_loss_does_not_depend_on_units():
    def rosenbrock(x):
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    units = torch.logspace(-4, 4, 6, dtype=torch.float64)
    result, x = minimise(0.3 / units, lambda x: rosenbrock(units * x), max_steps=400)
    assert result.converged
    assert (x * units - 1).abs().max() <= 1e-5


@DTYPES
@pytest.mark.parametrize("scale", [1e-6, 1e-3, 1, 1e3, 1e6, 1e9])
@pytest.mark.parametrize("seed", range(3))
def test_a_bounded_linear_program_is_never_unbounded_or_infeasible(seed, scale, dtype):
    """The outputs have no bounds of their own: only the rows tie them to the capped inputs."""
    rng = np.random.default_rng(seed)
    inputs, outputs = rng.integers(2, 6, 2)
    A = np.c_[rng.random((outputs, inputs)), -np.eye(outputs)]
    high = np.r_[rng.uniform(0.1, 1, inputs), np.full(outputs, np.inf)]
    cost = np.r_[rng.uniform(0, 0.5, inputs), -rng.random(outputs)]
    best = linprog(cost, A_eq=A, b_eq=np.zeros(outputs), bounds=[(0, ub) for ub in high]).fun
    cost = torch.tensor(cost, dtype=dtype)
    result, _ = minimise(0 * cost, lambda x: cost @ x, A=A, b=0, prox=prox.Box(0, high * scale))
    assert result.converged
    assert result.objective == pytest.approx(best * scale, rel=1e-4)


def test_exact_steps_hold_however_large_the_multipliers():
    rng, seen = np.random.default_rng(0), []
    A = rng.random((4, 12)) * (rng.random((4, 12)) < 0.6)
    b, cost = A @ 10 ** rng.uniform(-6, 1, 12), torch.tensor(rng.uniform(-40, 40, 12))
    x = torch.full((12,), 0.1, dtype=torch.float64, requires_grad=True)
    opt = UAPD([x], constraints=LinearConstraint(A, b), prox=prox.Box(1e-14), M0=1e-14)
    opt.solve(
        lambda: x @ (cost + (x / x.sum()).log() + 1e8 * torch.tensor(A.sum(0))),
        max_steps=60,
        callback=lambda s: seen.append(s.feasibility),
    )
    assert max(seen) <= 1e-8 * np.abs(b).max()


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_sample_of_the_benchmarks_fits():
    every = cases.all_cases()
    outcomes = {str(case): case.run(seed=0) for case in every[::23]}
    assert len(every) >= 300
    assert {k: o for k, o in outcomes.items() if o.status != "converged" or o.error > 0.1} == {}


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
    survey = Survey(None, 1.0, off.new_tensor([0.1, 0.1, 0.0]))
    assert Examination(p, h, s, survey, 1e-6).certify(is_idle=False) is None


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
