"""Fill in the missing half of a photograph's pixels with the least total variation.

The total variation is the cost of soft rows: each difference between neighbours should be zero.
Data: china.jpg by danielbuechele (CC BY 2.0), as scikit-learn ships it. The gaps are simulated.
"""

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_sample_image

from torch_uapd import UAPD, LinearConstraint, prox

photo = torch.tensor(load_sample_image("china.jpg")[40:232:4, 100:292:4].mean(2) / 255)
torch.manual_seed(0)
known = torch.rand(photo.shape) < 0.5


def differences(image: torch.Tensor) -> torch.Tensor:
    return torch.cat([image.diff(dim=0).flatten(), image.diff(dim=1).flatten()])


image = photo.where(known, 0.5).requires_grad_()
bounds = prox.Box(photo.where(known, 0), photo.where(known, 1))  # with no width where known
opt = UAPD([image], constraints=LinearConstraint(differences, 0, penalty=1), prox=bounds)
result = opt.solve()  # The rows are the whole objective, so there is no closure.

print(result)
print(f"Mean error of the filled pixels: {(image - photo)[~known].abs().mean():.3f} of full scale")

panels = {"original": photo, "known pixels": photo.where(known, 0), "filled in": image.detach()}
figure, axes = plt.subplots(1, 3, figsize=(7.5, 2.8), layout="constrained")
for axis, (title, pixels) in zip(axes, panels.items(), strict=True):
    axis.imshow(pixels.numpy(), cmap="gray", vmin=0, vmax=1, interpolation="nearest")
    axis.set(title=title, xticks=[], yticks=[])
figure.savefig("inpainting.png")
