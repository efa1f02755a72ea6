"""Algorithm 1 and its line search."""
