"""The search for the fewest poles: add one at a time where it promises most, and refine."""

from itertools import zip_longest

import numpy as np

from ...numerics.arrays import Array
from ...numerics.matrices import dagger, imaginary_part
from ...runtime.deadline import is_late
from ..exponentials import MOST_POLES, Goal
from ..precision import NEGLIGIBLE
from .factors import Factors
from .kernels import CLOSEST
from .refine import promise, refine
from .target import Stage, Target

_TRIALS = 3  # places that are refined for each new pole; with fewer, fits come out a pole longer
_GOOD_GAIN = 0.45  # a pole that lowers the error by this factor ends the trials
_SLIGHT_GAIN = 0.8  # a factor in the error that is not worth a pole
_PLACES = 6  # distances from the Fermi level at which a new pole is considered
_SLANT = 0.8 - 0.6j  # the direction in which poles off the imaginary axis are first placed
_FIRST_PENALTY = 0.03  # for one or two poles: about the error to expect of them
_PATIENCE, _PROGRESS = 5, 0.7  # the search ends if so many poles do not lower the error by this factor


def settle(target: Target, factors: Factors, penalty: float, *, final: bool) -> Stage:
    """Refine roughly, or for good."""
    return target.stage(refine(target, factors, penalty, final=final), penalty)


def _root(target: Target) -> Array:
    """The square root of a typical value of the spectrum."""
    on_axis = np.flatnonzero(target.z.real == 0)
    index = on_axis[np.argmin(np.abs(np.log(target.z[on_axis].imag)))]
    values, vectors = np.linalg.eigh(-imaginary_part(target.delta[index]) / np.pi)
    least = 1e-3 * np.abs(values).max() + NEGLIGIBLE  # for gaps and for weakly coupled orbitals
    return np.asarray((vectors * np.sqrt(np.abs(values) + least)) @ dagger(vectors), complex)


def seeds(target: Target) -> list[Stage]:
    """Baths to grow from, with successive numbers of poles."""
    root = _root(target)
    if target.size > 1 and not target.symmetric and target.goal.order is None:
        # A rough fit of one mixture of the orbitals places the first poles at a fraction of the cost.
        mixture = (root / np.linalg.norm(root, axis=0)) @ np.cos(np.arange(target.size))[:, None]
        bath = target.bath.projected(mixture / np.linalg.norm(mixture))
        scalar = Target(bath, Goal(target.goal.window, 4 * target.tolerance), target.guide is not None)
        rough = search(scalar, seeds(scalar))
        factors = Factors(rough.factors.poles, rough.factors.amplitudes * root / _root(scalar))
        stage = settle(target, factors, max(rough.excess, target.tolerance), final=False)
        return [settle(target, stage.factors, stage.excess / 2, final=False)]
    both = np.stack([root, -root.conj() if target.symmetric else -root])[:, None]
    width = 0.5 + 2 * target.narrowest
    single = Factors(np.array([-1j * width]), width * both, np.array([0]) if target.symmetric else None)
    # S^> has its zero below the Fermi level and S^< above it.
    poles = width * np.array([_SLANT, -_SLANT.conjugate()])
    amplitudes = width * (poles + poles.real[:, None]) / (poles - poles[::-1])
    mirror = np.array([1, 0]) if target.symmetric else None
    double = Factors(poles, amplitudes[:, :, None, None] * both, mirror)
    return [settle(target, factors, _FIRST_PENALTY, final=False) for factors in (single, double)]


def _ranked(target: Target, stage: Stage, directions: list[complex]) -> list[Factors]:
    """The bath with a new pole at each of some places, the most promising first."""
    poles = stage.factors.poles
    lowest, highest = 2.5 * target.narrowest, min(0.8 * target.fastest, 3 * max(1, np.abs(poles).max()))
    places = np.outer(np.geomspace(lowest, max(highest, 4 * lowest), _PLACES), directions).ravel()
    # A place beside a present pole promises much, but leads to a fit that is a pole longer.
    distance = np.abs((places[:, None] - poles) / (places[:, None] - poles.conj())).min(axis=1)
    trials = [stage.factors.extended(place) for place in places[distance >= min(CLOSEST, distance.max())]]
    return sorted(trials, key=lambda factors: promise(target, factors, stage.penalty))


def _grown(target: Target, stages: list[Stage], tolerance: float) -> Stage:
    """A bath with one pole more than the last of `stages`."""
    last = stages[-1]
    if target.symmetric:  # a pair of poles joins the bath before the last, or one on the axis joins the last
        pairs = _ranked(target, stages[-2], [_SLANT]) if len(stages) > 1 else []
        trials = [x for both in zip_longest(pairs, _ranked(target, last, [-1j])) for x in both if x]
    else:
        trials = _ranked(target, last, [_SLANT, -_SLANT.conjugate()])
    # The regularization must weaken with each pole, or it could hold the error on a plateau.
    found, penalty = [], max(min(last.excess / 4, _SLIGHT_GAIN * last.penalty), NEGLIGIBLE)
    for trial in trials[: _TRIALS if target.size == 1 else 1]:  # a matrix is too dear to try twice
        found.append(settle(target, trial, penalty, final=False))
        if found[-1].excess < max(_GOOD_GAIN * last.excess, tolerance):
            break
    best = min(found, key=lambda stage: stage.excess)
    if best.excess < 2 * tolerance:
        return settle(target, best.factors, best.excess / 2, final=True)
    return best


def search(target: Target, stages: list[Stage]) -> Stage:
    """The first bath to meet the tolerance or to have the poles asked for; if neither comes, the best."""
    if n_poles := target.goal.order:
        while len(stages[-1].factors.poles) < n_poles:
            stages = [*stages, _grown(target, stages, 0.0)]
        chosen = next(stage for stage in stages if len(stage.factors.poles) == n_poles)
        return settle(target, chosen.factors, chosen.excess / 2, final=True)
    while True:
        excess = np.array([stage.excess for stage in stages])
        if excess.min() <= target.tolerance:
            return stages[int(np.argmax(excess <= target.tolerance))]
        has_stalled = excess[-_PATIENCE:].min() > _PROGRESS * excess[:-_PATIENCE].min(initial=np.inf)
        if has_stalled or len(stages[-1].factors.poles) >= (4 if is_late() else MOST_POLES):
            return stages[int(np.argmax(_SLIGHT_GAIN * excess <= excess.min()))]
        stages = [*stages, _grown(target, stages, target.tolerance)]
