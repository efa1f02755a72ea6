"""What `argmin` finds, against closed forms, SciPy and CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy import optimize
from torch.testing import assert_close

from torch_uapd import LinearConstraint, NonlinearConstraint, argmin, prox
from torch_uapd.layers import modeller

pytestmark = pytest.mark.usefixtures("only_newton")
DTYPES = pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)
LOSSES = {
    "squares": (lambda z, y: (z - y).square().sum(-1), lambda z, y: cp.sum_squares(z - y)),
    "poisson": (
        lambda z, y: (z.exp() - y.exp() * z).sum(-1),
        lambda z, y: cp.sum(cp.exp(z)) - np.exp(y) @ z,
    ),
    "huber": (
        lambda z, y: 2 * torch.nn.functional.huber_loss(z, y, reduction="none").sum(-1),
        lambda z, y: cp.sum(cp.huber(z - y)),
    ),
    "linear": (lambda z, y: (z * y).sum(-1), lambda z, y: y @ z),
}


def nearest(target):
    return lambda x: (x - target).square().sum(-1)


def close(found, expected, tol=1e-8):
    assert_close(found.double(), torch.as_tensor(expected).double(), atol=tol, rtol=tol)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", LOSSES)
@DTYPES
def test_rows_and_terms_in_any_units(kind, seed, dtype):
    torch.manual_seed(seed)
    n = 7
    units = torch.logspace(-3, 4, n)[torch.randperm(n)]
    scales = torch.tensor([1e-6, 1.0, 1e6])
    X = torch.randn(5 if seed == 2 else 20, n) / 2  # With 5 rows the Hessian is singular.
    y = torch.randn(3, len(X))
    A = torch.randn(2, n)
    C = torch.randn(3, 3, n)
    b = 0.1 * torch.rand(3, n) @ A.T
    center = 0.2 * torch.rand(3, n)
    data = [part.to(dtype) for part in (X / units, y, scales, A / units, C / units, units)]
    Xu, yu, scale, Au, Cu, unit = data
    found = argmin(
        lambda x: scale * LOSSES[kind][0](x @ Xu.T, yu),
        torch.zeros(3, n, dtype=dtype),
        Au,
        b,
        constraints=LinearConstraint(Cu, lb=-0.1, ub=0.2, penalty=0.7 * scale[:, None]),
        prox=prox.Box(-unit, unit) + prox.L1(0.5 * scale[:, None] / unit, center * units),
    )
    tol = 1e-6 if dtype is torch.float64 else 1e-4
    for i in range(3):
        u = cp.Variable(n)
        soft = cp.sum(cp.pos(cp.abs(C[i].numpy() @ u - 0.05) - 0.15))
        objective = LOSSES[kind][1](X.numpy() @ u, y[i].numpy())
        objective += 0.7 * soft + 0.5 * cp.norm1(u - center[i].numpy())
        rows = [A.numpy() @ u == b[i].numpy(), cp.abs(u) <= 1]
        best = cp.Problem(cp.Minimize(objective), rows).solve(cp.CLARABEL)
        u.value = (found.x[i] / units).numpy()
        assert objective.value == pytest.approx(best, abs=tol, rel=tol)
        assert found.objective[i] / scales[i] == pytest.approx(best, abs=tol, rel=tol)
        close(A @ (found.x[i] / units), b[i], tol / 10)
    assert found.x.dtype is found.objective.dtype is found.dual.dtype is dtype


def test_a_quadratic_loss_takes_one_step():
    target = torch.randn(20, 5)
    found = argmin(nearest(target), torch.zeros(20, 5), prox=prox.Simplex(), max_steps=1)
    close(found.x, prox.Simplex().prox(target, 1.0))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16], ids=str)
def test_bounds_and_zeros_are_exact(dtype):
    target = torch.randn(200, 6).to(dtype)
    term = prox.Box(-0.1, 0.7) + prox.L1(0.4)
    x = argmin(nearest(target), torch.ones_like(target), prox=term).x
    assert x.dtype is dtype
    assert (x[target.abs() < 0.19] == 0).all()
    assert (x[target > 0.91] == 0.7).all()
    assert (x[target < -0.31] == -0.1).all()


def test_multipliers_have_the_sign_and_the_order_of_the_optimizers():
    target = torch.tensor([[3.0, 1.0, 0.0], [0.0, 0.0, 3.0]])
    constraints = {
        "cap": LinearConstraint(lambda x: x[:, 0], ub=1),
        "floor": LinearConstraint([0, 1, 0], lb=2),
    }
    found = argmin(nearest(target), torch.zeros(2, 3), [0, 0, 1], 1, constraints=constraints)
    assert list(found.duals) == ["A", "cap", "floor"]
    close(found.dual, [[-2, 4, -2], [4, 0, -4]])
    close(found.duals["cap"], [[4], [0]])


@pytest.mark.parametrize("shape", [(), (4,), (2, 3), (0,), (2, 0)])
@pytest.mark.parametrize("own", [(), (3,), (2, 2)])
def test_shapes(shape, own):
    target = torch.randn((*shape, *own), requires_grad=True)
    entries = torch.Size(own).numel()
    found = argmin(
        lambda x: (x - target).square().reshape(*shape, entries).sum(-1),
        torch.zeros_like(target),
        constraints=LinearConstraint(torch.eye(entries), lb=0),
    )
    close(found.x, target.relu())
    assert found.objective.shape == found.converged.shape == shape
    assert found.dual.shape == (*shape, entries)
    assert found.status == np.full(shape, "converged").tolist()
    close(torch.autograd.grad(found.x.sum(), target)[0], target > 0)


@pytest.mark.parametrize("dim", [0, 1, -1])
def test_a_simplex_counts_dimensions_within_a_problem(dim):
    target = torch.randn(5, 3, 4)
    term = prox.Simplex(2.0, dim)
    found = argmin(lambda x: (x - target).square().sum((1, 2)), torch.zeros(5, 3, 4), prox=term)
    close(found.x, torch.stack([term.prox(z, 1.0) for z in target]))
    assert found.dual.shape == (5, 0)


@DTYPES
@pytest.mark.parametrize("spread", [1, 15])
@pytest.mark.parametrize("geometry", ["euclidean", "entropy"])
def test_entropy_has_a_pole_at_the_start(dtype, spread, geometry):
    scores = spread * torch.randn(30, 6).to(dtype)
    found = argmin(
        lambda p: (p * p.log() - scores * p).sum(1),
        torch.zeros_like(scores),
        prox=prox.Simplex(geometry=geometry),
    )
    close(found.x, scores.softmax(1), 1e-9 if dtype is torch.float64 else 1e-5)


@DTYPES
def test_a_logarithm_shares_a_budget(dtype):
    weights = 10 ** (6 * torch.rand(20, 5).to(dtype))
    found = argmin(
        lambda x: -(weights * x.log()).sum(1),
        torch.zeros_like(weights),
        [1] * 5,
        1000,
        prox=prox.NonNegative(),
    )
    close(found.x / weights * weights.sum(1, keepdim=True), torch.full((20, 5), 1000.0), 1e-4)


@DTYPES
def test_a_linear_program_with_redundant_rows_and_no_upper_bounds(dtype):
    costs = torch.rand(10, 4, 5).to(dtype)
    supply = torch.rand(10, 4).to(dtype).softmax(1)  # In float32 the two totals differ a little.
    demand = torch.rand(10, 5).to(dtype).softmax(1)
    rows = [
        LinearConstraint(lambda P: P.sum(2), supply),
        LinearConstraint(lambda P: P.sum(1), demand),
    ]
    found = argmin(
        lambda P: (costs * P).sum((1, 2)),
        torch.zeros_like(costs),
        constraints=rows,
        prox=prox.NonNegative(),
    )
    A = np.vstack([np.kron(np.eye(4), np.ones(5)), np.kron(np.ones(4), np.eye(5))])[:-1]
    for i in range(10):
        b = np.concatenate([supply[i], demand[i, :-1]])
        close(
            found.x[i].flatten(),
            optimize.linprog(costs[i].numpy().flatten(), A_eq=A, b_eq=b).x,
            1e-6,
        )


def test_quantile_regression_by_soft_rows():
    X = torch.cat([torch.ones(60, 1), torch.randn(60, 2)], 1)
    y = torch.randn(4, 60).exp()
    above = LinearConstraint(X, ub=y, penalty=0.1)
    below = LinearConstraint(X, lb=y, penalty=0.9)
    found = argmin(lambda w: 0 * w.sum(1), torch.zeros(4, 3), constraints=[above, below])
    for i in range(4):
        dual = optimize.linprog(
            -y[i].numpy(), A_eq=X.T.numpy(), b_eq=np.zeros(3), bounds=(-0.1, 0.9)
        )
        close(found.x[i], -dual.eqlin.marginals, 1e-7)


@pytest.mark.parametrize("start", [0.0, 1.0, 1e6])
@pytest.mark.parametrize(
    ("target", "power"), [(0, 2), (1e-12, 2), (1e12, 2), (1e-12, 4), (1e12, 4)]
)
def test_answers_of_any_size(target, start, power):
    found = argmin(lambda x: (x - target).pow(power).sum(), torch.full((3,), start))
    assert (found.x - target).abs().max() <= 1e-4 * (target or 1e-6)


def test_an_ill_conditioned_fit_is_accurate():
    X = torch.linspace(0, 1, 40)[:, None] ** torch.arange(8)
    y = torch.randn(3, 40)
    found = argmin(lambda w: (w @ X.T - y).square().sum(1), torch.zeros(3, 8))
    close(found.x, torch.linalg.lstsq(X, y.T).solution.T, 1e-6)


@DTYPES
def test_rosenbrock_from_many_starts(dtype):
    starts = 3 * torch.randn(50, 2).to(dtype)
    found = argmin(lambda x: 100 * (x[:, 1] - x[:, 0] ** 2) ** 2 + (1 - x[:, 0]) ** 2, starts)
    close(found.x, torch.ones(50, 2), 1e-8 if dtype is torch.float64 else 1e-3)


def test_a_start_at_a_saddle_or_a_maximum_is_left():
    found = argmin(lambda x: (x[0] * x[1] - 4) ** 2 + (x[0] - x[1]) ** 2, torch.zeros(2))
    close(found.x.abs(), [2, 2])
    found = argmin(lambda x: -x.square().sum(), torch.zeros(1), prox=prox.Box(0, 3))
    close(found.x, [3])


def test_a_loss_that_is_convex_only_on_its_constraints():
    target = torch.randn(10, 3)
    found = argmin(
        lambda x: nearest(target)(x) - 50 * x.sum(1) ** 2, torch.zeros(10, 3), [1, 1, 1], 1
    )
    close(found.x, target + (1 - target.sum(1, keepdim=True)) / 3)


@DTYPES
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_the_least_eigenvector_on_a_sphere(dtype, start):
    M = torch.randn(20, 5, 5).to(dtype)
    M = M + M.mT
    found = argmin(
        lambda x: torch.einsum("bi,bij,bj->b", x, M, x),
        torch.full((20, 5), start, dtype=dtype),
        constraints=NonlinearConstraint(lambda x: x.square().sum(1), 1),
    )
    tol = 1e-8 if dtype is torch.float64 else 1e-4
    close(found.objective, torch.linalg.eigvalsh(M)[:, 0], tol)
    close(found.dual[:, 0], -found.objective, tol)


@pytest.mark.parametrize("radius", [1e-4, 1.0, 1e4])
@pytest.mark.parametrize("power", [1, 2])
def test_a_linear_loss_on_a_ball(radius, power):
    costs = torch.randn(10, 4)
    ball = NonlinearConstraint(lambda x: x.norm(dim=1) ** power, ub=radius**power)
    found = argmin(lambda x: (costs * x).sum(1), torch.zeros(10, 4), constraints=ball)
    close(found.x / radius, -costs / costs.norm(dim=1, keepdim=True))


def test_non_linear_rows_of_both_kinds_match_slsqp():
    def loss(x):
        return x[..., 0] * x[..., 3] * x[..., :3].sum(-1) + x[..., 2]

    least = torch.tensor([20.0, 25.0, 30.0])
    rows = [
        NonlinearConstraint(lambda x: x.prod(-1), lb=least),
        NonlinearConstraint(lambda x: x.square().sum(-1), 40),
    ]
    start = torch.tensor([1.0, 5, 5, 1])
    found = argmin(loss, start.repeat(3, 1), constraints=rows, prox=prox.Box(1, 5))
    for i in range(3):
        theirs = [
            optimize.NonlinearConstraint(np.prod, float(least[i]), np.inf),
            optimize.NonlinearConstraint(lambda x: x @ x, 40, 40),
        ]
        best = optimize.minimize(loss, start, bounds=[(1, 5)] * 4, constraints=theirs, tol=1e-12)
        close(found.x[i], best.x, 1e-5)


def test_non_linear_dynamics_take_few_steps():
    """The Hessian is indefinite, and half of the entries have no curvature of their own."""

    def dynamics(x):
        angle, speed, force = x.unbind(1)
        old_angle, old_speed = torch.nn.functional.pad(x[:, :2], (1, -1)).unbind(1)
        errors = (
            angle - old_angle - 0.3 * speed,
            speed - old_speed - 0.3 * (force - old_angle.sin()),
        )
        return torch.cat([*errors, angle[:, -1:] - targets], 1)

    targets = torch.tensor([[0.5], [1.0], [2.0]])
    rows = NonlinearConstraint(dynamics, 0)
    found = argmin(
        lambda x: x[:, 2].square().sum(1), torch.zeros(3, 3, 12), constraints=rows, max_steps=15
    )
    assert dynamics(found.x).abs().max() < 1e-10


def test_a_loss_without_a_second_derivative_is_solved():
    points = torch.randn(6, 9, 2)
    found = argmin(lambda x: torch.cdist(x[:, None], points).pow(3).sum((1, 2)), torch.zeros(6, 2))
    expected = argmin(lambda x: (x[:, None] - points).norm(dim=2).pow(3).sum(1), torch.zeros(6, 2))
    close(found.x, expected.x)


def test_chunks_change_no_answer_and_no_gradient(monkeypatch):
    def outcome(loss):
        found = argmin(loss, torch.zeros(11, 4), A, 1, prox=prox.NonNegative())
        return found.x, *torch.autograd.grad(found.x.square().sum(), (target, A))

    target = torch.randn(11, 4, requires_grad=True)
    A = torch.rand(11, 1, 4, requires_grad=True)
    losses = nearest(target), lambda x: (x - target).cosh().sum(1)
    whole = [outcome(loss) for loss in losses]
    monkeypatch.setattr(modeller, "_GROUP_ENTRIES", 100)
    monkeypatch.setattr(modeller, "_CHUNK_ENTRIES", 40)
    assert_close([outcome(loss) for loss in losses], whole)


def test_a_problem_has_the_answer_that_it_has_alone():
    scale = 10 ** torch.linspace(-12, 12, 7)[:, None]
    target = torch.randn(7, 4)

    def solve(part):
        size = scale[part]
        return (
            argmin(
                lambda x: (x / size - target[part]).cosh().sum(1) * size[:, 0],
                size * 0 * target[part],
                [1] * 4,
                size,
            ).x
            / size
        )

    close(solve(slice(None)), torch.cat([solve(slice(i, i + 1)) for i in range(7)]), 1e-10)
    close(solve(slice(None)), target + (1 - target.sum(1, keepdim=True)) / 4)
