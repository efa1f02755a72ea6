"""Rows in every form of A, and their reference solutions, for the constraint tests."""

import math

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
import torch
from torch import nn

pytestmark = pytest.mark.filterwarnings("ignore:Sparse .* tensor support is in beta")

INF = math.inf
A = np.array([[1.0, 1, 0, 1, 0, 0], [0, 1, 1, 0, 0, 1], [1, 0, 0, 0, 1, 1]])
B = np.array([1.0, -2.0, 0.5])
TARGET = np.array([0.3, -1.2, 2.0, 0.7, -0.4, 1.5])


def zeros(*shape, dtype=torch.float64):
    return nn.Parameter(torch.zeros(shape, dtype=dtype))


def flat(*tensors):
    return torch.cat([t.reshape(-1) for t in tensors])


def fit(opt, *params, target=TARGET):
    """Move the parameters to the feasible point nearest the target, and return it."""
    goal = torch.as_tensor(target).to(flat(*params))
    result = opt.solve(lambda: (flat(*params) - goal).abs().square().sum() / 2, max_steps=2000)
    assert result.converged, result
    return flat(*params).detach().numpy()


def nearest(A, b, target=TARGET):
    """The closed form of `fit` under equalities: x and λ."""
    dual = np.linalg.solve(A @ A.conj().T, A @ target - b)
    return target - A.conj().T @ dual, dual


def nearest_in_ranges(A, lb, ub, target=TARGET):
    x = cp.Variable(len(target))
    sides = [A @ x <= np.minimum(ub, 1e4), A @ x >= np.maximum(lb, -1e4)]
    cp.Problem(cp.Minimize(cp.sum_squares(x - target) / 2), sides).solve(cp.CLARABEL)
    return x.value, sides[0].dual_value - sides[1].dual_value


def assert_solves(opt, params, expected, target=TARGET, tol=2e-5):
    np.testing.assert_allclose(fit(opt, *params, target=target), expected[0], atol=tol)
    np.testing.assert_allclose(opt.dual, expected[1], atol=10 * tol)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def uncoalesced(array):
    coo = torch.tensor(array).to_sparse()
    indices, values = coo.indices().repeat(1, 2), coo.values().repeat(2) / 2
    return torch.sparse_coo_tensor(indices, values, coo.shape, check_invariants=True)


FORMS = {
    "tensor": torch.tensor,
    "float32": lambda A: torch.tensor(A).float(),
    "bfloat16": lambda A: torch.tensor(A).bfloat16(),
    "integer": lambda A: torch.tensor(A).long(),
    "bool": lambda A: torch.tensor(A).bool(),
    "parameter": lambda A: nn.Parameter(torch.tensor(A)),
    "coo": lambda A: torch.tensor(A).to_sparse(),
    "coo bool": lambda A: torch.tensor(A).bool().to_sparse(),
    "coo uncoalesced": uncoalesced,
    "coo of dense rows": lambda A: torch.tensor(A).to_sparse(1),
    "csr": lambda A: torch.tensor(A).to_sparse_csr(),
    "csc": lambda A: torch.tensor(A).to_sparse_csc(),
    "bsr": lambda A: torch.tensor(A).to_sparse_bsr((3, 2)),
    "numpy": np.array,
    "numpy bool": lambda A: A.astype(bool),
    "numpy read-only": read_only,
    "numpy reversed": lambda A: A[::-1, ::-1].copy()[::-1, ::-1],
    "numpy big-endian": lambda A: A.astype(">f8"),
    "numpy longdouble": lambda A: A.astype(np.longdouble),
    "numpy objects": lambda A: A.astype(object),
    "numpy matrix": lambda A: sp.csr_matrix(A).todense(),
    "scipy csr": sp.csr_matrix,
    "scipy csc": sp.csc_array,
    "scipy lil": sp.lil_matrix,
    "scipy integer": lambda A: sp.coo_array(A.astype(np.int8)),
    "lists": lambda A: A.astype(int).tolist(),
    "list of tensors": lambda A: list(torch.tensor(A)),
    "function": lambda A: lambda x: torch.tensor(A).to(x) @ x,
}
