"""The v step, which both engines use: a proximal step that can also meet the constraints."""
