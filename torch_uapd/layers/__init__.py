"""`argmin` and `Projection`: batches of problems, and gradients through their solutions."""
