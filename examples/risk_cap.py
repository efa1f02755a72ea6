"""Find the long-only portfolios of highest return, for a range of caps on their volatility.

The market is simulated: 60 assets, driven by 4 random factors. No asset may exceed 10%.
"""

import matplotlib.pyplot as plt
import torch

from torch_uapd import UAPD, NonlinearConstraint, prox

torch.manual_seed(0)
loadings = 0.05 * torch.randn(60, 4, dtype=torch.float64)
loadings[:, 0] += 0.15  # the market, which moves nearly all assets together
covariance = loadings @ loadings.T + (0.1 + 0.2 * torch.rand(60)).square().diag()
returns = 0.02 + 0.4 * loadings[:, 0] + 0.01 * torch.randn(60)

w = torch.zeros(60, dtype=torch.float64, requires_grad=True)
risk = NonlinearConstraint(lambda w: (w @ covariance @ w).sqrt(), ub=1.0)
opt = UAPD([w], A=torch.ones(60), b=1, constraints={"risk": risk}, prox=prox.Box(0, 0.1))

caps, results, slopes = [0.12, 0.14, 0.16, 0.18, 0.2, 0.22], [], []
for cap in caps:
    risk.ub = cap  # Each solve starts from the last answer.
    results.append(opt.solve(lambda: -returns @ w))
    slopes.append(opt.duals["risk"].item())  # the return that one more unit of risk would bring
    print(
        f"volatility {cap:.0%}: {results[-1].status}, return {returns @ w:.2%} from "
        f"{w.count_nonzero()} assets, multiplier {slopes[-1]:.2f}"
    )

figure, axes = plt.subplots(figsize=(6, 3.6), layout="constrained")
axes.scatter(100 * covariance.diag().sqrt(), 100 * returns, 8, "silver", label="single assets")
best = [-100 * result.objective for result in results]
axes.plot([100 * cap for cap in caps], best, "o", label="best portfolios")
for cap, value, slope in zip(caps, best, slopes, strict=True):
    axes.plot([100 * cap - 0.8, 100 * cap + 0.8], [value - 0.8 * slope, value + 0.8 * slope], "C1")
axes.plot([], [], "C1", label="slope given by the multiplier")
axes.set(xlabel="volatility, %", ylabel="expected return, %")
axes.legend()
figure.savefig("risk_cap.png")
