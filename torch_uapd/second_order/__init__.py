"""Second derivatives, quadratic models and optimality systems, for batches of problems."""
