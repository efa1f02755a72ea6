"""A step leaves the user's data, buffers and gradients as one forward pass would."""

import threading

import pytest
import torch
from helpers.training import data, flat, network, run
from torch import nn
from torch.utils.checkpoint import checkpoint

from torch_uapd import UAPD

X, y = data(dtype=torch.float32)


def mse(model, inputs=X, targets=y):
    return (model(inputs) - targets).square().mean()


class Remembering(nn.Linear):
    """After each call, `update(self, x)` changes the buffer `memory`."""

    def __init__(self, start, update):
        super().__init__(6, 1)
        self.register_buffer("memory", start)
        self.update, self.found = update, []

    def forward(self, x):
        self.found.append(None if self.memory is None else self.memory.clone())
        self.update(self, x)
        return super().forward(x)


@pytest.mark.parametrize(
    "update",
    [lambda m, x: setattr(m, "memory", x.detach()), lambda m, x: setattr(m.memory, "data", x)],
    ids=["rebound", "through data"],
)
def test_a_buffer_that_refers_to_the_batch_is_rewound_without_writing_to_it(update):
    inputs, model = X.clone(), Remembering(previous := torch.zeros(16, 6), update)
    opt, previous = UAPD(model.parameters()), previous.clone()
    for batch, targets in zip(inputs.split(16), y.split(16), strict=True):
        model.found.clear()
        opt.step(lambda batch=batch, targets=targets: mse(model, batch, targets))
        assert len(model.found) > 1
        assert all(found.equal(previous) for found in model.found)
        previous = batch
    assert inputs.equal(X)
    assert inputs._version == 0


@pytest.mark.parametrize("start", [None, torch.zeros(1)], ids=["none", "short"])
def test_a_cache_that_grows_is_left_alone(start):
    def grow(module, x):
        if module.length < len(x):
            module.memory, module.length = torch.ones(len(x)), len(x)
        assert len(module.memory) == module.length

    model = Remembering(start, grow)
    model.length, opt = 0, UAPD(model.parameters())
    for rows in (8, 16, 64):
        opt.step(lambda rows=rows: mse(model, X[:rows], y[:rows]))
    assert len(model.memory) == 64


def test_a_buffer_that_shares_a_parameters_memory_does_not_undo_the_step():
    model, plain = Remembering(None, lambda *_: None), nn.Linear(6, 1)
    plain.load_state_dict(model.state_dict())
    model.memory = model.weight.detach()
    for each in model, plain:
        run(UAPD(each.parameters()), lambda each=each: mse(each), 5)
    assert flat(model).equal(flat(plain))


@pytest.mark.parametrize(("size", "idle", "missed"), [(3, 2, 0), (10**5, 0, 0), (10**5, 2, 1)])
def test_a_buffer_that_starts_to_advance_later(size, idle, missed):
    """A large one has no copy until it has been seen to change, which costs one step."""
    model = Remembering(torch.zeros(size), lambda m, _: m.training and m.memory.add_(1)).eval()
    run(opt := UAPD(model.parameters()), lambda: mse(model), idle)
    run(opt, lambda: mse(model.train()), missed)
    before = model.memory[0].item()
    run(opt, lambda: mse(model.train()), 3)
    assert model.memory[0] == before + 3


def test_lazy_batch_norm_advances_once_from_the_first_step():
    model = network(norm := nn.LazyBatchNorm1d(affine=False))
    UAPD(model.parameters()).step(lambda: mse(model))
    torch.testing.assert_close(norm.running_mean, 0.1 * model[0](X).mean(0))
    assert not norm._forward_pre_hooks


@pytest.mark.parametrize("rebinds", [False, True])
def test_functional_call_advances_the_buffers_that_it_is_given(rebinds):
    def count(module, _):
        module.memory = module.memory + 1 if rebinds else module.memory.add_(1)

    model = Remembering(own := torch.zeros(()), count)
    lent = {"memory": torch.full((), 10.0)}
    opt = UAPD(model.parameters())
    run(opt, lambda: mse(lambda x: torch.func.functional_call(model, lent, x)), 4)
    assert (model.memory is own, own.item()) == (True, 0)
    assert rebinds or lent["memory"] == 14


def test_an_ensemble_under_vmap():
    models = [network(nn.BatchNorm1d(8)).eval() for _ in range(2)]
    params, buffers = torch.func.stack_module_state(models)
    ensemble = torch.vmap(lambda *state: torch.func.functional_call(models[0], state, X))
    losses = run(UAPD(params.values()), lambda: mse(lambda _: ensemble(params, buffers)), 10)
    assert losses[-1] < losses[0] / 10


def test_another_threads_model_is_left_alone():
    model, other = network(), nn.BatchNorm1d(6)

    def closure():
        (thread := threading.Thread(target=other, args=[X])).start()
        thread.join()
        return mse(model)

    run(opt := UAPD(model.parameters()), closure, 3)
    assert other.num_batches_tracked == opt.stats.closure_calls


@pytest.mark.parametrize("line_search", [True, False])
@pytest.mark.parametrize("reentrant", [False, True])
def test_other_tensors_keep_their_gradients(reentrant, line_search):
    body, head = nn.Linear(6, 6), nn.Linear(6, 1)
    body.weight.grad = grad = torch.ones(6, 6)
    top = (lambda x: checkpoint(head, x, use_reentrant=True)) if reentrant else head
    opt, start = UAPD(head.parameters(), line_search=line_search), head.weight.clone()
    for _ in range(5):
        opt.step(lambda: mse(lambda x: top(body(x))))
    assert (body.weight.grad is grad, grad.sum(), body.bias.grad) == (True, 36, None)
    assert not head.weight.equal(start)


def test_one_optimizer_inside_anothers_closure():
    """min over a of (a − 3)² + min over b of (b − 2a)² + b², which is (a − 3)² + 2a²."""
    a, b = (torch.zeros((), dtype=torch.float64, requires_grad=True) for _ in range(2))

    def outer():
        twice = a * torch.tensor(2.0)  # a graph that every inner call shares
        UAPD([b]).solve(lambda: (b - twice) ** 2 + b**2, tol=1e-10)
        return (a - 3) ** 2 + (b.detach() - twice) ** 2 + b.detach() ** 2

    assert UAPD([a]).solve(outer).converged
    assert a.item() == pytest.approx(1)
