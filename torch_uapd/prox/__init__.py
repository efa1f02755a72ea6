"""Penalties g and sets Q, which the optimizer handles by a proximal step."""

from . import sums  # noqa: F401  It tells `Prox.__add__` which sums are exact.
from .base import Prox
from .entrywise import L1, Box, ElasticNet, NonNegative
from .penalties import GroupL1, NuclearNorm, SquaredL1
from .sets import L1Ball, L2Ball, PSDCone
from .simplex import Simplex

__all__ = [
    "L1",
    "Box",
    "ElasticNet",
    "GroupL1",
    "L1Ball",
    "L2Ball",
    "NonNegative",
    "NuclearNorm",
    "PSDCone",
    "Prox",
    "Simplex",
    "SquaredL1",
]
