"""Small training set-ups for the tests of the optimizer's place in a training loop."""

import torch
from helpers.own_terms import OwnBall
from torch import nn

from torch_uapd import UAPD, LinearConstraint, prox


def data(rows=64, columns=6, dtype=torch.float64):
    generator = torch.Generator().manual_seed(0)
    X = torch.randn(rows, columns, generator=generator, dtype=dtype)
    noise = torch.randn(rows, 1, generator=generator, dtype=dtype)
    return X, X @ torch.linspace(-1, 1, columns, dtype=dtype)[:, None] + 0.1 * noise


def least_squares(X, y):
    """Return the weights and the bias of the best fit whose weights sum to 1."""
    Z = torch.cat([X, torch.ones_like(y)], 1).double()
    row = torch.cat([torch.ones(1, X.shape[1]), torch.zeros(1, 1)], 1).double()
    K = torch.cat([torch.cat([Z.T @ Z, row.T], 1), torch.cat([row, torch.zeros(1, 1)], 1)])
    return torch.linalg.solve(K, torch.cat([Z.T @ y.double(), torch.ones(1, 1)]))[:-1, 0]


def flat(model):
    return torch.cat([p.detach().flatten() for p in model.parameters()])


def distance(model, answer):
    return float((flat(model) - answer).abs().max())


def sums_to_one(model):
    return LinearConstraint(torch.ones(model.weight.numel()), 1.0, params=[model.weight])


def network(*middle):
    return nn.Sequential(nn.Linear(6, 8), *middle, nn.Linear(8, 1))


def backward_closure(opt, loss_of):
    def closure():
        opt.zero_grad()
        loss = loss_of()
        loss.backward()
        return loss

    return closure


def run(opt, closure, steps):
    return [float(opt.step(closure)) for _ in range(steps)]


def identical(a, b):
    """Whether two nests of containers, numbers and tensors agree in every bit."""
    if isinstance(a, dict):
        return identical(list(a.items()), list(b.items()))
    if isinstance(a, list | tuple):
        return len(a) == len(b) and all(map(identical, a, b))
    if isinstance(a, torch.Tensor):
        return isinstance(b, torch.Tensor) and a.dtype == b.dtype and a.equal(b)
    return repr(a) == repr(b)


class Fit:
    """A linear regression whose weights sum to 1, with more to satisfy in the other kinds."""

    def __init__(self, kind="equalities", dtype=torch.float64, batches=False, seed=0, **options):
        torch.manual_seed(seed)
        self.X, self.y = data(dtype=dtype)
        self.model, self.batches = nn.Linear(6, 1, dtype=dtype), batches
        weight = self.model.weight
        self.constraints = constraints = {"sum": sums_to_one(self.model)}
        if kind == "ranges":
            rows = torch.eye(6)[1:] - torch.eye(6)[:-1]
            constraints["steps"] = LinearConstraint(rows, lb=0.0, ub=0.3, params=[weight])
        term = {"equalities": None, "ranges": prox.L1(0.05), "ball": OwnBall(1.0)}[kind]
        groups = [{"params": [weight], "prox": term}, {"params": [self.model.bias]}]
        self.opt = UAPD(groups, constraints=constraints, **options)

    def loss(self):
        start = 16 * (self.opt.stats.step % 4)
        rows = slice(start, start + 16) if self.batches else slice(None)
        return nn.functional.mse_loss(self.model(self.X[rows]), self.y[rows])

    def run(self, steps):
        run(self.opt, self.loss, steps)
        return self

    def snapshot(self):
        return flat(self.model), self.opt.state_dict()

    @property
    def error(self):
        return distance(self.model, least_squares(self.X, self.y))


def parameters(*shapes, dtype=torch.float32):
    torch.manual_seed(0)
    return [nn.Parameter(torch.randn(shape, dtype=dtype)) for shape in shapes]


def pull(opt, params, steps, target=1.0, noise=0.1):
    """Step towards a target on noisy gradients. Other parameters get no gradient."""
    for _ in range(steps):
        opt.zero_grad()
        for p in params:
            p.grad = p.detach() - target + noise * torch.randn_like(p)
        opt.step()
    return opt
