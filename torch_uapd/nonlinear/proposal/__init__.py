"""Lets SLSQP or an interior-point method propose a solution, and tests what they find."""
