"""Connects the optimizer to the two engines, and runs the loop of `solve`."""
