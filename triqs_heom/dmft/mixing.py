"""Anderson mixing that stays with solutions which plain iteration would also hold."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..numerics.arrays import Array

DEPTH = 5  # older steps tell of slopes elsewhere
AVERAGED = 4  # the fewest residuals in which scatter can be told from a trend
LONGEST_STEP = 12.0  # in units of the residual, unless a slower mode has been measured


@dataclass
class Anderson:
    """Extrapolates x = F(x) from the last few pairs (x, F(x) − x)."""

    steps: list[Array] = field(default_factory=list)  # differences of successive x
    changes: list[Array] = field(default_factory=list)  # and of their residuals
    previous: list[Array] = field(default_factory=list)  # the last x and residual
    recent: list[Array] = field(default_factory=list)  # the last few residuals
    boost: float = 1.0

    def forget_last(self) -> None:
        """F has jumped: its slopes remain useful, but a difference across the jump is not a slope."""
        self.previous = []

    def mean_of_noise(self, size: Callable[[Array], float], limit: float) -> Array | None:
        """The mean of the last residuals, if all are below `limit` and they largely cancel."""
        if len(self.recent) < AVERAGED:
            return None
        sizes, mean = [size(residual) for residual in self.recent], np.mean(self.recent, axis=0)
        return mean if max(sizes) < limit and size(mean) < 0.5 * np.mean(sizes) else None

    def relaxation(self, part: slice) -> float:
        """Aitken's share of this part of the residual. It is 1/2 if F turns a change without damping it."""
        if not self.steps or not (change := self.changes[-1][part]).any():
            return 0.5
        along = float(np.vdot(change, self.steps[-1][part]).real / np.vdot(change, change).real)
        return min(max(-along, 0.5), 1.0)

    def step(
        self, x: Array, residual: Array, measure: Callable[[Array], Array], amplification: float = 1.0
    ) -> Array:
        """The change to x. The linear map `measure` gives the real vector whose norm is minimised."""
        if self.previous:
            self.steps = [*self.steps, x - self.previous[0]][-DEPTH:]
            self.changes = [*self.changes, residual - self.previous[1]][-DEPTH:]
        self.previous, self.recent = [x, residual], [*self.recent, residual][-AVERAGED:]
        seen = measure(residual)
        size = np.linalg.norm(seen)
        if not self.steps or size == 0:
            return residual

        # Slopes measured over long steps are not the local ones: a ridge term, quadratic in the
        # length of the step like their error, lets them fade.
        changes = np.array([measure(change) for change in self.changes]).T
        lengths = np.array([np.linalg.norm(measure(step)) for step in self.steps])
        distance = np.cumsum(lengths[::-1])[::-1]
        ridge = np.diag(lengths * (0.002 + 0.05 * np.minimum(distance, 1)))
        wanted = np.concatenate([seen, np.zeros(len(ridge))])
        weights = np.linalg.lstsq(np.vstack([changes, ridge]), wanted, rcond=None)[0]
        step = residual - weights @ (np.array(self.steps) + np.array(self.changes))

        proposed = measure(step)
        if proposed @ seen < 0:
            # Against the flow lies an unstable solution, such as the paramagnet below the Néel
            # temperature, or the ghost of one that has just vanished. Hurry away from it instead.
            self.boost = min(1.5 * self.boost, 4.0)
            self.steps, self.changes = self.steps[-1:], self.changes[-1:]
            return self.boost * residual
        self.boost = 1.0
        return step * min(1.0, max(LONGEST_STEP, amplification) * size / np.linalg.norm(proposed))
