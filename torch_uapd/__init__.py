"""A PyTorch optimizer for constrained problems that needs no learning rate."""

from . import prox
from .constraints.linear import LinearConstraint
from .constraints.nonlinear import NonlinearConstraint
from .optimizer import UAPD
from .report import Result, Stats, Status
from .tensorboard import TensorBoardLogger

__version__ = "0.1.0"
__all__ = [
    "UAPD",
    "LinearConstraint",
    "NonlinearConstraint",
    "Result",
    "Stats",
    "Status",
    "TensorBoardLogger",
    "prox",
]
