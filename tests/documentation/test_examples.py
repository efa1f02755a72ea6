"""Each example runs as a user would run it, and agrees with an independent solver."""

import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from sklearn.isotonic import IsotonicRegression
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run an example in an empty directory, and return its variables with tensors as arrays."""

    def run(name):
        variables = runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        assert (tmp_path / f"{name}.png").exists() == ("plt" in variables)
        arrays = {k: v.detach().numpy() for k, v in variables.items() if torch.is_tensor(v)}
        return SimpleNamespace(**variables | arrays)

    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    with torch.random.fork_rng(devices=[]):
        yield run
    plt.close("all")


def assert_optimal(result, objective, constraints=()):
    optimum = cp.Problem(cp.Minimize(objective), list(constraints)).solve(cp.CLARABEL)
    assert result.converged, result
    assert result.objective == pytest.approx(optimum, rel=1e-5)
    assert result.feasibility < 1e-6


def logistic_loss(X, y):
    w = cp.Variable(X.shape[1])
    scores = X @ w + cp.Variable()
    return w, cp.mean(cp.logistic(scores) - cp.multiply(y, scores))


def test_quickstart(run, capsys):
    e = run("quickstart")
    w, loss = logistic_loss(e.X, e.malignant)
    rows = [w[0] == w[2], w[0] == w[3], cp.sum(w) <= 5]
    assert_optimal(e.result, loss + 1e-3 * cp.sum_squares(w), rows)
    np.testing.assert_allclose(e.opt.dual, [row.dual_value for row in rows], atol=1e-5)
    printed = capsys.readouterr().out
    assert all(word in printed for word in ("objective", "violation", "multipliers"))

    log = EventAccumulator("runs/quickstart").Reload()
    for tag in ("uapd/M", "uapd/beta"):
        assert [event.step for event in log.Scalars(tag)] == list(range(1, e.result.steps + 1))
        assert all(0 < event.value < np.inf for event in log.Scalars(tag))


def test_fair_classifier(run):
    e = run("fair_classifier")
    w, loss = logistic_loss(e.X, e.y)
    assert_optimal(e.free, loss)
    parity = cp.abs(e.score_gap @ w) <= 0.02
    assert_optimal(e.fair, loss, [parity])
    assert abs(e.opt.dual.item()) == pytest.approx(parity.dual_value, rel=1e-3)


def test_shape_fit(run):
    e = run("shape_fit")
    isotonic = IsotonicRegression().fit(e.bmi, e.y).predict(e.knots)
    np.testing.assert_allclose(e.fits["rising"], isotonic, rtol=1e-4)
    curve = cp.Variable(len(e.knots))
    slopes = cp.diff(curve) / np.diff(e.knots)
    loss = cp.sum_squares(curve[e.knot_of] - e.y) / len(e.y)
    assert_optimal(e.result, loss, [slopes >= 0, cp.diff(slopes) >= 0])


def test_lasso_path(run):
    e = run("lasso_path")
    w = cp.Variable(12)
    loss = cp.sum_squares(e.X @ w - e.y) / (2 * len(e.y))
    for penalty, result, weights in zip(e.penalties, e.results, e.path, strict=True):
        assert_optimal(result, loss + penalty * cp.norm1(w), [cp.sum(w) == 0])
        np.testing.assert_allclose(weights, w.value, atol=1e-3)


def test_portfolio(run):
    e = run("portfolio")
    w = cp.Variable(100, nonneg=True)
    sectors = np.kron(np.eye(5), np.ones(20))
    rows = [cp.sum(w) == 1, e.returns @ w >= 0.08, sectors @ w <= 0.25]
    assert_optimal(e.result, cp.quad_form(w, e.covariance), rows)
    assert -e.opt.duals["return"].item() == pytest.approx(rows[1].dual_value, rel=1e-3)


def test_risk_cap(run):
    e = run("risk_cap")
    w, root = cp.Variable(60, nonneg=True), np.linalg.cholesky(e.covariance).T
    for cap, result, slope in zip(e.caps, e.results, e.slopes, strict=True):
        rows = [cp.norm2(root @ w) <= cap, cp.sum(w) == 1, w <= 0.1]
        assert_optimal(result, -e.returns @ w, rows)
        assert slope == pytest.approx(rows[0].dual_value, abs=1e-3)


def test_equal_rates(run):
    e = run("equal_rates")
    (free_gap, free_accuracy), (gap, accuracy) = e.free[-5:].mean(0), e.fair[-5:].mean(0)
    assert free_gap > 0.15
    assert 0.02 < gap < 0.065
    assert accuracy > free_accuracy - 0.05


def test_optimal_transport(run):
    e = run("optimal_transport")
    plan = cp.Variable(e.cost.shape, nonneg=True)
    marginals = [cp.sum(plan, axis=1) == e.source, cp.sum(plan, axis=0) == e.target]
    assert_optimal(e.result, cp.sum(cp.multiply(e.cost, plan)), marginals)


def test_inpainting(run):
    e = run("inpainting")
    image = cp.Variable(e.photo.shape)
    variation = sum(cp.sum(cp.abs(cp.diff(image, axis=axis))) for axis in (0, 1))
    assert_optimal(e.result, variation, [image[e.known] == e.photo[e.known]])
    np.testing.assert_allclose(e.image[e.known], e.photo[e.known], atol=1e-12)


def test_quantile_regression(run):
    e = run("quantile_regression")
    B = cp.Variable(e.B.shape)
    residuals = e.y[:, None] - e.X @ B
    loss = cp.sum(cp.maximum(residuals @ np.diag(e.levels), residuals @ np.diag(e.levels - 1)))
    assert_optimal(e.result, loss / residuals.size, [cp.diff(e.X_grid @ B, axis=1) >= 0])
    assert e.opt.dual.min() < 0


def test_trend_filter(run):
    e = run("trend_filter")
    trend = cp.Variable(len(e.y))
    assert_optimal(e.result, cp.sum_squares(trend - e.y) / 2 + 2000 * cp.norm1(cp.diff(trend, 2)))


def test_cvar_turnover(run):
    e = run("cvar_turnover")
    w = cp.Variable(30, nonneg=True)
    rows = [cp.sum(w) == 1, cp.norm1(w - e.held) <= 0.3]
    assert_optimal(e.result, cp.sum_largest(-e.returns @ w, 100) / 100, rows)
    np.testing.assert_array_equal(e.w == e.held, np.abs(w.value - e.held) < 1e-5)


def test_decision_learning(run):
    e = run("decision_learning")
    assert e.regrets["through the decision"][-1] < 0.8 * e.regrets["squared error"][-1]
    w = cp.Variable(12, nonneg=True)
    objective = cp.quad_form(w, e.risk) / 2 - e.returns[0] @ w
    cp.Problem(cp.Minimize(objective), [cp.sum(w) == 1]).solve(cp.CLARABEL)
    np.testing.assert_allclose(e.portfolios(torch.tensor(e.returns[:1]))[0], w.value, atol=1e-4)


def test_bootstrap(run):
    e = run("bootstrap")
    for row in (0, 1, 1000):
        w = cp.Variable(7)
        loss = e.counts[row] @ (cp.logistic(e.X @ w) - cp.multiply(e.malignant, e.X @ w))
        cp.Problem(cp.Minimize(loss), [w[:6] >= 0]).solve(cp.CLARABEL)
        np.testing.assert_allclose(e.fits[row], w.value, atol=1e-3)


def test_digits(run):
    example = run("digits")
    assert example.accuracy >= 0.96
    assert example.brighter == example.accuracy
    assert example.model[0].weight.sum((1, 2, 3)).abs().max() <= 1e-5


def test_finetune(run, tmp_path, monkeypatch):
    """A small random model in a folder stands in for the download."""
    from transformers import BertConfig, BertModel, BertTokenizer

    words = sorted(set(re.findall("[a-z]+", (EXAMPLES / "finetune.py").read_text("utf-8"))))
    vocabulary = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *words]
    (folder := tmp_path / "model").mkdir()
    (folder / "vocab.txt").write_text("\n".join(vocabulary))
    sizes = {"hidden_size": 24, "intermediate_size": 24, "num_hidden_layers": 1}
    torch.manual_seed(0)
    BertModel(BertConfig(vocab_size=len(vocabulary), **sizes)).save_pretrained(folder)
    BertTokenizer.from_pretrained(folder).save_pretrained(folder)
    monkeypatch.setattr("sys.argv", ["finetune.py", str(folder)])
    e = run("finetune")
    table = e.model.get_input_embeddings().weight
    assert len({*e.male, *e.female}) == 6
    torch.testing.assert_close(table[e.male], table[e.female], atol=1e-7, rtol=0)
    assert e.gaps["constrained"] < 1e-5
