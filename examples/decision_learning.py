"""Train a forecaster of returns through the portfolio that its forecasts lead to.

The forecaster is linear and the market is not, so some error remains. Trained on its squared error,
it spends its weights on the large returns of assets that are too risky to hold. Trained through the
decision, it spends them where they change the portfolio. The market is simulated.
"""

import matplotlib.pyplot as plt
import torch

from torch_uapd import UAPD, argmin, prox

torch.manual_seed(0)
features = torch.randn(3000, 4)
volatility = torch.linspace(0.5, 3, 12)
signal = features @ torch.randn(4, 12) / 2
returns = volatility * (signal.clamp(max=0.5) ** 3 / 2 + 0.2 * torch.randn(3000, 12))
risk = volatility.square().diag() / 2
held_out = slice(2000, None)


def utility(weights: torch.Tensor, returns: torch.Tensor) -> torch.Tensor:
    return ((returns - weights @ risk / 2) * weights).sum(1)


def portfolios(forecasts: torch.Tensor) -> torch.Tensor:
    """Return the long-only weights that would be best if the forecasts came true."""
    start = torch.zeros_like(forecasts)
    return argmin(lambda w: -utility(w, forecasts), start, prox=prox.Simplex()).x


losses = {
    "squared error": lambda forecasts, truth: (forecasts - truth).square().mean(),
    "through the decision": lambda forecasts, truth: -utility(portfolios(forecasts), truth).mean(),
}
best = utility(portfolios(returns[held_out]), returns[held_out]).mean()
regrets = {name: [] for name in losses}
for name, loss in losses.items():
    torch.manual_seed(1)
    forecaster = torch.nn.Linear(4, 12)
    opt = UAPD(forecaster.parameters())
    for step, days in enumerate(torch.randint(2000, (201, 64))):
        if step % 20 == 0:
            with torch.no_grad():
                chosen = portfolios(forecaster(features[held_out]))
            regrets[name].append(float(best - utility(chosen, returns[held_out]).mean()))
        opt.zero_grad()
        loss(forecaster(features[days]), returns[days]).backward()
        opt.step()
    print(f"{name}: held-out utility is {regrets[name][-1]:.3f} below that of perfect foresight")

plt.figure(figsize=(6, 3.2), layout="constrained")
for name, curve in regrets.items():
    plt.plot(range(0, 201, 20), curve, marker=".", label=name)
plt.ylim(bottom=0)
plt.xlabel("training step")
plt.ylabel("held-out regret")
plt.legend(title="loss")
plt.savefig("decision_learning.png")
