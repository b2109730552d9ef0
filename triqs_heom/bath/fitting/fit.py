"""Fit a hybridization with as few exponentials as its tolerance allows."""

from copy import copy
from typing import NamedTuple

import numpy as np
from scipy.linalg import polar

from ...numerics.arrays import Array
from ...numerics.matrices import dagger, magnitude
from ...numerics.subspaces import irreducible_blocks
from ...runtime.deadline import is_late, seconds_left, time_limit
from ..exponentials import MOST_POLES, BathFit, Exponentials, Goal
from ..hybridization import Hybridization
from .factors import Factors
from .search import Residuals, refine, search, seeds, settle
from .target import Stage, Target

# By this share Δ and the goal may move away from those for which a fit's poles were chosen. Beyond it the
# old poles can still be bent to fit, but they may be too many, or make a far harder hierarchy.
_SIMILAR = 0.25


class _Channel(NamedTuple):
    """The fit of one independent part of the bath, as a later fit needs it for a start."""

    stage: Stage
    target: Target
    orbitals: Array
    origin: Target  # the target for which the poles were chosen
    first_error: float  # what they reached there


def by_fit(delta: Hybridization, goal: Goal, start: BathFit | None) -> BathFit:
    """`fit` as a step of a solve, in a quarter of the time that is left."""
    with time_limit(seconds_left() / 4, grace=np.inf):
        return _fit(delta, goal, start)


def fit(
    hybridization: Hybridization,
    window: tuple[float, float],
    *,
    tolerance: float,
    n_poles: int | None = None,
    start: BathFit | None = None,
    seconds: float = np.inf,
    bias: float = 0.0,
) -> BathFit:
    """Fit a bath with exponentials, whose greater and lesser spectra are positive.

    :param hybridization: The bath.
    :param window: The energies at which the impurity has weight. Throughout them, both spectra are in thermal
        proportion.
    :param tolerance: The wanted error, for which the fewest poles are taken.
    :param n_poles: Fixes their number instead.
    :param start: An earlier fit of a similar bath. Its poles are kept and follow the change, until they miss
        the tolerance or Δ has moved by a quarter. So a loop can converge far below the tolerance.
    :param seconds: The time after which no pole is added.
    :param bias: How far the Fermi levels of other reservoirs may lie from this one's.
    :returns: A `BathFit`, whose `error` says what was reached.
    """
    if not (np.isfinite(window).all() and window[0] <= window[1]):
        raise ValueError(f"The window {window} is no range of energies: give finite (lo, hi) with lo ≤ hi.")
    if not (np.isfinite(tolerance) and tolerance > 0):
        raise ValueError(f"tolerance = {tolerance} cannot be met: give a finite number > 0.")
    with time_limit(seconds, grace=np.inf):
        return _fit(hybridization, Goal(window, tolerance, n_poles, bias), start)


def _fit(bath: Hybridization, goal: Goal, start: BathFit | None) -> BathFit:
    if goal.order is not None and (goal.order != int(goal.order) or not 1 <= goal.order <= MOST_POLES):
        raise ValueError(f"n_poles = {goal.order} is out of range: give an integer from 1 to {MOST_POLES}.")
    poles, residues = [np.zeros(0, dtype=complex)], [np.zeros((2, 0, bath.size, bath.size), dtype=complex)]
    if bath.is_zero:
        return BathFit(Exponentials(poles[0], *residues[0]), 0.0, 0.0, 0.0)
    parts, channels = _independent_parts(bath, shared_poles=goal.order is not None), []
    earlier = start.channels if start and len(start.channels) == len(parts) else [None] * len(parts)
    for (orbitals, copies), before in zip(parts, earlier, strict=True):
        channels.append(channel := _fit_channel(bath.projected(orbitals), orbitals, goal, before))
        stage, target = channel.stage, channel.target
        own = stage.factors.residues() * target.unit * target.height
        own = (own + np.swapaxes(own, 2, 3)) / 2 if target.real else own
        if stage.factors.mirror is not None:
            own = (own + own[::-1, stage.factors.mirror].conj()) / 2
        poles.append(bath.mu + target.unit * stage.factors.poles)
        residues.append(np.sum([x @ own @ dagger(x) for x in copies], axis=0))
    noise = max(channel.target.noise for channel in channels)
    error = max(noise, *(channel.stage.error for channel in channels))
    error_real = max(channel.stage.error_real for channel in channels)
    exponentials = Exponentials(np.concatenate(poles), *np.concatenate(residues, axis=1))
    thermal = max(channel.stage.error_thermal for channel in channels)
    return BathFit(exponentials, error, error_real, noise, tuple(channels), thermal)


def _fit_channel(bath: Hybridization, orbitals: Array, goal: Goal, earlier: _Channel | None) -> _Channel:
    """The earlier fit, if it can follow the bath and stay within the tolerance; else a fresh one."""
    if earlier and _is_similar(earlier.origin, bath, goal) and earlier.orbitals.shape == orbitals.shape:
        target = Target(bath, goal, guided=earlier.target.guide is not None)
        if stage := _followed(earlier, target, orbitals):
            return earlier._replace(stage=stage, target=target, orbitals=orbitals)
    # A given number of poles is spent on the data, not on a guess at the real axis.
    target = Target(bath, goal, guided=goal.order is None)
    stage = search(target, _sharper_seeds(target, orbitals, earlier) if goal.sharpness else seeds(target))
    is_met = stage.error <= max(goal.tolerance, 3 * target.noise)
    if not (is_met or is_late() or target.guide in (None, bath)):
        target = Target(bath, goal, guided=False)  # the guess at the real axis may be what hinders the fit
        stage = search(target, seeds(target))
    return _Channel(stage, target, orbitals, target, stage.excess)


