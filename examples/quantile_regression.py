"""Fit five quantile curves of diabetes progression against body mass index, which may not cross.

Data: the first 40 patients of the diabetes study of Efron, Hastie, Johnstone and Tibshirani, as
scikit-learn ships it. In so small a sample, curves that are fitted separately cross.
"""

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_diabetes

from torch_uapd import UAPD, LinearConstraint

features, y = (torch.tensor(data[:40]) for data in load_diabetes(return_X_y=True, scaled=False))
bmi, levels = features[:, 2], torch.linspace(0.1, 0.9, 5, dtype=torch.float64)
grid = torch.linspace(bmi.min(), bmi.max(), 50, dtype=torch.float64)
X, X_grid = (torch.vander((values - 30) / 10, 4) for values in (bmi, grid))  # cubics
B = torch.zeros(4, 5, dtype=torch.float64, requires_grad=True)


def pinball() -> torch.Tensor:
    residuals = y[:, None] - X @ B
    return torch.maximum(levels * residuals, (levels - 1) * residuals).mean()


figure, axes = plt.subplots(1, 2, figsize=(8, 3.4), sharey=True, layout="constrained")
ordered = LinearConstraint(lambda B: (X_grid @ B).diff(dim=1), lb=0, params=B)
fits = {"each on its own": None, "in order": ordered}
for axis, (title, rows) in zip(axes, fits.items(), strict=True):
    opt = UAPD([B], constraints=rows)
    result = opt.solve(pinball)
    crossing = ordered().abs().max()
    print(f"{title}: {result.status}, loss {result.objective:.3f}, crossing by {crossing:.1f}")
    axis.scatter(bmi, y, s=8, color="0.7")
    axis.plot(grid, (X_grid @ B).detach(), label=[f"{level:.0%}" for level in levels])
    axis.set(title=title, xlabel="body mass index")

axes[0].set_ylabel("progression after one year")
figure.legend(*axes[1].get_legend_handles_labels(), loc="outside right", reverse=True)
figure.savefig("quantile_regression.png")
