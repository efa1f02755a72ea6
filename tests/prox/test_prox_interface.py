"""Building, changing and misusing terms."""

import doctest
import itertools
from math import inf, nan

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torch_uapd.prox import (
    L1,
    Box,
    ElasticNet,
    GroupL1,
    L1Ball,
    L2Ball,
    NonNegative,
    NuclearNorm,
    PSDCone,
    Simplex,
    SquaredL1,
    base,
)
from torch_uapd.prox.entrywise import Entrywise

Z = torch.tensor([[-2.0, 0.5, 3.0], [1.0, 4.0, -0.25]])


def test_the_docstring_example_runs():
    failed, attempted = doctest.testmod(base)
    assert attempted
    assert not failed


def test_repr():
    term = L1(0.1) + Box(torch.zeros(30, 4), [1]) + NonNegative()
    assert repr(term) == "L1(weight=0.1) + Box(lb=<shape (30, 4)>, ub=[1]) + NonNegative()"


@pytest.mark.parametrize(
    "weight",
    [[2, 1, 0], np.arange(3.0)[::-1], torch.tensor([2, 1, 0]), torch.tensor([2.0, 1, 0]).double()],
)
def test_any_array_is_a_weight(weight):
    assert_close(L1(weight).prox(Z, 1.0), torch.tensor([[0, 0, 3], [0, 3, -0.25]]))
    assert_close(L1(weight).value(Z), torch.tensor(10.5))


def test_order_and_nesting_do_not_matter():
    terms = [ElasticNet(0.1, 0.2), GroupL1(0.3), NonNegative(), L2Ball()]
    results = [((a + b) + (c + d)).prox(Z, 1.0) for a, b, c, d in itertools.permutations(terms)]
    assert all(torch.equal(result, results[0]) for result in results)


def test_only_entrywise_sums_are_entrywise():
    assert isinstance(L1() + (Box(0, 1) + L1()), Entrywise)
    assert not isinstance(L1() + GroupL1(), Entrywise)


def test_changes_reach_a_sum():
    ub = torch.ones(3, dtype=torch.float64)
    lasso = L1(0.0)
    term = lasso + Box(0, ub)
    term.prox(Z, 1.0)
    lasso.weight = 0.5
    ub *= 3
    assert term.prox(Z, 1.0).tolist() == [[0, 0, 2.5], [0.5, 3, 0]]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: L1(-1), "L1.weight is -1"),
        (lambda: L1([1, nan]), r"L1.weight\[1\] is nan"),
        (lambda: ElasticNet(1, inf), "ElasticNet.l2 is inf"),
        (lambda: GroupL1(-1), "GroupL1.weight is -1"),
        (lambda: NuclearNorm(-1), "NuclearNorm.weight is -1"),
        (lambda: SquaredL1([1, 2]), "single number"),
        (lambda: L1Ball([1, 2]), "single number"),
        (lambda: L2Ball(-2), "L2Ball.radius is -2"),
        (lambda: Simplex(-1), "at least 0"),
        (lambda: Simplex(geometry="kl"), "'entropy'"),
        (lambda: Box(nan, 1), "Box.lb is nan"),
        (lambda: Box(ub=-inf), "Box.ub is -inf"),
        (lambda: Box([0, 2], 1), r"lb = 2 is above ub = 1 at index \[1\]"),
        (lambda: Box([0, 0], [1, 1, 1]), "mixes the shapes"),
        (lambda: Box(ub=-1) + NonNegative(), "is empty"),
        (lambda: L1([1, 2])._check(Z), r"shape \(2,\) but the parameter has shape \(2, 3\)"),
        (lambda: Box(torch.zeros(1, 2, 3))._check(Z), r"broadcasts to \(2, 3\)"),
        (lambda: GroupL1([1, 2, 3], 1)._check(Z), r"broadcasts to \(2,\)"),
        (lambda: GroupL1(1, 2)._check(Z), "from -2 to 1"),
        (lambda: GroupL1(1, (1, -1))._check(Z), "once"),
        (lambda: Simplex(dim=-3)._check(Z), "from -2 to 1"),
        (lambda: NuclearNorm()._check(Z[0]), "needs a matrix"),
        (lambda: PSDCone()._check(Z), "square"),
        (lambda: (Simplex() + Box(0, 0.25))._check(Z), "from 0 to 0.75 but the radius is 1"),
        (lambda: (Simplex() + Box(0.5))._check(Z), "from 1.5 to inf"),
        (lambda: (Simplex() + Box(ub=[-1, 5, 5]))._check(Z), "negative"),
    ],
)
def test_bad_values(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    "make",
    [
        lambda: L1("big"),
        lambda: L1(None),
        lambda: L1() + 1,
        lambda: GroupL1(1, ()),
        lambda: Simplex(dim=(0, 1)),
    ],
)
def test_bad_types(make):
    with pytest.raises(TypeError):
        make()


@pytest.mark.parametrize(
    ("index", "name", "value", "message"),
    [(0, "weight", -1, "at least 0"), (1, "lb", 0.5, "no exact prox"), (2, "radius", nan, "nan")],
)
def test_changes_are_checked_again(index, name, value, message):
    term = L1() + Box(0) + L2Ball()
    setattr(term.terms[index], name, value)
    with pytest.raises(ValueError, match=message):
        term._check(Z)


class Doubled(L1):
    def prox(self, z, step):
        return super().prox(z, 2 * step)


@pytest.mark.parametrize(
    ("a", "b"),
    [
        (GroupL1(), Box(0, 1)),
        (GroupL1(dim=0), GroupL1(dim=1)),
        (GroupL1(), L1Ball()),
        (GroupL1(), ElasticNet(1, [1, 2])),
        (SquaredL1(), L2Ball()),
        (NuclearNorm(), L1()),
        (PSDCone(), NonNegative()),
        (Simplex(), L2Ball()),
        (Simplex(geometry="entropy"), Box(0, 0.5)),
        (Doubled(), NonNegative()),
    ],
    ids=repr,
)
def test_inexact_sums_are_refused(a, b):
    with pytest.raises(ValueError, match=r"no exact prox.*LinearConstraint.*closure"):
        a + b


def test_a_subclass_that_keeps_the_maps_can_be_added():
    class UnitBox(Box):
        def __init__(self):
            super().__init__(0, 1)

    assert torch.equal((UnitBox() + L1()).prox(Z, 0.5), (Z - 0.5).clamp(0, 1))
