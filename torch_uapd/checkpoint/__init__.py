"""Checkpoints: the schema of the present format, and the migrations from earlier ones."""

from .transfer import Loaded, load, momenta, save

__all__ = ["Loaded", "load", "momenta", "save"]
