"""Train a network whose rate of positive predictions is nearly the same in two groups.

The constraint is on the predictions, so it is not linear in the weights. The data are simulated:
the second group scores lower on one feature, and the model never sees the group.
"""

import matplotlib.pyplot as plt
import torch
from torch import nn

from torch_uapd import UAPD, NonlinearConstraint

torch.manual_seed(0)
group = torch.rand(20_000) < 0.5
X = torch.randn(20_000, 6)
X[group, 0] -= 1.5
y = torch.bernoulli((X[:, 0] + 2 * X[:, 1] + X[:, 2] * X[:, 3] + 0.75).sigmoid())
seen, held_out = slice(None, 10_000), slice(10_000, None)


def gap(scores: torch.Tensor, in_group: torch.Tensor) -> torch.Tensor:
    return scores[~in_group].sigmoid().mean() - scores[in_group].sigmoid().mean()


def train(limit: float) -> torch.Tensor:
    """Return the gap and the accuracy on the held-out data, every 20 steps."""
    model = nn.Sequential(nn.Linear(6, 32), nn.ReLU(), nn.Linear(32, 1), nn.Flatten(0))
    parity = NonlinearConstraint(lb=-limit, ub=limit)
    opt, history = UAPD(model.parameters(), constraints={"parity": parity}), []
    for step, batch in enumerate(torch.randint(10_000, (800, 256))):
        scores = model(X[seen][batch])
        loss = nn.functional.binary_cross_entropy_with_logits(scores, y[seen][batch])
        loss = loss + parity.enforce(gap(scores, group[seen][batch]))
        opt.zero_grad()
        loss.backward()
        opt.step()
        if step % 20 == 19:
            with torch.no_grad():
                scores = model(X[held_out])
            accuracy = ((scores > 0) == y[held_out]).float().mean()
            history.append([gap(scores, group[held_out]), accuracy])
    print(
        f"limit {limit}: held-out gap {history[-1][0]:.3f}, accuracy {history[-1][1]:.1%}, "
        f"multiplier {opt.dual.item():.2f}"
    )
    return torch.tensor(history)


free, fair = train(1.0), train(0.05)

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
for name, history in ("no limit", free), ("limit of 0.05", fair):
    left.plot(range(20, 801, 20), history[:, 0], label=name)
    right.plot(range(20, 801, 20), 100 * history[:, 1])
left.axhline(0.05, color="grey", linestyle=":")
left.set(xlabel="step", ylabel="held-out gap in mean prediction")
right.set(xlabel="step", ylabel="held-out accuracy, %")
left.legend()
figure.savefig("equal_rates.png")