def _sharper_seeds(target: Target, orbitals: Array, earlier: _Channel | None) -> list[Stage]:
    """A sharp target does not show where the first poles belong, so it starts from the next blunter fit."""
    goal = target.goal._replace(sharpness=target.goal.sharpness - 1)
    factors, _ = _carried_over(_fit_channel(target.bath, orbitals, goal, earlier), target, orbitals)
    if target.symmetric and factors.mirror is None:
        return seeds(target)
    return [settle(target, factors, target.stage(factors, 0).excess / 4, final=True)]


def _is_similar(origin: Target, bath: Hybridization, goal: Goal) -> bool:
    """Whether this bath and goal need about as many poles as those of `origin`."""
    before, asked = origin.bath, origin.goal
    if not bath.is_comparable(before) or (goal.order, goal.sharpness) != (asked.order, asked.sharpness):
        return False
    z = origin.unit * origin.z[origin.known]
    old, new = (np.einsum("zii->z", x.at(x.mu + z)) for x in (before, bath))
    then, now = (np.array([x.tolerance, np.ptp(x.window), x.bias]) for x in (asked, goal))
    return bool(abs(new - old).max() <= _SIMILAR * abs(old).max()) and np.allclose(now, then, _SIMILAR, 0)


def _carried_over(earlier: _Channel, target: Target, orbitals: Array) -> tuple[Factors, Array]:
    """The earlier fit in the units, the basis and the symmetry of `target`, and the rotation of the basis."""
    factors, ratio = earlier.stage.factors, earlier.target.unit / target.unit
    # The earlier orbitals may be another mixture of equal blocks, which shortens all overlaps alike.
    rotation = polar(dagger(orbitals) @ earlier.orbitals)[0] if orbitals.shape[1] > 1 else np.eye(1)
    amplitudes = ratio * np.sqrt(earlier.target.height / target.height) * rotation @ factors.amplitudes
    mirror = factors.mirror if target.symmetric else None
    return Factors(ratio * factors.poles, amplitudes, mirror).symmetrized(), rotation


def _followed(earlier: _Channel, target: Target, orbitals: Array) -> Stage | None:
    """Follow the change of the bath at a fixed misfit, and lower the misfit only if it is too large then.

    The minimum lies in a long, flat valley. Creeping along it would change the fit when the bath has not
    changed, and a self-consistency loop would never settle.
    """
    before, penalty = earlier.target, earlier.stage.penalty
    if (target.symmetric and not before.symmetric) or (before.guide is None) != (target.guide is None):
        return None
    former, (factors, rotation) = copy(target), _carried_over(earlier, target, orbitals)
    values = target.values(before.bath, before.guide, target.unit * target.z)
    former.weighted = target.weight[:, None, None] * (rotation @ values @ dagger(rotation) / target.height)
    misfit = Residuals(former, factors, penalty).values
    factors = refine(target, factors, penalty, final=False, goal=misfit)
    # Where more poles were barred or did not help, about the error reached then is all that can be asked.
    is_limited = target.goal.order or earlier.first_error > earlier.origin.tolerance
    allowed = (1 + _SIMILAR) * earlier.first_error if is_limited else target.tolerance
    stage = target.stage(factors, penalty)
    if stage.excess > allowed:
        stage = settle(target, factors, penalty, final=True)
    return stage if stage.excess <= allowed else None


def _independent_parts(bath: Hybridization, shared_poles: bool) -> list[tuple[Array, Array]]:
    """Orbitals whose baths can be fitted apart, as columns, and all the copies that their fit serves.

    The copies are columns too. Where single orbitals have one spectral shape, the strongest stands for all,
    and the others are shortened. Combinations of orbitals that do not couple to the bath are left out.
    """
    if bath.size == 1:
        return [(np.eye(1), np.ones((1, 1, 1)))]
    z = bath.probes()
    delta, blur = bath.at(z), bath.blur(z)
    parts: list[tuple[Array, Array]] = []
    for copies in irreducible_blocks(delta, blur):
        own = dagger(copies[0]) @ delta @ copies[0]
        if parts and (magnitude(own) <= blur).all():
            continue
        for k, (orbitals, others) in enumerate(parts):
            if orbitals.shape[1] == own.shape[1] == 1:
                shape = dagger(orbitals) @ delta @ orbitals
                ratio = max(0, np.vdot(shape, own).real / np.vdot(shape, shape).real)
                if (magnitude(own - ratio * shape) <= blur).all():
                    parts[k] = orbitals, np.concatenate([others, np.sqrt(ratio) * copies])
                    break
        else:
            parts.append((copies[0], copies))
    if shared_poles and len(parts) > 1:
        coupled = np.hstack([x / np.linalg.norm(x, axis=0) for _, copies in parts for x in copies])
        return [(coupled, coupled[None])]
    return parts
