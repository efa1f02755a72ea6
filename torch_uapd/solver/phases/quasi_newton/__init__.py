"""The quasi-Newton method: its model, the solvers of that model, and its line search."""
