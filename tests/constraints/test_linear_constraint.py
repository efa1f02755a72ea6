"""`LinearConstraint` and its registration, against closed forms and CVXPY."""

import copy
import io
import math

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from helpers.rows import (
    FORMS,
    INF,
    TARGET,
    A,
    B,
    assert_solves,
    fit,
    nearest,
    nearest_in_ranges,
    zeros,
)
from torch import nn

from torch_uapd import UAPD, LinearConstraint
from torch_uapd.constraints import reading


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_A(form, dtype):
    x = zeros(6, dtype=dtype)
    constraint = LinearConstraint(FORMS[form](A), B)
    opt = UAPD([x], constraints=constraint)
    np.testing.assert_allclose(constraint().detach(), -B)
    assert_solves(opt, [x], nearest(A, B), tol=1e-5 if dtype == torch.float64 else 1e-3)
    assert x.dtype == opt.dual.dtype == dtype
    assert not list(constraint.parameters())


@pytest.mark.parametrize(
    "form", [list, torch.tensor, sp.coo_array, lambda row: torch.tensor(row).to_sparse()]
)
def test_one_row_as_a_vector(form):
    x = zeros(6)
    assert_solves(UAPD([x], A=form(A[0]), b=2), [x], nearest(A[:1], 2))


@pytest.mark.parametrize("form", ["tensor", "coo", "numpy", "scipy csr", "function"])
def test_no_rows_and_rows_of_zeros(form):
    x = zeros(6)
    assert_solves(UAPD([x], A=FORMS[form](A[:0]), b=[]), [x], (TARGET, []))
    assert_solves(UAPD([x], A=FORMS[form](0 * A), b=0), [x], (TARGET, 0))
    point, dual = nearest(A, B)
    opt = UAPD([x], A=FORMS[form](np.vstack([A, 0 * A[0]])), b=[*B, 0])
    assert_solves(opt, [x], (point, [*dual, 0]))


@pytest.mark.parametrize("form", ["numpy", "scipy csr", "function"])
@pytest.mark.parametrize(
    ("lb", "ub"),
    [([1, -INF, 2], [1, 0.5, INF]), (-0.1, 0.1), (None, 0), (2, None), (-INF, INF), (0, [1, 2, 1])],
)
def test_ranges(form, lb, ub):
    x, scaled = zeros(6), A * [[1], [3], [0.5]]
    opt = UAPD([x], constraints=LinearConstraint(FORMS[form](scaled), lb=lb, ub=ub))
    lb, ub = -INF if lb is None else lb, INF if ub is None else ub
    assert_solves(opt, [x], nearest_in_ranges(scaled, lb, ub))


def test_a_function_of_several_tensors_with_an_offset():
    W, bias = zeros(2, 2), zeros(2)
    rows = np.array([[1.0, 1, 0, 0, -2, 0], [0, 0, 1, 1, 0, -2]])
    opt = UAPD([W, bias], A=lambda W, bias: W.sum(1) - 2 * bias + 5, b=[4, 7])
    assert_solves(opt, [W, bias], nearest(rows, np.array([-1, 2])))


@pytest.mark.parametrize("shape", [(2, 2), (4,), (2,), (2, 1), ()])
def test_bounds_broadcast_to_a_matrix_valued_function(shape):
    W, b = zeros(2, 3), np.arange(1.0, 1 + math.prod(shape)).reshape(shape)
    rows = np.kron(np.eye(2), np.diff(np.eye(3), axis=0))
    full = b if shape == (4,) else np.broadcast_to(b, (2, 2)).ravel()
    assert_solves(UAPD([W], A=lambda W: W.diff(), b=b), [W], nearest(rows, full))


def test_a_matrix_free_function_beside_a_matrix(monkeypatch):
    monkeypatch.setattr(reading, "tabulate", lambda *_: None)
    n, calls = 600, []
    W, target = zeros(2, n), np.random.default_rng(0).normal(size=2 * n)

    def column_sums(W):
        calls.append(None)
        return W.sum(0) + 1

    first_row = np.repeat([1.0, 0.0], n)
    constraints = [LinearConstraint(column_sums, ub=1.5), LinearConstraint(first_row, 3)]
    opt = UAPD([W], constraints=constraints)
    calls.clear()
    rows = sp.vstack([sp.hstack([sp.eye(n)] * 2), first_row[None]])
    expected = nearest_in_ranges(rows, np.r_[[-INF] * n, 3], np.r_[[0.5] * n, 3], target)
    assert_solves(opt, [W], expected, target, tol=1e-3)
    assert len(calls) >= opt.stats.step


def test_a_module_as_the_function():
    x, layer = zeros(6), nn.Linear(6, 3).double()
    layer.load_state_dict({"weight": torch.tensor(A), "bias": torch.tensor(-B)})
    assert_solves(UAPD([x], A=layer, b=0), [x], nearest(A, B))
    assert layer.weight.grad is None


def test_a_function_may_compute_in_lower_precision():
    x, rows = zeros(6), torch.tensor(A).float() / 3
    opt = UAPD([x], A=lambda x: rows @ x.float(), b=B)
    assert_solves(opt, [x], nearest(A / 3, B))


