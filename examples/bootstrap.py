"""Bootstrap a logistic regression whose weights may not be negative, with 1,000 fits in one call.

A weight at or near its bound is not normally distributed, so the resampled fits show its
uncertainty better than a standard error would.
Data: Breast Cancer Wisconsin (Wolberg, Street and Mangasarian), as scikit-learn ships it.
"""

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_breast_cancer
from torch.nn.functional import softplus

from torch_uapd import argmin, prox

data = load_breast_cancer()
names = data.feature_names[[0, 1, 4, 5, 6, 8]]
X = torch.tensor(data.data[:, [0, 1, 4, 5, 6, 8]])
X = torch.cat([(X - X.mean(0)) / X.std(0), torch.ones(len(X), 1)], 1)
malignant = torch.tensor(1.0 - data.target)

# A resample is the number of times that it draws each patient. The first row is the data itself.
torch.manual_seed(0)
draws = torch.randint(len(X), (1000, len(X)))
counts = torch.stack([torch.ones(len(X)), *(row.bincount(minlength=len(X)) for row in draws)])


def losses(weights: torch.Tensor) -> torch.Tensor:
    scores = weights @ X.T
    return (counts * (softplus(scores) - malignant * scores)).sum(1)


signs = prox.Box(lb=[0] * 6 + [-torch.inf])  # The intercept is free.
fits = argmin(losses, X.new_zeros(len(counts), 7), prox=signs).x
estimate, resampled = fits[0, :6], fits[1:, :6]

for name, value, samples in zip(names, estimate, resampled.T, strict=True):
    low, high = samples.quantile(samples.new_tensor([0.025, 0.975]))
    at_zero = (samples == 0).double().mean()
    print(f"{name:17} {value:5.2f}   95% from {low:.2f} to {high:.2f}, zero in {at_zero:.0%}")

figure, axes = plt.subplots(2, 3, figsize=(8, 3.8), layout="constrained")
for axis, name, value, samples in zip(axes.flat, names, estimate, resampled.T, strict=True):
    axis.hist(samples.numpy(), bins=30)
    axis.axvline(value, color="black")
    axis.set(title=name, yticks=[])
figure.supxlabel("weight, per standard deviation of the feature")
figure.savefig("bootstrap.png")
