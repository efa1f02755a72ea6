"""The stopping test. It measures a point into `Residuals`, and `decision.decide` reads those."""
