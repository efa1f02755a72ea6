"""Train a convolutional network on handwritten digits, with constraints that hold at every step.

The first layer's filters each sum to zero, so the network cannot see a change of brightness. The
digits are scikit-learn's copy of E. Alpaydin and C. Kaynak's.
"""

import torch
from sklearn.datasets import load_digits
from torch import nn

from torch_uapd import UAPD, LinearConstraint

torch.manual_seed(0)
images, labels = map(torch.tensor, load_digits(return_X_y=True))
images = images.float().view(-1, 1, 8, 8) / 16
training, test = torch.randperm(len(images)).tensor_split([1400])

model = nn.Sequential(nn.Conv2d(1, 16, 3), nn.ReLU(), nn.Flatten(), nn.Linear(16 * 36, 10))
blind = LinearConstraint(lambda W: W.sum((1, 2, 3)), 0, params=[model[0].weight])
opt = UAPD(model.parameters(), constraints=blind, weight_decay=1e-4)

for _ in range(25):
    for rows in training[torch.randperm(len(training))].split(64):
        opt.zero_grad()
        nn.functional.cross_entropy(model(images[rows]), labels[rows]).backward()
        opt.step()

accuracy, brighter = (
    (model(images[test] + shift).argmax(1) == labels[test]).float().mean().item()
    for shift in (0, 3)
)
print(f"accuracy {accuracy:.3f}, and {brighter:.3f} on images that are far brighter")
print(f"largest sum of a filter {opt.stats.feasibility:.0e}")
