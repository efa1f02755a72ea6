"""The proximal bundle method, and the solvers of its subproblem."""
