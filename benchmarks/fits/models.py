"""Likelihoods as a user would write them, on the data of statsmodels and scikit-learn."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import statsmodels.api as sm
import torch
from sklearn import datasets
from torch import Tensor, distributions
from torch.nn import functional


@dataclass
class Model:
    """A summed negative log-likelihood of a vector and of the data."""

    name: str
    loss: Callable[..., Tensor]
    data: tuple[np.ndarray, ...]  # the first has a row for each observation
    size: int
    answer: np.ndarray | None = None  # by statsmodels
    convex: bool = False
    start: np.ndarray | None = None  # by default, `nn.Linear`'s
    simplex: bool = False


def table(name: str) -> Any:
    return getattr(sm.datasets, name).load_pandas()


def design(columns: Any) -> np.ndarray:
    return sm.add_constant(np.asarray(columns, float), prepend=False)


def glm(name: str, X: np.ndarray, y: np.ndarray, family: Any, loss: Callable[..., Tensor]) -> Model:
    answer = sm.GLM(y, X, family=family).fit(tol=1e-12).params
    return Model(name, lambda w, X, y: loss(X @ w, y), (X, y), X.shape[1], answer, convex=True)


def logistic(name: str, X: Any, y: Any) -> Model:
    def loss(z: Tensor, y: Tensor) -> Tensor:
        return functional.binary_cross_entropy_with_logits(z, y, reduction="sum")

    return glm(f"logistic, {name}", design(X), np.array(y, float), sm.families.Binomial(), loss)


def poisson(name: str, X: Any, y: Any) -> Model:
    def loss(z: Tensor, y: Tensor) -> Tensor:
        return functional.poisson_nll_loss(z, y, reduction="sum")

    return glm(f"Poisson, {name}", design(X), np.array(y, float), sm.families.Poisson(), loss)


def gamma(name: str, X: Any, y: Any) -> Model:
    """Divided by the dispersion, so that the curvature gives the standard errors."""
    X, y, family = design(X), np.array(y, float), sm.families.Gamma(sm.families.links.Log())
    scale = sm.GLM(y, X, family=family).fit().scale
    return glm(f"Gamma, {name}", X, y, family, lambda z, y: (y * (-z).exp() + z).sum() / scale)


def binomial(name: str, X: Any, counts: Any) -> Model:
    def loss(z: Tensor, y: Tensor) -> Tensor:
        return -distributions.Binomial(y.sum(1), logits=z).log_prob(y[:, 0]).sum()

    family = sm.families.Binomial()
    return glm(f"binomial, {name}", design(X), np.array(counts, float), family, loss)


def normal(name: str, X: Any, y: Any) -> Model:
    X, y = design(X), np.array(y, float)
    scale = sm.OLS(y, X).fit().scale
    family = sm.families.Gaussian()
    return glm(f"least squares, {name}", X, y, family, lambda z, y: (z - y) @ (z - y) / 2 / scale)


def regressions() -> Iterator[Model]:
    fair, votes, grades = table("fair"), table("anes96").data, table("spector")
    yield logistic("fair", fair.exog, fair.endog > 0)
    yield logistic("anes96", votes[["popul", "TVnews", "selfLR", "age", "income"]], votes["vote"])
    yield logistic("spector", grades.exog, grades.endog)
    X, y = datasets.load_breast_cancer(return_X_y=True)
    yield logistic("breast cancer", X[:, :10], y)
    visits, executions = table("randhie"), table("cpunish")
    yield poisson("randhie", visits.exog[:3000], visits.endog[:3000])
    yield poisson("cpunish", executions.exog, executions.endog)
    yield poisson("anes96", votes[["popul", "age", "educ", "income"]], votes["TVnews"])
    taxes, food, schools = table("scotland"), table("engel").data, table("star98")
    yield gamma("scotland", taxes.exog, taxes.endog)
    yield gamma("engel", food[["income"]], food["foodexp"])
    yield binomial("star98", schools.exog.iloc[:, :12], schools.endog)
    yield normal("diabetes", *datasets.load_diabetes(return_X_y=True, scaled=False))


def family(name: str, y: Any, size: int, law: Callable[[Tensor], Any]) -> Model:
    return Model(name, lambda w, y: -law(w).log_prob(y).sum(), (np.array(y, float),), size)


def families() -> Iterator[Model]:
    food, flow = table("engel").data, table("nile").data["volume"]
    days = table("strikes").data["duration"]
    yield family("Normal, nile", flow, 2, lambda w: distributions.Normal(w[0], w[1].exp()))
    yield family("Gamma, engel", food["income"], 2, lambda w: distributions.Gamma(*w.exp()))
    yield family("Weibull, strikes", days, 2, lambda w: distributions.Weibull(*w.exp()))
    yield family(
        "negative binomial, randhie",
        table("randhie").endog[:3000],
        2,
        lambda w: distributions.NegativeBinomial(w[0].exp(), logits=w[1]),
    )

    def student(w: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return -distributions.StudentT(4.0, w[0] * x + w[1], w[2].exp()).log_prob(y).sum()

    yield Model("Student's t, engel", student, (*food[["income", "foodexp"]].to_numpy().T,), 3)


def mixtures() -> Iterator[Model]:
    lengths = datasets.load_iris().data[:, 2]

    def two_normals(w: Tensor, y: Tensor) -> Tensor:
        shares = distributions.Categorical(logits=w[4] * w.new_tensor([1, 0]))
        parts = distributions.Normal(w[:2], w[2:4].exp())
        return -distributions.MixtureSameFamily(shares, parts).log_prob(y).sum()

    yield Model("two Normals, iris", two_normals, (lengths,), 5, start=np.array([2.0, 5, 0, 0, 0]))
    density = np.exp(-(((lengths[:, None] - np.linspace(1, 7, 9)) / 0.5) ** 2) / 2)
    yield Model(
        "mixture weights, iris",
        lambda w, density: -(density @ w).log().sum(),
        (density,),
        9,
        convex=True,
        start=np.full(9, 1 / 9),
        simplex=True,
    )


def gaussian_process() -> Model:
    def loss(w: Tensor, t: Tensor, y: Tensor) -> Tensor:
        height, length, noise = w[1:].exp()
        K = height**2 * (-(((t[:, None] - t) / length) ** 2) / 2).exp()
        K = K + noise**2 * torch.eye(len(t), dtype=t.dtype)
        return -distributions.MultivariateNormal(w[0].expand(len(t)), K).log_prob(y)

    spots = table("sunspots").data[:60].to_numpy()
    return Model("Gaussian process, sunspots", loss, (*spots.T,), 4, start=np.zeros(4))


def build() -> list[Model]:
    return [*regressions(), *families(), *mixtures(), gaussian_process()]
