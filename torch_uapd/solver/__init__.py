"""The engine of `step(closure)` and `solve`. It works on one flat vector, with a line search.

Its functions take `p`, the `Problem` in the current metric, `h`, the loss, and `s`, the `State`.
"""
