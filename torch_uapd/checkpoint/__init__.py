"""Checkpoints: the schema of the present format, and the migrations from earlier ones."""

from .transfer import KEY, Loaded, load, momenta, save

__all__ = ["KEY", "Loaded", "load", "momenta", "save"]
