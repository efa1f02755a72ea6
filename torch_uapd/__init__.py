"""A PyTorch optimizer for constrained problems that needs no learning rate."""

from . import prox
from .constraints.linear import LinearConstraint
from .constraints.nonlinear import NonlinearConstraint
from .inference.result import Covariance
from .layers.argmin import argmin
from .layers.projection import Projection
from .layers.results import Solution
from .optimizer import UAPD
from .report import Result, Stats, Status
from .tensorboard import TensorBoardLogger

__version__ = "0.1.0"
__all__ = [
    "UAPD",
    "Covariance",
    "LinearConstraint",
    "NonlinearConstraint",
    "Projection",
    "Result",
    "Solution",
    "Stats",
    "Status",
    "TensorBoardLogger",
    "argmin",
    "prox",
]
