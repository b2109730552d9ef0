"""The search for the fewest poles: add one at a time where it promises most, and refine."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...numerics.arrays import Array
from ...numerics.matrices import imaginary_part
from ...runtime.deadline import is_late
from .factors import Factors
from .kernels import CLOSEST
from .refine import promise, refine
from .target import Errors, Target

MOST_POLES = 30
_TRIALS = 3  # places that are refined for each new pole; with fewer, fits come out a pole longer
_GOOD_GAIN = 0.45  # a pole that lowers the error by this factor ends the trials


@dataclass(frozen=True, eq=False)
class Stage:
    """The best bath found with some number of poles."""

    factors: Factors
    level: float  # the weight of the regularization that it was refined with
    errors: Errors

    @property
    def count(self) -> int:
        return len(self.factors.poles)


def settle(target: Target, factors: Factors, level: float, *, final: bool) -> Stage:
    """Refine roughly, or for good."""
    steps, gain = (40, 5e-3) if final else (20, 4e-2)
    factors = refine(target, factors, level, steps, gain)
    return Stage(factors, level, target.errors(factors))


def _root(target: Target) -> Array:
    """The square root of a typical value of the spectrum."""
    on_axis = np.flatnonzero(target.z.real == 0)
    index = on_axis[np.argmin(np.abs(np.log(target.z[on_axis].imag)))]
    values, vectors = np.linalg.eigh(-imaginary_part(target.delta[index]) / np.pi)
    return (vectors * np.sqrt(np.abs(values) + 1e-3 * np.abs(values).max() + 1e-6)) @ vectors.conj().T


def seeds(target: Target, n_poles: int | None) -> list[Stage]:
    """Baths to grow from, with successive numbers of poles."""
    root = _root(target)
    if target.size > 1 and not target.symmetric and n_poles is None:
        # A rough fit of one mixture of the orbitals places the first poles at a fraction of the cost.
        mixture = (root / np.linalg.norm(root, axis=0)) @ np.cos(np.arange(target.size))[:, None]
        bath = target.bath.projected(mixture / np.linalg.norm(mixture))
        scalar = Target(bath, target.window, 5 * target.tolerance, target.guide is not None)
        rough = search(scalar, seeds(scalar, None), None)
        factors = Factors(rough.factors.poles, rough.factors.amplitudes * root / _root(scalar))
        stage = settle(target, factors, max(rough.errors.excess, target.tolerance), final=False)
        return [settle(target, stage.factors, stage.errors.excess / 2, final=False)]
    both = np.stack([root, -root.conj() if target.symmetric else -root])[:, None]
    width = 0.5 + 2 * target.narrowest
    single = Factors(np.array([-1j * width]), width * both, np.array([0]) if target.symmetric else None)
    # S^> has its zero below the Fermi level and S^< above it.
    poles = width * np.array([0.7 - 0.7j, -0.7 - 0.7j])
    amplitudes = (poles + width * np.array([[0.8], [-0.8]])) / (poles - poles[::-1])
    double = Factors(
        poles, width * amplitudes[:, :, None, None] * both, np.array([1, 0]) if target.symmetric else None
    )
    return [settle(target, factors, 0.03, final=False) for factors in (single, double)]


def _ranked(target: Target, stage: Stage, angles: list[complex]) -> list[Factors]:
    """The bath with a new pole at each of some places, the most promising first."""
    poles = stage.factors.poles
    lowest, highest = 2.5 * target.narrowest, min(0.8 * target.fastest, 3 * max(1, np.abs(poles).max()))
    places = np.outer(np.geomspace(lowest, max(highest, 4 * lowest), 6), angles).ravel()
    # A place beside a present pole promises much, but leads to a fit that is a pole longer.
    distance = np.abs((places[:, None] - poles) / (places[:, None] - poles.conj())).min(axis=1)
    trials = [stage.factors.extended(place) for place in places[distance >= min(CLOSEST, distance.max())]]
    return sorted(trials, key=lambda factors: promise(target, factors, stage.level))


def grow(target: Target, stages: list[Stage], tolerance: float) -> Iterator[Stage]:
    """Baths with one pole more each time, after those given."""
    stages = list(stages)
    while True:
        last = stages[-1]
        level = max(last.errors.excess / 4, 1e-9)
        if not target.symmetric:
            queues = [_ranked(target, last, [0.75 - 0.66j, -0.75 - 0.66j])]
        else:
            queues = [_ranked(target, last, [-1j])]
            if len(stages) > 1:
                queues.insert(0, _ranked(target, stages[-2], [0.8 - 0.6j]))
        found: list[Stage] = []
        for trial in [queue[rank] for rank in range(_TRIALS) for queue in queues if rank < len(queue)][
            :_TRIALS
        ]:
            found.append(settle(target, trial, level, final=False))
            # A matrix is too dear to try twice.
            if found[-1].errors.excess < max(_GOOD_GAIN * last.errors.excess, tolerance) or target.size > 1:
                break
        best = min(found, key=lambda stage: stage.errors.excess)
        if best.errors.excess < 2 * tolerance:
            best = settle(target, best.factors, best.errors.excess / 2, final=True)
        stages.append(best)
        yield best


def search(target: Target, stages: list[Stage], n_poles: int | None) -> Stage:
    """The first bath to meet the tolerance or to have `n_poles`; if more poles stop helping, the best."""
    stages = list(stages)
    more = grow(target, stages, 0.0 if n_poles else target.tolerance)
    if n_poles:
        while stages[-1].count < n_poles:
            stages.append(next(more))
        chosen = next(stage for stage in stages if stage.count == n_poles)
        return settle(target, chosen.factors, chosen.errors.excess / 2, final=True)
    while True:
        excess = np.array([stage.errors.excess for stage in stages])
        if excess.min() <= target.tolerance:
            return stages[int(np.argmax(excess <= target.tolerance))]
        stalled = len(stages) > 5 and excess[-4:].min() > 0.7 * excess[:-4].min()
        late = stages[-1].count > 3 and is_late()
        if stalled or late or stages[-1].count >= MOST_POLES:
            return stages[int(np.argmax(excess <= 1.2 * excess.min()))]
        stages.append(next(more))
