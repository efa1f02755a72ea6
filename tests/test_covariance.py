"""`covariance` against statsmodels, closed forms and simulation."""

import copy

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from helpers.own_terms import OwnBall
from helpers.training import identical
from torch import nn
from torch.nn.functional import softplus
from torch.testing import assert_close

from torch_uapd import UAPD, LinearConstraint, NonlinearConstraint, argmin, prox

FAMILIES = {
    "Gaussian": (lambda z, y: (z - y).square() / 2, lambda z: z + torch.randn_like(z)),
    "Poisson": (lambda z, y: z.exp() - y * z, lambda z: torch.poisson(z.exp())),
    "Binomial": (lambda z, y: softplus(z) - y * z, lambda z: torch.bernoulli(z.sigmoid())),
}


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


class HiddenSquare(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.x = x.detach()
        return x.square()

    @staticmethod
    def backward(ctx, gradient):
        return 2 * ctx.x * gradient


class Regression:
    def __init__(self, truth=(1.0, 1.0, 1.0), reduce=torch.sum, **options):
        self.X = (torch.randn(200, 3) + torch.randn(200, 1)).double()
        self.y = self.X @ torch.tensor(truth).double() + torch.randn(200)
        self.w = torch.zeros(3, dtype=torch.float64, requires_grad=True)
        self.opt = UAPD([self.w], **options)
        assert self.opt.solve(lambda: reduce(self.losses())).converged

    def losses(self):
        return (self.X @ self.w - self.y).square() / 2


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)
@pytest.mark.parametrize("reduce", [torch.sum, torch.mean])
@pytest.mark.parametrize("family", FAMILIES)
def test_constrained_models_agree_with_statsmodels(family, reduce, dtype):
    loss, draw = FAMILIES[family]
    units = torch.tensor([1.0, 1e3, 1e-2, 1.0, 1.0])
    X = (torch.randn(400, 5) * units).to(dtype)
    y = draw(X @ (0.3 / units).to(dtype))
    A = np.array([[1.0, 0, 0, -1, 0], [0, 1e3, 0, 0, 1]])
    w = torch.zeros(5, dtype=dtype, requires_grad=True)
    opt = UAPD([w], np.vstack([A, A.sum(0)]), [0, 0.6, 0.6])  # The third row adds nothing.
    assert opt.solve(lambda: reduce(loss(X @ w, y))).converged
    model = sm.GLM(y.double().numpy(), X.double().numpy(), getattr(sm.families, family)())
    for kind, theirs in (("sandwich", "HC0"), ("hessian", "nonrobust")):
        fit = model.fit_constrained((A, np.array([0, 0.6])), cov_type=theirs)
        expected = fit.bse / (fit.scale**0.5 if kind == "hessian" else 1)
        found = opt.covariance(lambda: loss(X @ w, y), kind=kind).standard_errors
        np.testing.assert_allclose(found, expected, rtol=1e-5 if dtype is torch.float64 else 1e-3)


CAPS = {
    "box": lambda cap: {"prox": prox.Box(ub=[cap, 9, 9])},
    "row": lambda cap: {"constraints": LinearConstraint([[2, 0, 0], [1, 0, 0]], ub=[2 * cap, cap])},
    "function": lambda cap: {
        "constraints": NonlinearConstraint(lambda w: w[0].exp(), ub=np.exp(cap))
    },
    "soft": lambda cap: {"constraints": LinearConstraint([1, 0, 0], ub=cap, penalty=1e4)},
}


@pytest.mark.parametrize("cap", [0.4, 3.0])
@pytest.mark.parametrize("form", CAPS)
def test_a_cap_gives_the_same_errors_however_it_is_written(form, cap):
    fit = Regression(**CAPS[form](cap))
    free = fit.X[:, 1:] if cap < 1 else fit.X
    found = fit.opt.covariance(fit.losses, kind="hessian")
    expected = torch.block_diag(torch.zeros(int(cap < 1), int(cap < 1)), (free.T @ free).inverse())
    assert_close(found.matrix, expected, atol=1e-9, rtol=0)
    assert ("fixed" in str(found)) == (cap < 1)


