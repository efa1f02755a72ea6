"""Rows with a penalty, against CVXPY."""

import copy
import math
import pickle

import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers.rows import zeros
from torch import nn

from torch_uapd import UAPD, LinearConstraint, prox
from torch_uapd.projection.entrywise import EntrywiseNewton

TIGHT = {"solver": "CLARABEL", "tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
INF = math.inf


class Mixed:
    """A least-squares fit under a random mix of hard rows, soft rows and a prox term."""

    def __init__(self, seed, n=8, m=7):
        rng = np.random.default_rng(seed)
        self.X, self.y = rng.normal(size=(2 * n, n)), 3 * rng.normal(size=2 * n)
        self.A, inside = rng.normal(size=(m, n)), rng.uniform(0.05, 0.3, n)
        kind, is_hard = rng.integers(4, size=m), np.arange(m) < 2
        middle = self.A @ inside + rng.normal(size=m) * ~is_hard
        self.lb = np.choose(kind, [middle, middle - 0.2, -INF, middle - 0.2])
        self.ub = np.choose(kind, [middle, middle + 0.2, middle + 0.2, INF])
        self.penalty = np.where(is_hard, INF, 10 ** rng.uniform(-1, 1.5, m))
        self.x = x = cp.Variable(n)
        self.term, self.g, self.Q = [
            (None, 0, []),
            (prox.L1(2.0), 2 * cp.norm1(x), []),
            (prox.L1(1.0, inside) + prox.Box(0, 1), cp.norm1(x - inside), [x >= 0, x <= 1]),
            (prox.L2Ball(1.0), 0, [cp.norm(x) <= 1]),
        ][seed % 4]

    def reference(self):
        """Return the optimum and the multipliers."""
        x, image, soft = self.x, cp.Variable(len(self.A)), np.isfinite(self.penalty)
        excess = cp.pos(image - self.ub.clip(max=1e3)) + cp.pos(self.lb.clip(min=-1e3) - image)
        hard = [image[:2] >= self.lb[:2].clip(min=-1e3), image[:2] <= self.ub[:2].clip(max=1e3)]
        f = cp.sum_squares(self.X @ x - self.y) / 2 + self.g + self.penalty[soft] @ excess[soft]
        rows = self.A @ x == image
        return cp.Problem(cp.Minimize(f), [rows, *hard, *self.Q]).solve(**TIGHT), rows.dual_value

    def solve(self, dtype=torch.float64, **options):
        w, X, y = (
            zeros(self.x.size, dtype=dtype),
            *(torch.tensor(a).to(dtype) for a in (self.X, self.y)),
        )
        rows = LinearConstraint(self.A, lb=self.lb, ub=self.ub, penalty=self.penalty)
        opt = UAPD([w], constraints=rows, prox=self.term, **options)
        return opt, opt.solve(lambda: (X @ w - y).square().sum() / 2, max_steps=5000)

    def assert_matches(self, dtype=torch.float64, tol=1e-6):
        (opt, result), (optimum, multipliers) = self.solve(dtype), self.reference()
        assert result.converged
        assert result.objective == pytest.approx(optimum, rel=tol)
        assert result.feasibility <= 10 * tol
        np.testing.assert_allclose(opt.dual, multipliers, atol=2 * tol**0.5)
        assert (opt.dual.abs() <= torch.tensor(self.penalty).to(dtype)).all()


@pytest.mark.parametrize("seed", range(5))
def test_a_mix_of_rows_and_terms(seed, either_step):
    Mixed(seed).assert_matches()


@pytest.mark.parametrize("seed", range(8, 11))
def test_float32(seed):
    Mixed(seed).assert_matches(torch.float32, 1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_the_barrier_method_alone(seed, monkeypatch):
    monkeypatch.setattr(EntrywiseNewton, "_max_iterations", 0)
    Mixed(seed).assert_matches()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("outlier", [10, 1e12])
def test_absolute_deviations_need_no_closure_and_ignore_an_outlier(dtype, outlier):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 4)) * [1e-3, 1, 1, 1e3]
    y = X @ [1e3, -1, 2, 1e-3] + rng.standard_t(2, 200)
    y[0], z = 50, cp.Variable(4)
    cp.Problem(cp.Minimize(cp.norm1(X @ z - y))).solve(**TIGHT)
    y[0], w = 50 + outlier, zeros(4, dtype=dtype)
    assert UAPD([w], constraints=LinearConstraint(X, y, penalty=1)).solve().converged
    np.testing.assert_allclose(w.detach(), z.value, rtol=1e-4)


