"""A step that needs one gradient and no loss: the paper's x, y and v, with no line search.

v takes a proximal step, x is its running mean, and the gradient is taken at y, between the two.
The iterate holds y, because the parameters do, and x is recovered from y and v.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..state import Phase, State
from ..subproblem import neighbours
from ..subproblem.geometry import Geometry
from ..subproblem.minimiser import Minimiser
from ..subproblem.problem import Problem

_MEMORY = 12  # x is the mean of about the last twelfth of the v's.
_MIX = 0.1  # the least share of v in y
# τ is this multiple of the distance travelled over the root of Σ‖∇h‖². Less trains a recurrent
# network too slowly, and much more lets a ReLU network die.
_STEP = 1.8
_FIRST_RADIUS = 1e-3  # relative to ‖x‖: it grows by orders of magnitude within a few dozen steps
_FADE = 0.25  # Old gradients lose weight as this power of j, so that τ recovers as they shrink.
# Noise and overshooting carry v away too, which would lengthen the steps and so carry it further.
# So the squared distance counts only up to this multiple of the gradients' outward push. On a
# straight way without noise, it is twice that.
_PUSH = 8
_FORGETTING = 0.01  # of the mean squares
_FLOOR = 0.01  # An entry with less than this share of the mean square gets no longer step for it.
# A new metric costs a factorisation. It comes when the run has grown by this share, or so often.
_GROWTH, _LONGEST = 0.2, 100
_MEASURE_EVERY, _EARLY = 4, 40  # The distances change slowly after the early steps.


@dataclass
class OneGradient(Phase):
    start: Tensor
    squares: Tensor  # the recent mean of each entry's squared gradient
    radius: float = 0.0  # how far y has been from the start
    total: float = 0.0  # Σ‖∇h‖², without the part that the constraints absorb
    effective: float = 1.0  # the share of ‖∇h‖² that moved v, when that was last measured
    push: float = 0.0  # Σ⟨v⁺ − v, y − start⟩, which never falls below zero
    j: int = 0
    j_metric: int = 0  # the next step that takes a new metric
    is_feasible: bool = False

    @classmethod
    def begin(cls, y: Tensor) -> OneGradient:
        return cls(y, torch.zeros_like(y))

    def shift(self, s: State, y: Tensor) -> None:
        """Go on from parameters that the user has set, or under new constraints."""
        edit = y - s.x
        self.start, self.is_feasible, self.effective = self.start + edit, False, 1.0
        s.iterate.jump(y, s.iterate.v + edit)

    def measure(self, p: Problem, s: State, gradient: Tensor) -> Tensor:
        """Take note of the gradient, and return its squared norm, not yet fetched to the host."""
        square, weight = gradient.square(), max(_FORGETTING, 1 / (self.j + 1))
        if self.j >= self.j_metric:
            self.j_metric = self.j + min(_LONGEST, int(_GROWTH * self.j) + 1)
            squares = self.squares.lerp(square, weight)
            squares /= squares.mean().clamp(min=p.tiny)
            s.metric.adopt(p.geometry.even_out(squares).add_(_FLOOR).rsqrt_())
            self.is_feasible = False  # Rounding adds up in x.
        assert s.metric.T is not None
        size = square.dot(s.metric.T)
        self.squares = square.lerp_(self.squares, 1 - weight)
        return size

    def descend(self, base: Problem, s: State, gradient: Tensor, size: float, loss: float) -> bool:
        """Step with a gradient of this squared norm. Return False if an exact step falls short."""
        p, now = s.view(base), s.iterate
        geometry = p.geometry
        mix = _mix(self.j)
        x, v = now.x.lerp(now.v, -mix / (1 - mix)), now.v
        if not self.is_feasible:
            if (admitted := _admitted(base.unscaled if p.exact else base, x)) is None:
                return False
            back = admitted - x  # It is no distance travelled.
            x, v, self.start = admitted.clone(), v + back, self.start + back
            v = geometry.start(v) if geometry.is_bregman else v
        if not self.j:
            v = self.start = x.clone()
            self.radius = _FIRST_RADIUS * (geometry.norm(x) + 0.01)
        self.total *= 1 - _FADE / (self.j + _FADE + 1)
        # The second term clips a spike: no step is longer than about 2/√j radii.
        total = max(self.total + size, self.effective * size * self.j)
        tau = min(_STEP * self.radius / math.sqrt(total), p.longest_step) if total else 0.0
        step, lam = _proximal_step(p, s, v, gradient, tau) if tau else (None, now.lam)
        if step is not None and not step.solved:
            return False
        new_v, lam_hat = (x.clone(), lam) if step is None else (step.v, step.lam)

        self.j, self.is_feasible = self.j + 1, True
        share = _MEMORY / (self.j + _MEMORY)
        reach = 1 - (1 - share) * (1 - _mix(self.j))
        y = x.lerp_(new_v, reach)
        y = geometry.start(y) if geometry.terms else y  # Recovering x has rounded it.
        every = 1 if self.j < _EARLY else _MEASURE_EVERY
        if tau and self.j % every == 0:
            travelled, moved, push = _distances(geometry, y, self.start, new_v, v)
            self.push = max(0.0, self.push + every * (push - reach * moved))  # as of the last y
            self.radius = max(self.radius, math.sqrt(max(0.0, min(travelled, _PUSH * self.push))))
            self.effective = min(1.0, moved / tau / tau / size) if size else self.effective
        self.total += self.effective * size
        now.glide(y, loss, new_v, lam, lam_hat, share)
        s.pace.report(1 / tau if tau else s.pace.M, share)
        return True


def _mix(j: int) -> float:
    """Return the share of v in y after j steps."""
    return max(_MIX, _MEMORY / (j + _MEMORY)) if j else 0.0


def _distances(
    geometry: Geometry, y: Tensor, start: Tensor, new_v: Tensor, v: Tensor
) -> list[float]:
    """Return ‖y − start‖², ‖v⁺ − v‖² and their inner product, in one transfer."""
    way, dual = geometry.between(y, start)
    travelled = way.dot(dual)
    del dual  # Its memory is still in the cache, for the next vector.
    move, dual = geometry.between(new_v, v)
    return torch.stack([travelled, move.dot(dual), way.dot(dual)]).tolist()


def _admitted(p: Problem, x: Tensor) -> Tensor | None:
    """Return the nearest feasible point, in the units that the user chose x in."""
    if p.has_exact_rows and p.is_plane:
        return p.onto_plane(p.onto_plane(x.clone()))  # Once leaves the rounding of a long way.
    return neighbours.start(p, x)


def _proximal_step(
    p: Problem, s: State, v: Tensor, gradient: Tensor, tau: float
) -> tuple[Minimiser, Tensor]:
    """Return the v step, and the next λ."""
    lam, system = s.iterate.lam, p.system
    if p.is_plane:
        step = p.slide(v, gradient, tau)
    elif not p.has_dual_steps:
        step = p.minimise(p.geometry.mirror(v), gradient, lam, tau)
    else:
        # While τ grows, the λ that a tiny τ needed to mend the rows would be far too large.
        lam = lam * min(1.0, 1 / (tau * s.pace.M)) if s.pace.M else lam
        sigma = p.W / (2 * tau * p.squared_norm)
        step = p.minimise(
            p.geometry.mirror(v), gradient, system.ascend(lam, system.apply(v), sigma), tau
        )
        return step, system.ascend(lam, system.apply(step.v), sigma)
    return step, step.lam
