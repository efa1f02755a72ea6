"""The paper's M, β, γ and δ, and the rules that update them."""

from __future__ import annotations

import math
from dataclasses import dataclass

from .record import Record

_LEAST_BETA_AND_GAMMA = 1e-290  # With μ > 0, β falls geometrically and would reach zero.
_M_DECAY = 0.9  # M falls by this factor before each step: slowly, so that few trials are rejected.
_N_DECAY = 0.98  # N, the estimate of ‖A‖², falls by this factor, for the same reason.
_UNTESTED_DECAY = 0.5  # A first guess of M may be far too high.
# M may exceed the last step's curvature by this factor, as that step may have missed a stiff
# direction.
_MAX_M_OVER_CURVATURE = 1e4
# Rows have unit norm, so N far below 1 means only that v has not yet moved across them.
_LEAST_N = 1e-4
# ω stays above this multiple of M/‖A‖. Without a floor the iterates stop becoming feasible.
_OMEGA_FLOOR = 0.05
# Before ω has been measured, that multiple is near 1. It has halved after this many steps.
_OMEGA_FLOOR_HALF_LIFE = 10


@dataclass
class StepSizes(Record):
    """A cycle is the steps since the last restart. A constant is 0 until it has been guessed."""

    M: float = 0.0
    N: float = 0.0  # ‖A‖², or a local estimate of it
    beta: float = 1.0
    gamma: float = 0.0
    alpha: float = 0.0
    delta: float = 0.0
    omega: float = 0.0  # √(γ/β), the balance between the primal and the dual step
    distance: float = 0.0  # a guess of ‖x − x*‖
    D: float = 0.0  # the unit of δ
    j: int = 0  # the steps of Algorithm 1 in this cycle
    beta_start: float = 1.0
    tau_start: float = 1.0
    M_is_tested: bool = False  # whether a trial has been rejected since M was guessed
    has_poles: bool = False  # whether a trial has left the domain of h

    # The line search

    def relax(self, least_M: float, has_dual_steps: bool) -> None:
        """Try a longer step than the last."""
        decay = _M_DECAY if self.M_is_tested else _UNTESTED_DECAY
        self.M = max(decay * self.M, min(self.M, least_M))
        if has_dual_steps:
            self.N = max(_N_DECAY * self.N, _LEAST_N)

    def reject(self, curvature: float) -> None:
        """Raise M towards the curvature that a trial met: inf if it was not finite."""
        self.M = min(max(2 * self.M, curvature / 2), 8 * self.M)
        self.M_is_tested = True
        self.has_poles |= curvature == math.inf

    def note_pole(self) -> None:
        self.has_poles = True

    def recover(self, curvature: float) -> None:
        """If M far exceeds the curvature just met, remove half of the excess in logarithms."""
        if 0 < _MAX_M_OVER_CURVATURE * curvature < self.M:
            self.M = math.sqrt(self.M) * math.sqrt(_MAX_M_OVER_CURVATURE * curvature)

    def set_constants(self, *, M: float | None = None, N: float | None = None) -> None:
        """Set the estimates of h's curvature and of ‖A‖² that are given."""
        self.M = self.M if M is None else M
        self.N = self.N if N is None else N

    def accept(self, alpha: float, delta: float, mu: float) -> None:
        self.gamma = max((self.gamma + mu * alpha) / (1 + alpha), _LEAST_BETA_AND_GAMMA)
        self.beta = max(self.beta / (1 + alpha), _LEAST_BETA_AND_GAMMA)
        self.alpha = alpha
        self.delta = delta
        self.j += 1

    def contract(self, fraction: float) -> None:
        """Set β for a step outside Algorithm 1, after which this fraction of the error is left."""
        beta = min(self.beta, fraction)
        self.alpha = self.beta / beta - 1
        self.beta = beta
        self.gamma = self.M
        self.delta = 0.0

    def set_for_batch(self, M: float, fraction: float) -> None:
        """Set M and β for a mini-batch step, whose v has this weight in x."""
        self.M = self.gamma = M
        self.alpha = fraction / (1 - fraction)
        self.beta = fraction * self.beta_start
        self.delta = 0.0

    # Cycles

    def open_as_printed(self, N: float, gamma: float, D: float) -> None:
        self.M = self.M or 1.0
        self.N = N
        self.gamma = gamma
        self.D = D
        self.beta = 1.0
        self.beta_start = 1.0
        self.j = 0

    def open_without_dual_steps(self) -> None:
        self.N = 0.0
        self._open(self.M, 1.0)

    def open_with_dual_steps(self, L: float, steps: int) -> None:
        """Choose γ and β such that the first α is 1, after so many steps since a fresh start."""
        floor = max(_OMEGA_FLOOR, _OMEGA_FLOOR_HALF_LIFE / (_OMEGA_FLOOR_HALF_LIFE + steps))
        # At a kink M far exceeds L. The square of a tiny M would underflow.
        curvature = self.M * math.sqrt(min(1.0, L / self.M or 1.0))
        self.omega = max(self.omega, floor * curvature / math.sqrt(self.N))
        gamma = (self.M + math.hypot(self.M, 2 * math.sqrt(self.N) * self.omega)) / 2
        self._open(gamma, gamma / self.omega / self.omega)

    def _open(self, gamma: float, beta: float) -> None:
        self.gamma = gamma
        self.tau_start = 1 / gamma
        self.beta = beta
        self.beta_start = beta
        self.j = 0
        self.set_distance(self.distance)

    def continue_from(self, j: int) -> None:
        self.j = j

    def set_distance(self, distance: float) -> None:
        """Guess ‖x − x*‖. δ is in units of γ₀ times its square, as the Lyapunov function is."""
        self.distance = distance
        self.D = distance * distance / self.tau_start

    def balance(self, omega: float) -> None:
        self.omega = omega

    def measure_at(self, tau: float) -> None:
        """Set the step with which residuals are measured."""
        self.tau_start = tau

    # Guesses

    def guess(self, G: float, R: float, N: float | None) -> None:
        """Guess the unknown constants from G, the gradient's size, and R, that of x.

        N is given only for dual steps.
        """
        self.M = self.M or G / R
        self.distance = self.distance or R
        if N is not None and not (self.N and self.omega):
            self.N = N
            self.omega = G / R

    def override(self, gamma: float | None, D: float | None) -> None:
        """Take the user's γ₀ and δ in place of the guesses."""
        if gamma:
            self.beta = self.beta_start = self.beta * gamma / self.gamma
            self.gamma = gamma
        self.D = D or self.D

    def mark_M_untested(self) -> None:
        """Treat M as a guess again, because the loss may have changed."""
        self.M_is_tested = False

    def change_units(self, L: float) -> None:
        """Forget what was measured in another metric. h's curvature in the new one is L."""
        self.M = L
        self.omega = 0.0
        self.N = 0.0
        self.distance = 0.0
