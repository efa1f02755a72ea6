"""What the optimizer says about a constraint agrees with calling that constraint."""

import contextlib

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import aslinearoperator

from torch_uapd import UAPD, LinearConstraint
from torch_uapd.constraints.factors import sparse

HELD = torch.tensor([40e3, 25e3, 20e3, 15e3], dtype=torch.float64)
FORMS = {
    "tensor": lambda A: torch.tensor(A),
    "array": lambda A: A,
    "lists": lambda A: A.tolist(),
    "SciPy": sp.csr_array,
    "function": lambda A: lambda w, u: torch.tensor(A).to(w) @ torch.cat([w, u]),
    "float64 constant": lambda A: lambda w, u: torch.tensor(A) @ torch.cat([w, u]) + 1,
}


def pull(opt, params, steps, target=1.0):
    for _ in range(steps):
        for param in params:
            param.grad = param.detach() - target
        opt.step()


def edit(kind, opt, rows, u):
    if kind == "leave":
        opt.param_groups.pop()
    elif kind == "freeze":
        u.requires_grad_(False)
    elif kind == "hold":
        opt.param_groups[1]["step_scale"] = 0.0
    elif kind == "new bound":
        setattr(rows, "ub" if rows.b is None else "b", -1.5)
    with torch.no_grad():
        u += 0.5


