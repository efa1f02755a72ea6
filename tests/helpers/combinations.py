"""Fewer test cases than a full product of parameters has."""

import itertools

import pytest


def pairwise(**axes):
    """Parametrize over the product of the first two axes, while the last one's values take turns.

    If the last axis is the shortest, every two values of different axes still meet in some case.
    """
    first, second, last = map(list, axes.values())
    places = itertools.product(enumerate(first), enumerate(second))
    cases = [(a, b, last[(i + j) % len(last)]) for (i, a), (j, b) in places]
    return pytest.mark.parametrize(tuple(axes), cases, ids=str)