TERMS = {
    "lasso": lambda: {"prox": prox.L1(0.2)},
    "ridge": lambda: {"prox": prox.ElasticNet(0.01, 0.5)},
    "groups": lambda: {"prox": prox.GroupL1(0.5)},
    "ball": lambda: {"prox": prox.L2Ball(0.5)},
    "simplex": lambda: {"prox": prox.Simplex()},
    "sphere": lambda: {"constraints": NonlinearConstraint(lambda w: w.square().sum(-1), 0.25)},
}


@pytest.mark.parametrize("name", [*TERMS, "decay"])
def test_the_sandwich_sums_the_influence_of_each_observation(name):
    """The influence is the solution's slope in the observation's weight, here by differences."""
    options = TERMS.get(name, lambda: {"prox": prox.ElasticNet(0, 0.5)})
    fit = Regression(
        (1, 0.7, -0.1), torch.mean, **({"weight_decay": 0.5} if name == "decay" else options())
    )
    found = fit.opt.covariance(fit.losses).matrix
    tilts = 1e-4 * torch.cat([torch.eye(3), -torch.eye(3)]).double()
    moved = argmin(
        lambda w: (w @ fit.X.T - fit.y).square().mean(1) / 2 + (tilts * w).sum(1),
        fit.w.detach().repeat(6, 1),
        tol=1e-10,
        **options(),
    ).x
    scores = (fit.X * (fit.X @ fit.w.detach() - fit.y)[:, None]) / 200
    influences = (scores - scores.mean(0)) @ (moved[:3] - moved[3:]) / 2e-4
    assert_close(found, influences.T @ influences, atol=1e-7, rtol=1e-4)


@pytest.mark.parametrize("scale", [0.5, 100])
@pytest.mark.parametrize("has_row", [False, True])
def test_a_loss_that_was_solved_at_another_scale(scale, has_row):
    def errors(scale):
        torch.manual_seed(0)
        options = {"prox": prox.L1(60 * scale) + prox.NonNegative()}
        options["constraints"] = LinearConstraint([1, 1, 1], ub=1) if has_row else None
        fit = Regression((1, -0.5, 1), lambda losses: scale * losses.sum(), **options)
        return fit.opt.covariance(fit.losses).standard_errors

    assert (errors(1) > 0).tolist() == [True, False, True]
    assert_close(errors(scale), errors(1), atol=1e-6, rtol=0)


def test_parameters_outside_their_set_are_no_solution():
    fit = Regression((1, -1, 1))
    with pytest.raises(ValueError, match="standard errors away"):
        UAPD([fit.w], prox=prox.NonNegative()).covariance(fit.losses)


def test_the_intervals_cover_the_truth_as_often_as_they_say():
    truth = torch.tensor([0.5, 0.3, 0.2], dtype=torch.float64)
    w = truth.clone().requires_grad_()
    opt = UAPD([w], [1, 1, 1], 1)
    covered = []
    for X, noise in zip(torch.randn(150, 200, 3).double(), torch.randn(150, 200), strict=True):
        y = X @ truth + noise * X[:, 0]  # The noise is not uniform.
        w.data = argmin(lambda w, X=X, y=y: (X @ w - y).square().sum(), truth, [1, 1, 1], 1).x
        low, high = opt.covariance(lambda X=X, y=y: (X @ w - y).square()).intervals(0.8).T
        covered += ((low < truth) & (truth < high)).tolist()
    assert np.mean(covered) == pytest.approx(0.8, abs=0.06)


def test_after_a_training_loop_it_names_the_parameters_and_changes_nothing():
    X = torch.randn(100, 2)
    y = X.sum(1) + torch.randn(100)
    model = nn.Linear(2, 1)
    opt = UAPD(model.named_parameters(), [1, 1, 0], 1.5)
    for _ in range(400):
        opt.zero_grad()
        (model(X)[:, 0] - y).square().mean().backward()
        opt.step()

    def state():
        return copy.deepcopy([opt.state_dict(), model.state_dict(), model.weight.grad])

    before = state()
    lines = str(opt.covariance(lambda: (model(X)[:, 0] - y).square())).splitlines()
    assert [line[:12].strip() for line in lines[1:]] == ["weight[0, 0]", "weight[0, 1]", "bias"]
    assert identical(state(), before)