@pytest.mark.parametrize("seed", range(36))
def test_feasibility_and_the_verdict_agree_with_the_constraint(seed):
    draw = np.random.default_rng(seed)
    form, dtype = (
        list(FORMS)[seed % 6],
        (torch.float64, torch.float32, torch.bfloat16)[seed // 6 % 3],
    )
    w, u = (torch.tensor(draw.normal(size=n), dtype=dtype, requires_grad=True) for n in (6, 3))
    bound = {draw.choice(["b", "ub"]): -1.0}
    rows = LinearConstraint(FORMS[form](draw.normal(size=(3, 9))), params=[w, u], **bound)
    allowed = max(100 * torch.finfo(dtype).eps, 1e-9) if dtype != torch.bfloat16 else 0.1
    with torch.autocast("cpu", enabled=draw.random() < 0.5):
        opt = UAPD([{"params": [w]}, {"params": [u]}], constraints=rows)
        for kind in draw.choice(["leave", "freeze", "hold", "new bound"], 2, replace=False):
            with contextlib.suppress(IndexError):  # The group has left.
                edit(kind, opt, rows, u)
            pull(opt, [w, u], 3)
            assert "met exactly" in repr(opt)
            assert max(opt.stats.feasibility, rows().abs().max()) <= allowed
    result = opt.solve(lambda: (w - 1).square().sum() + u.square().sum(), max_steps=40)
    assert max(result.feasibility, rows().abs().max()) <= allowed


@pytest.mark.parametrize("count", [1, 5])
def test_a_kink_at_the_start_is_refused_by_name(count):
    x = HELD.clone().requires_grad_()
    rows = {f"sum {i}": LinearConstraint(torch.sum, ub=1e6) for i in range(count - 1)}
    rows["turnover"] = LinearConstraint(lambda x: (x - HELD).abs().sum(), ub=10e3)
    with pytest.raises(ValueError, match="'turnover' is not affine"):
        UAPD([x], constraints=rows)


def kinked_far_away():
    x = torch.zeros(4, dtype=torch.float64, requires_grad=True)
    return x, UAPD([x], constraints=LinearConstraint(lambda x: (x - HELD).abs().sum(), ub=2e5))


def test_a_kink_on_the_way_to_the_answer_undoes_the_solve():
    x, opt = kinked_far_away()
    pull(opt, [x], 2)
    before = x.tolist(), opt.stats, opt.state[x]["v"].tolist()
    with pytest.raises(ValueError, match="not affine"):
        opt.solve(lambda: (x - 5 * HELD).square().sum())
    assert (x.tolist(), opt.stats, opt.state[x]["v"].tolist()) == before


def test_a_training_loop_notices_a_kink():
    x, opt = kinked_far_away()
    with pytest.raises(ValueError, match="not affine"):
        pull(opt, [x], 300, 5 * HELD)


def test_a_changed_constant_is_read_again():
    x, weights = torch.zeros(2, requires_grad=True), torch.ones(2)
    opt = UAPD([x], constraints=LinearConstraint(lambda x: weights @ x, 1))
    opt.solve(lambda: x @ x)
    weights[0] = 3
    assert opt.solve(lambda: x @ x).converged
    assert x.tolist() == pytest.approx([0.3, 0.1], rel=1e-3)


@pytest.mark.parametrize("precision", ["high", "medium"])
def test_functions_are_called_at_full_precision(precision):
    seen, x = set(), torch.zeros(3000, requires_grad=True)

    def function(x):  # It stays matrix-free, so each step calls it.
        flags = torch.backends.cudnn.allow_tf32, torch.is_autocast_enabled("cpu")
        seen.add((torch.get_float32_matmul_precision(), *flags))
        return x.cumsum(0)

    torch.set_float32_matmul_precision(precision)
    try:
        with torch.autocast("cpu"):
            pull(UAPD([x], constraints=LinearConstraint(function, 1)), [x], 2)
        assert torch.get_float32_matmul_precision() == precision
        assert torch.backends.cudnn.allow_tf32
    finally:
        torch.set_float32_matmul_precision("highest")
    assert seen == {("highest", False, False)}


@pytest.mark.parametrize(
    ("dtype", "shape", "function"),
    [
        (torch.float32, (1100, 1000), torch.sum),
        (torch.bfloat16, (1024, 600), lambda W: W.sum(0)),
        (torch.float16, (64, 64), torch.sum),
        (torch.float16, (4, 4096), lambda W: W @ torch.ones(4096, dtype=torch.float16)),
    ],
)
def test_long_sums_are_met_exactly(dtype, shape, function):
    W = torch.zeros(shape, dtype=dtype, requires_grad=True)
    assert "met exactly" in repr(UAPD([W], A=function, b=0))


@pytest.mark.parametrize("call", ["step", "solve"])
def test_a_wrong_factorisation_does_not_count_as_exact(monkeypatch, call):
    monkeypatch.setattr(sparse._Bordered, "solve", lambda _, r: 0 * r)
    x = torch.zeros(3000, dtype=torch.float64, requires_grad=True)
    opt = UAPD([x], A=sp.diags([1.0, 3.0, 1.0], [0, 1, 2], (2998, 3000)), b=1)
    if call == "step":
        pull(opt, [x], 2)
    else:
        opt.solve(lambda: x @ x, max_steps=2)
    assert "in the limit" in repr(opt)


def test_none_is_no_bound_and_empty_lists_are_no_rows():
    x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    rows = LinearConstraint(np.eye(2), lb=[None, 2], ub=np.array([0.5, None]))
    for constraints, answer in (rows, [0.5, 2]), (None, [1, 1]):
        opt = UAPD([x], A=[], b=[], constraints=constraints)
        pull(opt, [x], 2)
        assert opt.solve(lambda: (x - 1).square().sum()).converged
        assert x.tolist() == pytest.approx(answer)
        assert opt.duals["A"].shape == (0,)


def test_a_mask_is_not_dropped_in_silence():
    with pytest.warns(UserWarning, match=r"ub is a masked array.*filled\(inf\)") as caught:
        LinearConstraint(np.eye(2), ub=np.ma.array([1, 2], mask=[False, True]))
    assert caught[0].filename == __file__


def test_other_forms_of_scipys_say_what_to_write():
    x, entry = torch.zeros(2, requires_grad=True), {"type": "ineq", "fun": sum}
    for constraints in entry, [entry]:
        with pytest.raises(TypeError, match=r"'ineq' is \w+\(fun, lb=0\)"):
            UAPD([x], constraints=constraints)
    with pytest.raises(TypeError, match=r"LinearOperator.*function of tensors"):
        UAPD([x], A=aslinearoperator(np.eye(2)), b=0)
