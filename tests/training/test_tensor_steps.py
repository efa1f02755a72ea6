"""What `step()` does tensor by tensor: the state, blocks, and idle, sparse or 16-bit tensors."""

import copy
import weakref

import pytest
import torch
from helpers.training import Fit, identical, parameters, pull
from torch import nn

from torch_uapd import UAPD, LinearConstraint, prox


def test_the_state_is_updated_in_place():
    (w,) = parameters((4, 5))
    state = pull(opt := UAPD([w]), [w], 3).state[w]
    places = {name: t.data_ptr() for name, t in state.items() if torch.is_tensor(t)}
    pull(opt, [w], 30)
    assert opt.state[w] is state
    assert places == {name: state[name].data_ptr() for name in ("momentum", "squares", "start")}
    assert 0 < (state["v"] - w).norm() < w.norm()


def test_a_large_parameter_does_not_set_the_steps_of_a_small_one():
    (w,), pressure = parameters(50), nn.Parameter(torch.tensor(1e5))
    opt = UAPD([w, pressure])
    for _ in range(300):
        w.grad, pressure.grad = w.detach() - 1 + 0.1 * torch.randn(50), 1e-5 * torch.randn(())
        opt.step()
    assert (w - 1).abs().max() < 0.2


@pytest.mark.parametrize("steps", [1, 10])
def test_huge_gradients_at_the_start_are_forgotten(steps):
    (w,) = parameters(20)
    opt = UAPD([w])
    for _ in range(steps):
        w.grad = 1e4 * torch.randn(20)
        opt.step()
    pull(opt, [w], 600)
    assert (w - 1).abs().max() < 0.2


def test_a_long_run_keeps_its_squares_in_range():
    (w,) = parameters(3)
    opt = pull(UAPD([w]), [w], 2000)
    assert opt.state[w]["squares"].max() < 1e5
    assert (w - 1).abs().max() < 0.02


@pytest.mark.parametrize("term", [None, prox.L1(0.1), prox.Simplex()], ids=repr)
@pytest.mark.parametrize("is_constrained", [False, True])
def test_a_tensor_without_a_gradient_is_left_alone(term, is_constrained):
    a, b = parameters(6, 6)
    rows = LinearConstraint([1, -1, 0, 0, 0, 0], 0, params=[b]) if is_constrained else None
    opt = pull(UAPD([a, b], prox=term, constraints=rows, weight_decay=0.1), [a, b], 20)
    before = b.detach().clone(), copy.deepcopy(dict(opt.state[b]))
    pull(opt, [a], 20)
    assert identical((b.detach(), dict(opt.state[b])), before)


def test_a_tensor_without_a_gradient_moves_if_its_constraint_needs_it():
    a, b, c = parameters(3, 3, 3)
    rows = [LinearConstraint([1] * 3, 5, params=[b]), LinearConstraint([1] * 6, 0, params=[a, c])]
    opt = pull(UAPD([a, b, c], constraints=rows), [a], 300, noise=0.0)
    assert opt.stats.feasibility < 1e-5
    assert [*a.tolist(), c.sum().item()] == pytest.approx([1, 1, 1, -3], abs=0.01)


