"""Estimates the metric, and the sizes of x and of the gradient in it."""
