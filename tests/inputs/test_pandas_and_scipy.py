"""Ordinary inputs: pandas objects, SciPy's constraints and a simplex of radius zero."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
import torch

from torch_uapd import UAPD, LinearConstraint, prox

TARGET = torch.tensor([[0.9, 0.4, -0.2], [-0.5, 0.7, 0.5]], dtype=torch.float64)


def fit(**options):
    x = torch.zeros_like(TARGET, requires_grad=True)
    assert UAPD([x], **options).solve(lambda: (x - TARGET).square().sum()).converged
    return x.detach()


def labelled(values):
    frame = pd.DataFrame(values) if isinstance(values[0], list) else pd.Series(values)
    return frame.set_axis([f"row {i}" for i in range(len(values))]).convert_dtypes()


@pytest.mark.parametrize(
    "options",
    [
        lambda form: {"prox": prox.Box(form([0, 0.5, 0]), form([[0.5, 1, 1], [1, 0.6, 1]]))},
        lambda form: {"prox": prox.ElasticNet(form([0.1, 0, 1]), form([1, 2, 3])) + prox.L1(0.1)},
        lambda form: {"prox": prox.GroupL1(form([0.5, 3]), dim=1)},
        lambda form: {"prox": prox.Simplex(form([1, 2]))},
        lambda form: {
            "prox": prox.L2Ball(form([0.5])),
            "M0": form([2.0]) if form is labelled else 2,
        },
        lambda form: {"A": form([[1] * 6, [1, 0] * 3]), "b": form([1, 2]), "dual0": form([1, 0])},
        lambda form: {"constraints": LinearConstraint(form([1] * 6), lb=form([0]), ub=form([1]))},
    ],
)
def test_pandas_objects_work_as_lists_do(options):
    assert fit(**options(labelled)).equal(fit(**options(list)))


@pytest.mark.parametrize("form", [list, scipy.sparse.csr_array])
@pytest.mark.parametrize("wrap", [lambda c: c, lambda c: [c], lambda c: {"budget": c}])
def test_scipys_linear_constraint(wrap, form):
    A, lb, ub = [[1.0] * 6, [1, 0, 0, 0, 0, 0]], [1, -torch.inf], [1, 0.2]
    theirs = scipy.optimize.LinearConstraint(form(A), lb, ub)
    ours = LinearConstraint(A, lb=lb, ub=ub)
    torch.testing.assert_close(fit(constraints=wrap(theirs)), fit(constraints=ours))


@pytest.mark.parametrize(
    "term",
    [
        prox.Simplex([0, 1]),
        prox.Simplex([0, 1], geometry="entropy"),
        prox.Simplex([0, 1]) + prox.Box(0, 0.9),
    ],
    ids=repr,
)
def test_a_simplex_of_radius_zero_is_the_origin(term):
    x = fit(prox=term)
    assert x[0].tolist() == [0, 0, 0]
    assert x[1].tolist() == pytest.approx([0, 0.6, 0.4], abs=1e-3)


def test_labels_in_another_order_are_named():
    A = pd.DataFrame(np.eye(2), index=["east", "west"])
    totals = pd.Series({"west": 1.0, "east": 2.0})
    with pytest.warns(UserWarning, match=r"'east' gets 'west'.*b\.reindex\(A\.index\)"):
        rows = LinearConstraint(A, totals)
    with pytest.warns(UserWarning, match="labels of b"):
        rows.b = totals
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        rows.b = totals.reindex(A.index)
        rows.b = pd.Series([2.0, 1.0])  # It has no labels of its own.