@pytest.mark.parametrize("rows", [A, A + 1j * A[::-1]], ids=["real", "complex"])
@pytest.mark.parametrize("form", ["numpy", "scipy csr", "function"])
def test_complex_equalities(form, rows):
    z, b, target = zeros(6, dtype=torch.complex128), B + 2j, TARGET + 1j * TARGET[::-1]
    constraint = LinearConstraint(FORMS[form](rows), b)
    assert_solves(UAPD([z], constraints=constraint), [z], nearest(rows, b, target), target)
    assert constraint().abs().max() < 1e-12


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)
@pytest.mark.parametrize("n", [100, 101])
@pytest.mark.parametrize("form", ["matrix", "function"])
def test_rounding_in_a_real_fourier_coefficient_is_no_constraint(form, n, dtype):
    x, known = zeros(n, dtype=dtype), [0, 1, 50]
    signal, target = np.random.default_rng(0).normal(size=(2, n))
    rows = np.exp(-2j * np.pi / n * np.outer(known, np.arange(n)))
    function = rows if form == "matrix" else lambda x: torch.fft.fft(x)[known]
    spectrum = np.fft.rfft(target)
    spectrum[known] = rows @ signal
    point = fit(UAPD([x], A=function, b=spectrum[known]), x, target=target)
    np.testing.assert_allclose(point, np.fft.irfft(spectrum, n), atol=1e-3)


def test_multipliers_of_real_and_complex_rows_can_start_another_run():
    z = zeros(6, dtype=torch.complex128)
    rows = [LinearConstraint(A, B + 2j), LinearConstraint(lambda z: z.real[:1], 1)]
    opt = UAPD([z], constraints=rows)
    opt.solve(lambda: z.abs().square().sum())
    assert opt.dual.all()
    assert UAPD([z], constraints=rows, dual0=opt.dual).dual.equal(opt.dual)


def test_real_columns_for_a_complex_parameter():
    z, target = zeros(3, dtype=torch.complex128), TARGET.view(complex)
    point, dual = nearest_in_ranges(A, -INF, B)
    opt = UAPD([z], constraints=LinearConstraint(A, ub=B))
    assert_solves(opt, [z], (point.view(complex), dual), target)


@pytest.mark.parametrize("form", ["numpy", "coo"])
def test_named_constraints_on_different_and_reordered_parameters(form):
    u, free, w = zeros(2), zeros(1), zeros(3)
    constraints = {
        "both": LinearConstraint(FORMS[form](np.arange(1.0, 6)), 1, params=[w, u]),
        "cap": LinearConstraint(lambda w: w[1:], ub=[-1, 5], params=w),
    }
    opt = UAPD([u, free, w], A=[1, -1, 0, 0, 0, 0], b=0, constraints=constraints)
    rows = np.vstack([[1, -1, 0, 0, 0, 0], [4, 5, 0, 1, 2, 3], np.eye(6)[4:]])
    expected = nearest_in_ranges(rows, [0, 1, -INF, -INF], [0, 1, -1, 5])
    assert_solves(opt, [u, free, w], expected)
    assert [(name, len(d)) for name, d in opt.duals.items()] == [("A", 1), ("both", 1), ("cap", 2)]


@pytest.mark.parametrize("form", ["numpy", "coo"])
def test_a_frozen_parameter_is_a_constant(form):
    frozen, x = torch.tensor([2.0, -1.0], dtype=torch.float64), zeros(4)
    constraint = LinearConstraint(FORMS[form](A), B, params=[frozen, x])
    opt = UAPD([x, frozen], constraints=constraint)
    assert_solves(opt, [x], nearest(A[:, 2:], B - A[:, :2] @ [2, -1], TARGET[2:]), TARGET[2:])
    assert frozen.tolist() == [2, -1]


def test_freezing_a_parameter_keeps_a_large_matrix_exact():
    x, y = zeros(520), zeros(520)
    opt = UAPD([x, y], A=sp.hstack([sp.eye(520)] * 2), b=1)
    y.requires_grad_(False).fill_(3)
    opt.step(lambda: x.square().sum())
    np.testing.assert_allclose(x.detach(), -2)


def test_default_columns_skip_frozen_parameters():
    x = zeros(6)
    assert_solves(UAPD([torch.ones(4), x], A=A, b=B), [x], nearest(A, B))


@pytest.mark.parametrize(
    ("pack", "names"),
    [
        (lambda c: list(c.values()), ["constraint0", "constraint1"]),
        (lambda c: c.values(), ["constraint0", "constraint1"]),
        (dict, ["top", "rest"]),
        (lambda c: nn.Sequential(nn.ModuleDict(c)), ["0.top", "0.rest"]),
    ],
)
def test_containers_of_constraints(pack, names):
    x = zeros(6)
    parts = {"top": LinearConstraint(A[0], B[0]), "rest": LinearConstraint(A[1:], B[1:])}
    opt = UAPD([x], constraints=pack(parts))
    assert_solves(opt, [x], nearest(A, B))
    assert list(opt.duals) == names


