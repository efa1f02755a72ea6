"""Standard errors of a constrained fit."""
