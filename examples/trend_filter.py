"""Find a piecewise linear trend in a noisy series, by charging for each change of slope.

The series is simulated: 2,000 points around five straight pieces.
"""

import matplotlib.pyplot as plt
import torch

from torch_uapd import UAPD, LinearConstraint

torch.manual_seed(0)
slopes = torch.tensor([2.0, -3.0, 0.5, 4.0, -2.0], dtype=torch.float64) / 400
truth = slopes.repeat_interleave(400).cumsum(0)
y = truth + 0.7 * torch.randn(2000)

trend = torch.zeros_like(y, requires_grad=True)
# Soft rows: the objective gains 2000·Σ|second difference|, and most of those end at zero.
bends = LinearConstraint(lambda trend: trend.diff(n=2), 0, penalty=2000)
result = UAPD([trend], constraints=bends).solve(lambda: (trend - y).square().sum() / 2)

corners = (bends().abs() > 1e-9).nonzero()[:, 0] + 1
print(result)
print(f"The slope changes at {corners.tolist()}.")

plt.figure(figsize=(7, 3.2), layout="constrained")
plt.plot(y, ".", color="0.8", markersize=3)
plt.plot(truth, "k--", linewidth=1, label="truth")
plt.plot(trend.detach(), "o-", markevery=corners.tolist(), label="trend, and its corners")
plt.xlabel("time")
plt.legend()
plt.savefig("trend_filter.png")
