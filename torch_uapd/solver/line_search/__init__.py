"""What two evaluations of h reveal: curvature, kinks, and a gradient that is wrong."""
