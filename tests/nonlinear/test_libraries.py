"""The steps of `solve` that SLSQP or POUNCE takes, and the sparse derivatives that they get."""

import threading
import time

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy import optimize
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torch_uapd import UAPD, LinearConstraint, NonlinearConstraint, TensorBoardLogger, prox
from torch_uapd.nonlinear.proposal import strategy
from torch_uapd.nonlinear.search_step import SearchStep
from torch_uapd.second_order.sparsity import find_pattern


@pytest.fixture(autouse=True)
def _seeded_and_no_thread_is_left():
    torch.manual_seed(0)
    before = threading.active_count()
    yield
    assert threading.active_count() <= before


@pytest.fixture
def only_libraries(monkeypatch):
    monkeypatch.setattr(SearchStep, "take", lambda *_, **__: pytest.fail("The libraries gave up"))


@pytest.fixture(params=["SLSQP", "POUNCE"])
def either_library(request, monkeypatch):
    if request.param == "POUNCE":
        monkeypatch.setattr(strategy, "_MOST_FOR_SLSQP", 0)


class Balls:
    """Weighted projections onto the unit ball, as one problem."""

    def __init__(self, count=4, dtype=torch.float64, **options):
        self.target = 2 * torch.randn(count, 3, dtype=dtype)
        self.weight = 1 + 9 * torch.rand(count, 1, dtype=dtype)
        self.x = torch.zeros_like(self.target, requires_grad=True)
        self.rows = NonlinearConstraint(lambda x: x.square().sum(1), ub=1)
        self.opt = UAPD([self.x], constraints=self.rows, **options)

    def loss(self):
        return (self.weight * (self.x - self.target).square()).sum()

    def error(self, radius=1.0):
        norms = self.target.norm(dim=1, keepdim=True)
        return (self.x - self.target * (radius / norms).clamp(max=1)).abs().max().item()


@pytest.mark.parametrize("kind", ["banded", "full row", "full column", "random", "dense", "zero"])
def test_a_pattern_gives_back_its_matrix_in_few_passes(kind):
    matrix = scipy.sparse.diags([1.0, -2.0, 1.0], [0, 1, 150], (120, 300)).toarray()
    matrix[0] += kind == "full row"
    matrix[:, 0] += kind == "full column"
    if kind in ("random", "dense", "zero"):
        density = {"random": 0.01, "dense": 1.0, "zero": 0.0}[kind]
        matrix = scipy.sparse.random(120, 300, density, random_state=0).toarray()
    pattern = find_pattern(lambda probes: probes @ matrix, 120, 300, most=10**6)
    if kind == "full column":
        pattern = pattern.by_columns(300)
    found = np.zeros_like(matrix)
    products = pattern.probes() @ (matrix.T if pattern.is_by_columns else matrix)
    found[pattern.rows, pattern.columns] = pattern.entries(products)
    np.testing.assert_array_equal(found, matrix)
    assert len(pattern.rows) == np.count_nonzero(matrix)
    assert pattern.passes <= (120 if kind == "dense" else 10)


def test_a_full_row_of_a_hessian_costs_one_more_pass():
    matrix = np.diag(np.arange(1.0, 101)) + np.eye(100, k=1)
    matrix[40] += np.arange(100)
    matrix += matrix.T
    pattern = find_pattern(lambda probes: probes @ matrix, 100, 100, most=10**6).symmetric()
    found = np.zeros_like(matrix)
    entries = pattern.entries(pattern.probes() @ matrix)
    found[pattern.rows, pattern.columns] = found[pattern.columns, pattern.rows] = entries
    np.testing.assert_array_equal(found, matrix)
    assert (pattern.passes, len(entries)) == (4, np.count_nonzero(np.tril(matrix)))


def test_a_large_dense_matrix_is_given_up_after_one_pass():
    passes = []

    def products(probes):
        passes.append(len(probes))
        return np.ones((len(probes), 10**4))

    assert find_pattern(products, 10**4, 10**4, most=10**5) is None
    assert passes == [1]


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)
@pytest.mark.parametrize("count", [4, 33, 34, 2000])
def test_the_steps_do_not_grow_with_the_size(count, dtype):
    balls = Balls(count, dtype)
    result = balls.opt.solve(balls.loss)
    assert result.converged
    assert result.steps < 150
    assert balls.error() < (1e-5 if dtype is torch.float64 else 5e-3)


@pytest.mark.usefixtures("only_libraries")
def test_a_catenary():
    links = 200
    t = torch.linspace(0, 1, links + 1, dtype=torch.float64)
    points = torch.stack([t, t * (t - 1)], 1).requires_grad_()
    constraints = [
        LinearConstraint(lambda p: p[[0, -1]], [[0, 0], [1, 0]]),
        NonlinearConstraint(lambda p: p.diff(dim=0).square().sum(1), (1.2 / links) ** 2),
    ]
    assert UAPD([points], constraints=constraints).solve(lambda: points[:, 1].sum()).converged
    a = optimize.brentq(lambda a: 2 * a * np.sinh(0.5 / a) - 1.2, 0.1, 10)
    x, y = points.detach().numpy().T
    np.testing.assert_allclose(y, a * (np.cosh((x - 0.5) / a) - np.cosh(0.5 / a)), atol=1e-5)


