"""Optimizers that were pickled in format 1 look for `Binding` here."""

from .constraints.registry import Binding

__all__ = ["Binding"]
