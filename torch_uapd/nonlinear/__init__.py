"""Non-linear constraints, as an augmented Lagrangian on top of both engines."""
