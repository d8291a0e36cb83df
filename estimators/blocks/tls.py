"""Recursive total least squares for z = slope * u, with noise on both."""

import math

from cellgauge.estimators.blocks.stateful import Stateful


class RecursiveTls(Stateful):
    """Minimises the Rayleigh quotient (R s^2 - 2 b s + c) / (s^2 + beta).

    `beta` is the variance of z's noise over u's. The starting slope counts as one exact pair whose
    u is `prior_u`.
    """

    def __init__(self, slope: float, beta: float, forgetting: float, prior_u: float = 0.0) -> None:
        self.slope = slope
        self.r, self.b, self.c = (prior_u**2 * slope**power for power in range(3))
        self._beta, self._forgetting = beta, forgetting

    def learn(self, u: float, z: float) -> None:
        mu, beta, slope = self._forgetting, self._beta, self.slope
        r = self.r = mu * self.r + u * u
        b = self.b = mu * self.b + u * z
        c = self.c = mu * self.c + z * z
        # Along slope + alpha u, the quotient's derivative vanishes at the roots of a quadratic.
        c1 = 2 * u**3 * b
        c2 = 2 * u**2 * (2 * b * slope + beta * r - c)
        c3 = 2 * u * (b * slope**2 + (beta * r - c) * slope - beta * b)
        if abs(c1) > 1e-100:
            alpha = (-c2 + math.sqrt(max(c2**2 - 4 * c1 * c3, 0.0))) / (2 * c1)
            self.slope = slope + alpha * u
