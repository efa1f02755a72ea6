"""The metric, and the sizes of x and of the forces on it."""
