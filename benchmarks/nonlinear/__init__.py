"""Non-linear constraints, against Cooper on mini-batches and SLSQP and CVXPY on full problems."""
