"""Helpers and small types that depend on nothing else in the package."""
