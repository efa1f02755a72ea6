"""The v step: a proximal step under g, Q and the rows. Nothing here knows about a run."""
