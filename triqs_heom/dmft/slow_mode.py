"""How far the fixed point of x = F(x) is, when F hardly restores one direction.

Near a phase transition F has an eigenvalue λ close to 1. A residual r = F(x) − x in that direction then
means a distance r/(1 − λ), and the impurity solver's error is amplified alike.
"""

from dataclasses import dataclass, field, replace
from typing import Any

from numpy.linalg import norm

from ..numerics.arrays import Array


@dataclass(frozen=True)
class SlowMode:
    """The step of the loop that changed the residual least. Vectors are real, and of relative size."""

    amplification: float = 1.0  # 1/|1 − λ|
    direction: Array | None = None  # of that step, of length 1
    measured_at: Array | None = None
    slopes: dict[str, Any] = field(default_factory=dict)  # of the observables along it
    previous: tuple[Any, ...] = ()  # the last x, residual and observables
    least_distance: float = 0.0

    def after(self, x: Array, residual: Array, observables: dict[str, Any], jumped: bool) -> "SlowMode":
        """With one more iteration. If F has `jumped` since the last one, their difference is no slope."""
        mode = replace(self, previous=(x, residual, observables), least_distance=0.0)
        if self.direction is not None and len(self.direction) != len(x):  # as from a run with other blocks
            return SlowMode(previous=mode.previous)
        if not self.previous:
            return mode
        step, change = x - self.previous[0], float(norm(residual - self.previous[1]))
        length = float(norm(step))
        # A jump of the solver can cancel the residual by chance, but only a step gets nearer.
        mode = replace(mode, least_distance=max(0.0, self.distance(self.previous[1]) / 2 - length))
        if jumped or not length > mode.present_amplification * change > 0:
            return mode
        slopes = {name: (observables[name] - old) / length for name, old in self.previous[2].items()}
        amplification, direction = length / change, step / length
        return replace(mode, amplification=amplification, direction=direction, measured_at=x, slopes=slopes)

    def inherited(self) -> "SlowMode":
        """For another run that starts here. It may seem converged before any step has shown the mode."""
        return replace(self, previous=())

    @property
    def present_amplification(self) -> float:
        """Away from where it was measured, λ may have changed by as much as x has."""
        moved = 0.0 if self.measured_at is None else float(norm(self.previous[0] - self.measured_at))
        return max(1.0, 1 / (1 / self.amplification + moved))

    def distance(self, residual: Array) -> float:
        """Newton's estimate of the way to the fixed point along this mode."""
        if self.direction is None:
            return 0.0
        # The other modes are not orthogonal to it, so their residual may cancel some of its own.
        along = max(abs(residual @ self.direction), norm(residual) / 4)
        return max(self.present_amplification * float(along), self.least_distance)

    def error(self, observable: str, noise: float) -> Any:
        return abs(self.slopes.get(observable, 0.0)) * self.uncertainty(noise)

    def uncertainty(self, noise: float) -> float:
        """Of x, from the way that is left to go, and from an error of F whose largest element is `noise`.

        At a critical point the residual is cubic in x. So Newton's step covers as little as a third of
        the way, and an error of F moves the fixed point by no more than its cube root.
        """
        typical = noise / 2  # as the vectors hold a root mean square
        shift = min((self.present_amplification - 1) * typical, typical ** (1 / 3) / 2)
        return float(3 * self.distance(self.previous[1]) + shift)
