"""PyTorch's side of a step: parameters, closures, random state and ranks."""
