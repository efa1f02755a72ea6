"""Cut a portfolio's CVaR, its mean loss on the worst 5% of days, by trading at most 30% of it.

The market is simulated: 2,000 days of 30 assets with heavy tails, driven by 3 factors.
"""

import matplotlib.pyplot as plt
import torch
from torch.distributions import StudentT

from torch_uapd import UAPD, LinearConstraint, prox

torch.manual_seed(0)
factors = StudentT(4).sample((2000, 3)) @ (0.004 + 0.004 * torch.randn(3, 30))
returns = (factors + 0.01 * StudentT(4).sample((2000, 30))).double()
held = torch.full((30,), 1 / 30, dtype=torch.float64)


def cvar(weights: torch.Tensor) -> torch.Tensor:
    return (-returns @ weights).topk(100).values.mean()


w = held.clone().requires_grad_()
turnover = prox.L1Ball(0.3, center=held)
opt = UAPD([w], constraints=LinearConstraint(torch.sum, 1), prox=turnover + prox.NonNegative())
result = opt.solve(lambda: cvar(w))

print(result)
print(f"CVaR falls from {cvar(held):.2%} to {result.objective:.2%}.")
print(f"{(w != held).sum()} assets trade, {(w - held).abs().sum():.0%} of the portfolio in all.")

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
left.bar(range(30), 100 * (w.detach() - held))
left.set(xlabel="asset", ylabel="trade, % of the portfolio")
for name, weights in ("before", held), ("after", w.detach()):
    right.plot(range(1, 101), 100 * (-returns @ weights).topk(100).values, label=name)
right.set(xlabel="the worst days, by rank", ylabel="loss, %")
right.legend()
figure.savefig("cvar_turnover.png")
