"""Training on mini-batches under constraints, against tuned and parameter-free optimizers."""