@pytest.mark.usefixtures("only_libraries")
@pytest.mark.parametrize("closure_kind", ["loss", "backward", "enforce"])
def test_the_least_time_to_cover_a_distance(closure_kind):
    """The duration enters every row. At full thrust and then full braking it is 2·√distance."""
    steps = 100
    state = torch.zeros(steps + 1, 2, dtype=torch.float64, requires_grad=True)
    thrust = torch.zeros(steps, dtype=torch.float64, requires_grad=True)
    duration = torch.tensor(30.0, dtype=torch.float64, requires_grad=True)

    def defects(state, thrust, duration):
        rates = torch.stack([(state[1:, 1] + state[:-1, 1]) / 2, thrust], 1)
        return state.diff(dim=0) - duration / steps * rates

    dynamics = NonlinearConstraint(None if closure_kind == "enforce" else defects, 0)
    ends = LinearConstraint(lambda s: s[[0, -1]], [[0, 0], [100, 0]], params=state)
    terms = None, prox.Box(-1, 1), prox.NonNegative()
    groups = [
        {"params": p, "prox": t} for p, t in zip((state, thrust, duration), terms, strict=True)
    ]
    opt = UAPD(groups, constraints=[dynamics, ends])

    def closure():
        opt.zero_grad()
        loss = duration.square()
        if closure_kind == "enforce":
            loss = loss + dynamics.enforce(defects(state, thrust, duration))
        if closure_kind != "loss":
            loss.backward()
        return loss

    assert opt.solve(closure).converged
    assert duration.item() == pytest.approx(20)
    assert thrust.tolist() == [1] * 50 + [-1] * 50


@pytest.mark.usefixtures("either_library")
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)
def test_rows_that_repeat_each_other(dtype, request):
    if dtype is torch.float64:
        request.getfixturevalue("only_libraries")
    C = torch.linspace(1, 3, 12, dtype=dtype).diag()
    W = torch.randn(12, 3, dtype=dtype, requires_grad=True)
    opt = UAPD([W], constraints=NonlinearConstraint(lambda W: W.T @ W, torch.eye(3)))
    assert opt.solve(lambda: -(W.T @ C @ W).trace()).converged
    assert W[:-3].abs().max() < 1e-3


@pytest.mark.usefixtures("only_libraries", "either_library")
def test_an_l1_term_has_exact_zeros_beside_weight_decay():
    target = torch.tensor([3.0, 0.2, -4.0, -0.4], dtype=torch.float64)
    x = torch.ones_like(target, requires_grad=True)
    ball = NonlinearConstraint(lambda x: x @ x, ub=1)
    opt = UAPD([x], constraints=ball, prox=prox.L1(0.5), weight_decay=1)
    assert opt.solve(lambda: (x - target).square().sum() / 2).converged
    shrunk = torch.nn.functional.softshrink(target, 0.5)
    assert x.tolist() == pytest.approx((shrunk / shrunk.norm()).tolist(), abs=1e-7)
    assert x[1] == x[3] == 0
    assert opt.dual.item() == pytest.approx(shrunk.norm().item() / 2 - 1)


@pytest.mark.usefixtures("only_libraries")
def test_a_pattern_that_changes_on_the_way():
    x = torch.full((160,), -1.0, dtype=torch.float64, requires_grad=True)
    rows = NonlinearConstraint(lambda x: x[::2] + x[1::2].relu().pow(3), ub=2)
    opt = UAPD([x], constraints=rows)
    assert opt.solve(lambda: (x.view(-1, 2) - torch.tensor([2, 4])).square().sum()).converged
    np.testing.assert_allclose(x.tolist(), 1.0, atol=1e-6)


@pytest.mark.parametrize("call", ["solve", "step"])
def test_a_start_where_only_a_rows_gradient_is_undefined(call):
    x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    opt = UAPD([x], constraints=NonlinearConstraint(lambda x: (x @ x).sqrt(), ub=1))
    for _ in range(1 if call == "solve" else 150):
        getattr(opt, call)(lambda: (x - torch.tensor([3.0, 4.0])).square().sum())
    assert x.tolist() == pytest.approx([0.6, 0.8], abs=1e-4)


def test_a_nan_names_its_constraint():
    x = torch.ones(2, requires_grad=True)
    rows = {
        "fine": NonlinearConstraint(torch.square, ub=4),
        "broken": NonlinearConstraint(lambda x: (-1 - x @ x).log(), ub=4),
    }
    with pytest.raises(FloatingPointError, match="The constraint 'broken' is NaN"):
        UAPD([x], constraints=rows).solve(lambda: x.sum())


