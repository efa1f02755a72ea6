"""Reads a run, and returns a verdict. Nothing here changes the run."""
