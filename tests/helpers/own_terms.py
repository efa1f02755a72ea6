"""A term as a user would write it. Its derivative is unknown, so it gets the paper's steps."""

from torch_uapd import prox


class OwnBall(prox.L2Ball):
    def prox(self, z, step):
        return super().prox(z, step)
