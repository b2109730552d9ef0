"""From which state to relax, and how much of that start is left at the end.

Free flavours are a good start for a metal, and freeze excitations into a local moment. The thermal atom is
right for a local moment, and slow to screen it. The two starts approach the stationary state from different
sides, so their distance and their drifts give the slowest rate that matters.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .relaxation import Relaxed, Start

STARTS: tuple[Start, Start] = "free flavours", "atom"


class Transient(NamedTuple):
    """What an initial state leaves in ⟨n_i n_j⟩, and how fast that decays."""

    start: Start
    rate: float  # at which it is forgotten
    bound: float  # on what may be left of it
    quick: float  # a rate that everything but populations reaches
    is_provisional: bool = False  # whether faster changes hid how the starts approach each other

    def left(self, state: Relaxed) -> float:
        drift = float(abs(state.drift).max())
        if self.rate >= self.quick:
            return min(drift / self.rate, self.bound)
        return max(min(drift / max(self.rate, 1e-300), self.bound), drift / (2 * self.quick))


def best_start(relax: Callable[[Start], Relaxed], beta: float, noise: float) -> tuple[Transient, Relaxed]:
    """`noise` is a distance that the truncation alone may cause."""
    quick = np.pi / (2 * beta)  # the bath forgets at twice this rate
    states = {start: relax(start) for start in STARTS}
    rate, distance = _approach(*states.values())
    free, atom = (abs(states[start].drift).max() for start in STARTS)
    is_forgotten = rate >= quick or distance <= noise
    if is_forgotten or max(free, atom) > quick * distance / 2:
        start = STARTS[
            int(2 * atom < free and not is_forgotten)
        ]  # where both drifts are noise, a loop would jump between them
        return Transient(start, max(rate, quick), 2 * distance, quick, not is_forgotten), states[start]
    # Some populations stay as they start. The baths' shift of the levels shows how well they are known.
    return Transient("atom", *_approach(states["atom"], relax("bare atom")), quick), states["atom"]


def _approach(one: Relaxed, other: Relaxed) -> tuple[float, float]:
    """The rate at which two states approach each other, and their distance."""
    gap = one.correlations - other.correlations
    return float(-(gap * (one.drift - other.drift)).sum() / ((gap**2).sum() or 1)), float(abs(gap).max())
