"""The proximal bundle method, and the solver of its subproblem."""
