"""Searches for a better point than the iterate, outside the phases."""
