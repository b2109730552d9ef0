"""How far the fixed point of x = F(x) is, when F hardly restores one direction.

Near a phase transition F has an eigenvalue λ close to 1. A residual r = F(x) − x in that direction then
means a distance r/(1 − λ), and the impurity solver's error is amplified alike.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.linalg import norm

from ..arrays import Array


def _nothing() -> Array:
    return np.zeros(0)


@dataclass(frozen=True)
class SlowMode:
    """The step of the loop that changed the residual least. Vectors are real, and of relative size."""

    amplification: float = 1.0  # 1/|1 − λ|
    direction: Array = field(default_factory=_nothing)  # of that step, of length 1
    slopes: Array = field(default_factory=_nothing)  # of the observables along it
    measured_at: Array = field(default_factory=_nothing)
    previous: list[Array] = field(default_factory=list)  # the last x, residual and observables
    least_distance: float = 0.0

    def after(self, x: Array, residual: Array, observables: Array, jumped: bool) -> "SlowMode":
        """With one more iteration. If F has `jumped` since the last one, their difference is no slope."""
        mode = replace(self, previous=[x, residual, observables], least_distance=0.0)
        if not self.previous:
            return mode
        step, change, drift = (new - old for new, old in zip(mode.previous, self.previous, strict=True))
        length = float(norm(step))
        # A jump of the solver can cancel the residual by chance, but only a step gets nearer.
        mode = replace(mode, least_distance=max(0.0, self.distance(self.previous[1]) / 2 - length))
        if jumped or not norm(change) > 0 or length <= mode.present_amplification * norm(change):
            return mode
        found = length / float(norm(change))
        return replace(
            mode, amplification=found, direction=step / length, slopes=drift / length, measured_at=x
        )

    def inherited(self) -> "SlowMode":
        """For another run that starts here. It may seem converged before any step has shown the mode."""
        return replace(self, previous=[], least_distance=0.0)

    @property
    def present_amplification(self) -> float:
        """Away from where it was measured, λ may have changed by as much as x has."""
        if not self.direction.size:
            return 1.0
        return max(1.0, 1 / (1 / self.amplification + float(norm(self.previous[0] - self.measured_at))))

    def distance(self, residual: Array) -> float:
        """Newton's estimate of the way to the fixed point along this mode."""
        if not self.direction.size:
            return 0.0
        # The other modes are not orthogonal to it, so their residual may cancel some of its own.
        along = max(abs(residual @ self.direction), norm(residual) / 4)
        return max(self.present_amplification * float(along), self.least_distance)

    def errors(self, noise: float) -> Array | float:
        """Of the observables: from the way left to go, and from an error of the size `noise` in F.

        At a critical point the residual is cubic in x. So Newton's step covers as little as a third of
        the way, and `noise` moves the fixed point by no more than its cube root.
        """
        if not self.direction.size:
            return 0.0
        shift = min((self.present_amplification - 1) * noise, noise ** (1 / 3) / 2)
        return np.abs(self.slopes) * (3 * self.distance(self.previous[1]) + shift)
