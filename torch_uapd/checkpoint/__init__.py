"""Checkpoints: the schema of the present format, and the migrations from earlier ones."""

from .moved import register_old_modules
from .transfer import KEY, Loaded, given_options, load, save

__all__ = ["KEY", "Loaded", "given_options", "load", "save"]

register_old_modules()