@pytest.mark.usefixtures("only_libraries", "either_library")
def test_each_step_of_a_library_meets_the_linear_rows(tmp_path, capfd):
    balls = Balls(12, prox=prox.NonNegative(), A=[1] * 36, b=3)
    sums = []
    with TensorBoardLogger(balls.opt, tmp_path):
        result = balls.opt.solve(balls.loss, callback=lambda _: sums.append(balls.x.sum().item()))
    assert result.converged
    assert sums == pytest.approx([3] * result.steps, abs=1e-9)
    events = EventAccumulator(str(tmp_path)).Reload().Scalars("uapd/M")
    assert len(events) == result.steps > 3
    assert capfd.readouterr() == ("", "")


@pytest.mark.usefixtures("either_library")
@pytest.mark.parametrize("how", ["callback", "max_steps", "max_seconds", "Ctrl-C"])
def test_a_run_can_be_stopped_and_continued(how):
    balls = Balls(20)

    def loss():
        assert threading.current_thread() is threading.main_thread()
        if balls.opt.stats.step == 3 and how == "max_seconds":
            time.sleep(0.5)
        if balls.opt.stats.step == 3 and how == "Ctrl-C":
            raise KeyboardInterrupt
        return balls.loss()

    if how == "Ctrl-C":
        with pytest.raises(KeyboardInterrupt):
            balls.opt.solve(loss)
    else:
        limit = {"callback": lambda stats: stats.step == 3, "max_steps": 3, "max_seconds": 0.4}[how]
        assert balls.opt.solve(loss, **{how: limit}).status == how.replace("callback", "stopped")
    assert balls.opt.stats.step <= 4
    assert balls.opt.solve(balls.loss).converged
    assert balls.error() < 1e-5


@pytest.mark.usefixtures("either_library")
@pytest.mark.parametrize("changed", ["bound", "parameters"])
@pytest.mark.parametrize("when", ["midway", "in the last step"])
def test_a_callback_may_change_the_problem(when, changed):
    twin = Balls()
    step = 2 if when == "midway" else twin.opt.solve(twin.loss).steps
    torch.manual_seed(0)
    balls = Balls()

    def callback(stats):
        if stats.step == step and changed == "bound":
            balls.rows.ub = 0.25
        elif stats.step == step:
            balls.x.data.mul_(2)

    result = balls.opt.solve(balls.loss, callback=callback)
    assert result.converged
    assert result.steps > step
    assert balls.error(radius=0.5 if changed == "bound" else 1) < 1e-5


@pytest.mark.usefixtures("only_libraries")
@pytest.mark.parametrize("term", [None, prox.NonNegative(), prox.L1(2.0)], ids=repr)
def test_newton_steps_save_calls_and_give_the_same_answer(term, monkeypatch):
    def solved():
        torch.manual_seed(0)
        balls = Balls(8, prox=term, weight_decay=0.5, A=[1] * 24, b=4)
        result = balls.opt.solve(balls.loss)
        assert result.converged
        return result.closure_calls, balls.x.detach(), *balls.opt.duals.values()

    calls, *answer = solved()
    monkeypatch.setattr(strategy, "by_newton_steps", lambda *_: None)
    more_calls, *expected = solved()
    assert calls < 0.85 * more_calls
    torch.testing.assert_close(answer, expected, atol=1e-5, rtol=1e-5)


@pytest.mark.usefixtures("only_libraries")
def test_newton_steps_do_not_go_to_a_saddle_point_beside_the_start():
    """The start is 1e-4 from the eigenvector of 2, so SLSQP's first moves are short."""
    x = torch.tensor([1e-4, 1, 1e-4], dtype=torch.float64, requires_grad=True)
    opt = UAPD([x], constraints=NonlinearConstraint(lambda x: x @ x, b=1))
    result = opt.solve(lambda: x.square() @ x.new_tensor([1, 2, 3]))
    assert result.converged
    assert result.objective == pytest.approx(1)


def test_a_random_loss_does_not_converge_on_one_draw():
    balls = Balls()
    result = balls.opt.solve(
        lambda: balls.loss() + balls.x.mul(torch.randn(4, 3)).sum(), max_steps=60
    )
    assert result.status == "max_steps"


def test_a_gradient_that_misses_a_part_of_the_loss_gives_no_verdict():
    balls = Balls()
    with pytest.raises(RuntimeError, match="gradient disagrees"):
        balls.opt.solve(lambda: balls.loss() + 300 * balls.x.detach().sum())


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)
@pytest.mark.parametrize("size", [3, 10, 150])
def test_a_symmetric_start_does_not_end_at_the_maximum(size, dtype):
    """The gradients keep all entries equal, and such a unit vector has the largest eigenvalue."""
    matrix = 2 * torch.eye(size, dtype=dtype) + 1
    for start in 0.1, 0.5, 1.0, 3.0:
        x = torch.full((size,), start, dtype=dtype, requires_grad=True)
        opt = UAPD([x], constraints=NonlinearConstraint(lambda x: x @ x, b=1))
        result = opt.solve(lambda x=x: x @ matrix @ x)
        assert result.converged
        assert result.objective == pytest.approx(2, rel=1e-3)