@pytest.mark.parametrize(
    ("message", "losses"),
    [
        (r"identify param0\[1\], param0\[2\]:", lambda f: (f.X[:, [0, 1, 1]] @ f.w - f.y).square()),
        ("kink", lambda f: (f.X @ f.w - f.y).abs() + 0.1 * f.losses()),
    ],
)
def test_a_solution_that_has_no_errors(message, losses):
    fit = Regression()
    fit.opt.solve(lambda: losses(fit).sum())
    with pytest.raises(ValueError, match=message):
        fit.opt.covariance(lambda: losses(fit))


TOUCHING = {
    "bound": {"prox": prox.NonNegative()},
    "rows": {"constraints": [LinearConstraint(torch.eye(3), lb=0)]},
    "L1": {"prox": prox.L1(10.0)},
    "soft rows": {"constraints": [LinearConstraint(torch.eye(3), b=0, penalty=10.0)]},
    "simplex": {"prox": prox.Simplex(1.5)},
    "L1 ball": {"prox": prox.L1Ball(1.5)},
}


def padded_fit(column, dtype, options):
    """Return the errors of a fit on two features and this third, whose weight is zero."""
    X = torch.randn(200, 2, dtype=dtype)
    y = X.sum(1) + torch.randn(200, dtype=dtype)
    X = torch.column_stack([X, column(X)])
    w = torch.zeros(3, dtype=dtype, requires_grad=True)
    without_third = UAPD([w], [0, 0, 1], 0, **options)
    assert without_third.solve(lambda: (X @ w - y).square().sum()).converged
    w.detach()[2] = 0
    return UAPD([("w", w)], **options).covariance(lambda: (X @ w - y).square()).standard_errors


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)
@pytest.mark.parametrize("kind", TOUCHING)
def test_a_constraint_that_bears_no_force_does_not_identify_a_repeated_feature(kind, dtype):
    with pytest.raises(ValueError, match=r"identify w\[0\], w\[2\]:"):
        padded_fit(lambda X: X[:, 0], dtype, TOUCHING[kind])


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)
@pytest.mark.parametrize("kind", TOUCHING)
def test_an_unused_parameter_is_identified_only_if_something_pushes_it_to_zero(kind, dtype):
    options = TOUCHING[kind]
    if kind in ("bound", "rows"):
        with pytest.raises(ValueError, match=r"identify w\[2\]:"):
            padded_fit(lambda X: 0 * X[:, 0], dtype, options)
    else:
        assert padded_fit(lambda X: 0 * X[:, 0], dtype, options).sign().tolist() == [1, 1, 0]


@pytest.mark.parametrize(
    ("message", "losses", "options"),
    [
        ("standard errors away", lambda f: (f.X @ f.w - 2 * f.y).square(), {}),
        ("standard errors away", lambda f: (f.X @ f.w).square(), CAPS["box"](0.4)),
        (
            "standard errors away",
            lambda f: (f.X @ f.w - f.y + 2 * f.X[:, 0]).square(),
            CAPS["row"](0.4),
        ),
        ("second derivative", lambda f: f.losses() + HiddenSquare.apply(f.X @ f.w - f.y), {}),
        ("no minimum", lambda f: -f.losses(), {}),
        ("one number", lambda f: f.losses().mean(), {}),
        ("change between calls", lambda f: torch.dropout(f.losses(), 0.1, True), {}),
        ("from the parameters", lambda f: f.losses().detach(), {}),
        ("no known derivative", lambda f: f.losses(), {"prox": OwnBall(9.0)}),
    ],
)
def test_a_closure_that_does_not_fit(message, losses, options):
    fit = Regression(**options)
    before = fit.w.tolist()
    with pytest.raises(ValueError, match=message):
        fit.opt.covariance(lambda: losses(fit))
    assert fit.w.tolist() == before