CHANGES = {
    "freezing": lambda opt, other: other.requires_grad_(False),
    "a new group": lambda opt, _: opt.add_param_group({"params": parameters(2)}),
    "a new decay": lambda opt, _: opt.param_groups[1].update(weight_decay=0.1),
    "a scale of 0": lambda opt, _: opt.param_groups[1].update(step_scale=0),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_to_one_tensor_costs_the_others_nothing(change):
    def outcome(change):
        w, other = parameters(5, 5)
        groups = [{"params": [w]}, {"params": [other]}]
        opt = UAPD(groups, constraints=LinearConstraint([1] * 5, 1, params=[w]))
        change(pull(opt, [w, other], 30), other)
        return pull(opt, [w], 10, noise=0.0).state[w]["v"]

    assert outcome(CHANGES[change]).equal(outcome(lambda *_: None))


def test_a_frozen_tensor_keeps_its_state_and_its_constraint_waits():
    w, other = parameters(5, 5)
    opt = UAPD([w, other], constraints=LinearConstraint(torch.sum, 1, params=[w]))
    v = pull(opt, [w, other], 30).state[w]["v"].clone()
    w.requires_grad_(False)
    assert pull(opt, [other], 5).stats.feasibility < 1e-6
    with pytest.raises(ValueError, match="frozen"):
        opt.step(lambda: other @ other)
    w.requires_grad_()
    assert pull(opt, [other], 1).state[w]["v"].equal(v)


def test_a_new_decay_does_not_call_the_constraints_function_again():
    (w,), calls = parameters((4, 4)), []
    opt = UAPD([w], constraints=LinearConstraint(lambda W: calls.append(1) or W.sum(0), 0))
    calls.clear()
    opt.param_groups[0]["weight_decay"] = 0.1
    pull(opt, [w], 2)
    assert not calls


def test_clamping_by_hand_after_each_step():
    (w,), target = parameters(20), torch.linspace(-1, 1, 20)
    opt = UAPD([w])
    for _ in range(600):
        pull(opt, [w], 1, target)
        w.data.clamp_(min=0)
    assert (w - target.relu()).abs().max() < 0.1


def test_the_step_size_recovers_from_an_edit_far_away():
    (w,) = parameters(20)
    opt = pull(UAPD([w]), [w], 1)
    w.data.add_(100)
    pull(opt, [w], 300)
    assert (w - 1).abs().max() < 0.5


def test_restart_drops_the_momentum():
    (w,) = parameters(5)
    (opt := pull(UAPD([w]), [w], 30)).restart()
    assert opt.state[w]["v"].equal(w)


def test_blocks_that_share_no_tensor_are_projected_separately():
    """The prox of the first rules out exact steps, and zero columns do not tie the second to it."""
    a, b = parameters((2, 2), 4)
    groups = [{"params": [a], "prox": prox.NuclearNorm(0.1)}, {"params": [b]}]
    opt = pull(UAPD(groups, A=torch.eye(2).repeat_interleave(4, 1), b=[3, 7]), [a, b], 1)
    assert "in the limit" in repr(opt)
    assert b.sum().item() == pytest.approx(7, abs=1e-5)
    pull(opt, [a, b], 600, noise=0.0)
    assert [a.sum().item(), opt.dual[1].item()] == pytest.approx([3, -0.75], abs=0.02)


def test_tensors_of_very_different_sizes_under_one_row():
    small, large = parameters(10, 10, dtype=torch.float64)
    large.data *= 1000
    opt = UAPD([small, large], A=[1] * 10 + [1e-3] * 10, b=0)
    for _ in range(600):
        small.grad, large.grad = small.detach() - 1, 1e-6 * (large.detach() - 3000)
        opt.step()
        assert opt.stats.feasibility < 1e-9
    assert [small.mean().item(), large.mean().item()] == pytest.approx([-1, 1000], rel=0.01)


@pytest.mark.parametrize("term", [prox.L1(0.1), prox.GroupL1(0.15, dim=1)], ids=repr)
@pytest.mark.parametrize("is_constrained", [False, True])
def test_a_penalty_gives_exact_zeros_on_batches(term, is_constrained):
    (w,), truth = parameters((30, 2)), torch.zeros(30, 2)
    truth[:2], truth[2:4] = 1.0, -1.0
    rows = LinearConstraint(torch.sum, 0) if is_constrained else None
    pull(UAPD([w], prox=term, constraints=rows), [w], 400, truth, noise=0.15)
    assert (w != 0).equal(truth != 0)


def embedding_run(is_sparse, steps, dtype=torch.float32):
    torch.manual_seed(0)
    table, truth = nn.Embedding(50, 3, sparse=is_sparse, dtype=dtype), torch.randn(50, 3)
    opt = UAPD(table.parameters())
    for rows in torch.randint(40, (steps, 8)):
        opt.zero_grad()
        (table(rows) - truth[rows]).square().sum().backward()
        opt.step()
    return table, opt, (table.weight - truth)[:40].abs().max()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_sparse_gradients_reach_the_answer(dtype):
    assert embedding_run(True, 600, dtype)[2] < 0.03


def test_a_sparse_gradient_touches_only_its_rows_and_resumes():
    table, opt, _ = embedding_run(True, 30)
    (twin, twin_opt), before = copy.deepcopy((table, opt)), table.weight.detach().clone()
    for each, its_opt in (table, opt), (twin, twin_opt):
        its_opt.zero_grad()
        each(torch.tensor([3, 3, 7])).sum().backward()
        its_opt.step()
    assert (table.weight != before).any(1).nonzero()[:, 0].tolist() == [3, 7]
    assert twin.weight.equal(table.weight)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
def test_16_bit_parameters_lose_no_small_updates(dtype):
    rounded, exact = (nn.Parameter(torch.ones(8, dtype=kind)) for kind in (dtype, torch.float32))
    for w in rounded, exact:
        opt = UAPD([w], step_scale=0.1)
        for _ in range(100):
            w.grad = torch.ones_like(w)
            opt.step()
    assert exact.max() < 0.995
    assert rounded.equal(exact.to(dtype))


def test_an_empty_tensor_under_a_constraint():
    params = parameters(0, 3)
    opt = pull(UAPD(params, A=[1, 1, 1], b=1, prox=prox.NonNegative()), params, 3)
    assert opt.stats.feasibility < 1e-6


@pytest.mark.parametrize("term", [None, prox.NonNegative()], ids=repr)
def test_one_row_on_tensors_of_three_precisions(term):
    params = [parameters(3, dtype=kind)[0] for kind in (torch.half, torch.float, torch.double)]
    pull(UAPD(params, A=[1] * 9, b=4.5, prox=term), params, 300, noise=0.0)
    assert max((p - 0.5).abs().max() for p in params) < 0.01


def test_complex_and_transposed_parameters():
    params = [*parameters((3, 2), dtype=torch.complex64), nn.Parameter(torch.randn(3, 2).T)]
    rows = LinearConstraint(lambda W: W.sum(0), 2, params=params[1:])
    opt = pull(UAPD(params, constraints=rows), params, 300, noise=0.0)
    for p in params:
        assert (opt.state[p]["v"] - 1).abs().max() < 0.01


def test_a_searching_step_frees_the_buffers():
    fit = Fit(line_search=False).run(3)
    squares = weakref.ref(fit.opt.state[fit.model.bias]["squares"])
    fit.opt.solve(fit.loss, max_steps=1)
    assert squares() is None


def test_a_compiled_step_takes_the_same_steps():
    (w,), (twin,) = parameters(5), parameters(5)
    eager, compiled = UAPD([twin]).step, torch.compile(UAPD([w]).step, backend="eager")
    for _ in range(5):
        for p, step in (w, compiled), (twin, eager):
            p.grad = p.detach() - 1
            step()
    assert w.equal(twin)


def test_a_batch_without_a_backward_pass_is_skipped_once_the_closure_has_worked():
    fit = Fit().run(2)
    before = fit.snapshot()
    assert fit.opt.step(lambda: fit.loss().detach()) is None
    assert identical(fit.snapshot(), before)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_long_sums_hold_to_rounding_after_every_step_and_every_edit(dtype):
    torch.manual_seed(0)
    W = torch.randn(400, 100, dtype=dtype, requires_grad=True)
    opt = UAPD([W], constraints=LinearConstraint(lambda W: W.sum(0), 0))
    for step in range(100):
        if step % 9 == 8:
            W.data[step, step] += 1e-3
        W.grad = W.detach() + torch.randn_like(W) + 3
        opt.step()
        rounding = torch.finfo(dtype).eps * W.detach().abs().sum(0)
        assert (W.detach().double().sum(0).abs() <= 2 * rounding).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_full_batch_does_not_overshoot_under_row_sums(seed):
    torch.manual_seed(seed)
    model, X = nn.Linear(100, 10), torch.randn(1000, 100) * torch.logspace(-1, 1, 100)
    truth = torch.randn(10, 100) / 10
    y = X @ (truth - truth.mean(1, keepdim=True)).T
    rows = LinearConstraint(lambda W: W.sum(1), 0, params=[model.weight])
    opt, losses = UAPD(model.parameters(), constraints=rows), []
    for _ in range(100):
        opt.zero_grad()
        loss = (model(X) - y).square().mean()
        loss.backward()
        opt.step()
        losses.append(loss.item())
    assert max(losses[30:]) < 0.1 * losses[0]