def test_an_automatic_name_avoids_the_users():
    opt = UAPD([zeros(6)], constraints={"constraint1": LinearConstraint(A[0], 0)})
    opt.register_constraint(LinearConstraint(A[1], 0))
    assert list(opt.duals) == ["constraint1", "constraint2"]


def test_registering_during_a_run_keeps_the_other_multipliers():
    x = zeros(6)
    opt = UAPD([x])
    fit(opt, x)
    opt.register_constraint(LinearConstraint(A[:2], B[:2]))
    assert_solves(opt, [x], nearest(A[:2], B[:2]))
    before = opt.dual.tolist()
    opt.register_constraint(LinearConstraint(A[2], ub=B[2]), "late")
    assert opt.dual.tolist() == [*before, 0]
    assert_solves(opt, [x], nearest_in_ranges(A, [*B[:2], -INF], B))


@pytest.mark.parametrize("dual0", [[1, 2, 3], np.array([1.0, 2, 3]), {"A": [1, 2, 3]}])
def test_starting_multipliers(dual0):
    x = zeros(6)
    opt = UAPD([x], A=100 * A, b=B, dual0=dual0)
    assert opt.dual.tolist() == [1, 2, 3]
    assert_solves(opt, [x], nearest(100 * A, B))


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize("form", ["tensor", "function"])
@pytest.mark.parametrize(
    "change",
    [
        lambda c, b: setattr(c, "b", (B + 1).tolist()),
        lambda c, b: setattr(c, "b", nn.Parameter(b + 1, requires_grad=False)),
        lambda c, b: c.b.add_(1),
        lambda c, b: b.add_(1),
        lambda c, b: c.load_state_dict({"b": b + 1}, strict=False),
    ],
)
def test_changing_b(change, form, restart):
    x, b = zeros(6), torch.tensor(B)
    constraint = LinearConstraint(FORMS[form](A), b)
    opt = UAPD([x], constraints=constraint)
    fit(opt, x)
    change(constraint, b)
    if restart:
        opt.restart()
    assert_solves(opt, [x], nearest(A, B + 1))
    assert "b" in dict(constraint.named_buffers())


def test_changing_the_rows_and_their_kind():
    x, constraint = zeros(6), LinearConstraint(A, B)
    opt = UAPD([x], constraints=constraint)
    fit(opt, x)
    constraint.A, constraint.b, constraint.ub = sp.csr_array(A[:2]), None, 0
    assert_solves(opt, [x], nearest_in_ranges(A[:2], -INF, 0))


def test_a_numpy_array_is_read_again_only_by_restart():
    x, rows, b = zeros(6), A.copy(), B.copy()
    opt = UAPD([x], A=rows, b=b)
    fit(opt, x)
    rows[0, 0], b[1] = 5, 3
    opt.restart()
    assert_solves(opt, [x], nearest(rows, b))


def model_with_constraint(form, b=B):
    model = nn.Linear(3, 2, bias=False)
    model.rows = LinearConstraint(form, b, params=[model.weight])
    return model


@pytest.mark.parametrize("form", [A, sp.csr_array(A), lambda W: torch.tensor(A).to(W) @ W.ravel()])
def test_a_constraint_travels_with_its_model(form):
    original = model_with_constraint(form)
    file = io.BytesIO()
    torch.save(original.state_dict(), file)
    file.seek(0)
    loaded = model_with_constraint(copy.deepcopy(form), np.zeros(3))
    loaded.load_state_dict(torch.load(file))
    weight = original.weight.clone()
    for model in (loaded, copy.deepcopy(original).to(torch.float32).double()):
        opt = UAPD(model.parameters(), constraints=model)
        assert_solves(opt, [model.weight], nearest(A, B), tol=1e-3)
        assert model.rows().abs().max() < 1e-5
    assert torch.equal(original.weight, weight)


def test_calling_gives_signed_violations_with_gradients():
    x = nn.Parameter(torch.tensor([3.0, -3.0, 0.5]))
    violation = LinearConstraint(np.eye(3), lb=-1, ub=1, params=x)()
    violation.sum().backward()
    assert (violation.tolist(), x.grad.tolist()) == ([2, -2, 0], [1, 1, 0])
    with pytest.raises(RuntimeError, match="no parameters yet"):
        LinearConstraint(A, B)()


def test_inputs_are_untouched():
    x, data = zeros(6), [torch.tensor(A), torch.tensor(B - 1), torch.tensor(B), torch.ones(3)]
    before, random_state = copy.deepcopy(data), torch.get_rng_state()
    constraints = [LinearConstraint(data[0], lb=data[1], ub=data[2])]
    opt = UAPD([x], constraints=constraints, dual0=data[3])
    opt.register_constraint(LinearConstraint(lambda x: x.sum(), 1))
    assert not x.any()
    assert x.grad is None
    fit(opt, x)
    assert all(map(torch.equal, data, before))
    assert torch.equal(random_state, torch.get_rng_state())