@pytest.mark.parametrize("penalty", [1e3, 1e9])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_large_penalty_is_a_hard_row(penalty, dtype):
    target, w = torch.tensor([0.3, 0.1, 0.9, 0.7, 1.3]).to(dtype), zeros(5, dtype=dtype)
    opt = UAPD([w], constraints=LinearConstraint(torch.diff, lb=0, penalty=penalty))
    result = opt.solve(lambda: (w - target).square().sum())
    assert result.converged
    assert result.objective == pytest.approx(0.04, rel=1e-4)
    np.testing.assert_allclose(w.detach(), [0.2, 0.2, 0.8, 0.8, 1.3], rtol=1e-4)


def test_soft_rows_that_share_no_column():
    W, target = zeros(400, 100), torch.linspace(-1, 1, 400).double()[:, None]
    opt = UAPD([W], constraints=LinearConstraint(lambda W: W.sum(1), 0, penalty=0.5))
    assert opt.solve(lambda: (W - target).square().sum() / 2).converged
    torch.testing.assert_close(opt.dual, target[:, 0].clamp(-0.5, 0.5))


def test_a_penalty_is_the_way_out_of_infeasible(either_step):
    x, rows = zeros(2), LinearConstraint([[1, 1], [1, 1]], [0, 1])
    opt = UAPD([x], constraints=rows)
    result = opt.solve(lambda: x @ x)
    assert result.status == "infeasible"
    assert "penalty=" in result.message
    rows.penalty = [INF, 3]
    result = opt.solve(lambda: x @ x)
    assert result.converged
    assert result.objective == pytest.approx(3)
    assert result.feasibility < 1e-6
    assert opt.dual.tolist() == pytest.approx([3, -3], rel=1e-4)
    assert rows().tolist() == pytest.approx([0, -1], abs=1e-6)


@pytest.mark.parametrize(("penalty", "status"), [(0.9, "unbounded"), (1.1, "converged")])
def test_a_penalty_stops_a_ray_only_if_it_outweighs_it(penalty, status, either_step):
    x = zeros(1)
    opt = UAPD([x], constraints=LinearConstraint([1], ub=5, penalty=penalty))
    assert opt.solve(lambda: -x.sum()).status == status


@pytest.mark.parametrize("mode", ["paper", "no closure"])
def test_the_other_kinds_of_step(mode):
    x, target = zeros(2), torch.tensor([3.0, 0.2]).double()
    rows = LinearConstraint(torch.eye(2), 0, penalty=1)
    opt = UAPD([x], constraints=rows, method="paper" if mode == "paper" else "adaptive")
    for _ in range(300):
        x.grad = x.detach() - target
        opt.step(lambda: (x - target).square().sum() / 2) if mode == "paper" else opt.step()
    assert x.tolist() == pytest.approx([2, 0], abs=0.02)
    assert opt.stats.feasibility == 0


def test_the_penalty_follows_a_model_and_is_checked_against_a_checkpoint():
    model = nn.Linear(2, 1, bias=False)
    model.rows = LinearConstraint(torch.eye(2), 1, penalty=[2, INF], params=model.weight)
    assert all(buffer.isfinite().all() for buffer in model.buffers())
    twin = pickle.loads(pickle.dumps(model)).double()
    assert twin.state_dict()["rows.penalty"].tolist() == [2, INF]
    opt = UAPD(model.parameters(), constraints=model)
    opt.step(lambda: model.weight.square().sum())
    saved = copy.deepcopy(opt.state_dict())
    opt.load_state_dict(saved)
    model.rows.penalty = None
    with pytest.raises(ValueError, match="row 0 of 'rows' differs"):
        opt.load_state_dict(saved)


@pytest.mark.parametrize(
    ("A", "penalty", "message"),
    [
        ([1, 1], -1, "penalty is -1.0.*positive"),
        ([[1, 1], [1, 0]], [1, math.nan], r"penalty\[1\] is nan"),
        ([[1, 1], [1, 0]], [1, 2, 3], r"penalty has shape \(3,\) but A has 2 rows"),
        (torch.fft.fft, 1, "complex"),
    ],
)
def test_a_bad_penalty(A, penalty, message):
    with pytest.raises(ValueError, match=message):
        UAPD([zeros(2)], constraints=LinearConstraint(A, 0, penalty=penalty))
