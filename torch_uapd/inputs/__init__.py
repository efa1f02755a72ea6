"""Checks the user's arguments and parameter groups, and builds the problem from them."""
