"""Fit a hybridization with as few exponentials as its tolerance allows."""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from ...numerics.arrays import Array
from ...numerics.matrices import dagger, imaginary_part, magnitude, real_part
from ...runtime.deadline import is_late, seconds_left, time_limit
from ..exponentials import BathFit, Exponentials, Goal
from ..hybridization import Hybridization
from .factors import Factors
from .growth import MOST_POLES, Stage, search, seeds, settle
from .refine import refine
from .residuals import residuals_of
from .target import Target

_SIMILAR = 0.25  # after a larger change of Δ, old poles can be bent to fit but make a far harder hierarchy
_SPARE_POLES = 2  # that a fit may gather over a loop before a fresh one gets its chance


@dataclass(frozen=True, eq=False)
class _Channel:
    """The fit of one independent part of the bath, as a later fit needs it for a start."""

    stage: Stage
    target: Target
    orbitals: Array
    optimum: float  # the error when it was last minimized


def by_fit(delta: Hybridization, goal: Goal, start: BathFit | None) -> BathFit:
    """`fit` as a step of a loop, in a quarter of the time that is left."""
    if start is not None and start.exponentials.greater.shape[1] == delta.size:
        z = delta.probes()[:5]
        if abs(start.exponentials.hybridization(z) - delta.at(z)).max() > _SIMILAR * abs(delta.at(z)).max():
            start = None
    with time_limit(seconds_left() / 4, grace=np.inf):
        result = _fit(delta, goal, start)
    count = len(result.exponentials.poles)
    if start is None or goal.sharpness or count <= start.usual_poles + _SPARE_POLES:
        return replace(
            result, usual_poles=min(count, start.usual_poles) if start and not goal.sharpness else count
        )
    fresh = by_fit(delta, goal, None)
    is_better = fresh.usual_poles < count and fresh.error <= max(goal.tolerance, result.error)
    return fresh if is_better else replace(result, usual_poles=count)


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
    """The fewest poles that meet `tolerance`, or `n_poles` of them; `error` says what was reached.

    The greater and the lesser spectrum of the result are positive, and in thermal proportion throughout
    `window`, the energies at which the impurity has weight. `start` is an earlier fit of a similar bath.
    `bias` is how far the Fermi levels of other reservoirs may lie from this one's. No pole is added after
    `seconds`.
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
    earlier = (
        start.channels if start is not None and len(start.channels) == len(parts) else [None] * len(parts)
    )
    for (orbitals, coupling), before in zip(parts, earlier, strict=True):
        channels.append(channel := _fit_channel(bath.projected(orbitals), orbitals, goal, before))
        stage, target = channel.stage, channel.target
        own = stage.factors.residues * target.unit * target.height
        own = (own + np.swapaxes(own, 2, 3)) / 2 if target.real else own
        if stage.factors.mirror is not None:
            own = (own + own[::-1, stage.factors.mirror].conj()) / 2
        poles.append(bath.mu + target.unit * stage.factors.poles)
        residues.append(orbitals @ own @ dagger(orbitals) if coupling is None else own * coupling)
    noise = max(channel.target.noise for channel in channels)
    return BathFit(
        Exponentials(np.concatenate(poles), *np.concatenate(residues, axis=1)),
        max(noise, *(channel.stage.errors.matsubara for channel in channels)),
        max(channel.stage.errors.real for channel in channels),
        noise,
        tuple(channels),
    )


def _fit_channel(bath: Hybridization, orbitals: Array, goal: Goal, earlier: _Channel | None) -> _Channel:
    # A given number of poles is spent on the data, not on a guess at the real axis.
    for guided in (True, False) if goal.order is None or goal.sharpness else (False,):
        target = Target(bath, goal.window, goal.tolerance, guided, goal.bias, goal.sharpness)
        resumed = _resume(target, earlier, orbitals, goal.order) if earlier else None
        if resumed is None and goal.sharpness:  # to a few poles, so sharp a target gives no lead
            blunter = _fit_channel(bath, orbitals, goal._replace(sharpness=goal.sharpness - 1), None)
            resumed = _resume(target, blunter, orbitals, goal.order)
        stage, optimum = resumed or (search(target, seeds(target, goal.order), goal.order), None)
        is_met = stage.errors.matsubara <= max(goal.tolerance, 3 * target.noise)
        if is_met or is_late() or target.guide in (None, bath):
            break
    return _Channel(stage, target, orbitals, optimum or stage.errors.excess)


def _resume(
    target: Target, earlier: _Channel, orbitals: Array, n_poles: int | None
) -> tuple[Stage, float | None] | None:
    """An earlier fit carried over, and its optimum if that stands; None if a fresh start is better."""
    before, factors, asked = earlier.stage, earlier.stage.factors, earlier.target.tolerance
    is_oversized = before.count > n_poles if n_poles else target.tolerance > 10 * max(asked, earlier.optimum)
    if (
        is_oversized
        or earlier.orbitals.shape != orbitals.shape
        or (target.symmetric and factors.mirror is None)
    ):
        return None
    if target.sharpness < earlier.target.sharpness:
        return None
    left, _, right = np.linalg.svd(dagger(orbitals) @ earlier.orbitals)
    rotation = left @ right if target.size > 1 else np.eye(1)
    ratio = earlier.target.unit / target.unit
    mirror = factors.mirror if target.symmetric else None
    factors = Factors(ratio * factors.poles, ratio * rotation @ factors.amplitudes, mirror).symmetrized()
    if target.sharpness > earlier.target.sharpness:
        first = settle(target, factors, target.errors(factors).excess / 4, final=True)
        return search(target, [first], n_poles), None
    # Where more poles were barred or did not help, the error reached then is all that can be asked.
    missed = earlier.optimum > asked and target.tolerance > asked / 2
    enough = 1.3 * earlier.optimum if n_poles else max(target.tolerance, 1.3 * earlier.optimum * missed)
    if before.count == (n_poles or before.count) and (
        stage := _follow(target, earlier, factors, rotation, enough)
    ):
        return stage, earlier.optimum
    stage = settle(target, factors, before.level, final=True)
    if not 1 / 8 < stage.errors.excess / stage.level < 8:
        stage = settle(target, stage.factors, stage.errors.excess / 2, final=True)
    if stage.errors.excess > (3 if n_poles else 30) * max(earlier.optimum, enough):
        return None
    if stage.count < n_poles if n_poles else stage.errors.excess > enough:
        stage = search(target, [stage], n_poles)
    return (stage, None) if n_poles or target.sharpness or stage.errors.excess <= enough else None


def _follow(
    target: Target, earlier: _Channel, factors: Factors, rotation: Array, enough: float
) -> Stage | None:
    """Follow a small change of the bath, and keep the earlier misfit instead of minimizing it further.

    The minimum lies in a long, flat valley. Creeping along it would change the fit when the bath has not
    changed, and a self-consistency loop would never settle.
    """
    if abs(earlier.target.bath.beta / target.bath.beta - 1) > 1e-10:
        return None
    if (earlier.target.guide is None) != (target.guide is None):
        return None
    former = copy(target)
    values = target.values(earlier.target.bath, earlier.target.guide, target.unit * target.z)
    former.delta = rotation @ values @ dagger(rotation) / target.height
    if (magnitude(former.delta - target.delta) * target.weight).max() > 10 * earlier.optimum:
        return None
    factors = replace(factors, amplitudes=factors.amplitudes * np.sqrt(earlier.target.height / target.height))
    level = earlier.stage.level
    factors = refine(target, factors, level, 10, 0.0, goal=residuals_of(former, factors, level).values)
    errors = target.errors(factors)
    return Stage(factors, level, errors) if errors.excess <= enough else None


def _independent_parts(bath: Hybridization, shared_poles: bool) -> list[tuple[Array, Array | None]]:
    """Orbitals whose baths can be fitted apart, as columns.

    Where several have one spectral shape, the strongest stands for all, and comes with the matrix that
    multiplies its fit. Combinations of orbitals that do not couple to the bath are left out.
    """
    if bath.size == 1:
        return [(np.eye(1), None)]
    z = bath.probes()
    delta = bath.at(z)
    blur = np.minimum(4 * bath.size * bath.uncertainty(z), 0.02 * magnitude(delta))
    blur += 1e-9 * magnitude(delta).max() + 10 * bath.roundoff
    # Any mixture of the values shares their eigenvectors, if they have any in common.
    mixture = np.tensordot(1 + np.sin(np.arange(len(z))) / 2, -imaginary_part(delta), 1)
    mixture += 0.1 * np.tensordot(np.cos(np.arange(len(z))), real_part(delta), 1)
    is_real = (magnitude(delta - np.swapaxes(delta, 1, 2)) <= blur).all()
    basis = np.linalg.eigh(mixture.real if is_real else mixture)[1][:, ::-1]
    coupled = (np.linalg.norm(delta @ basis, axis=1) > blur[:, None]).any(axis=0)
    basis = basis[:, coupled | (np.arange(bath.size) == 0)]
    rotated = dagger(basis) @ delta @ basis
    diagonal = np.einsum("zii->iz", rotated)
    whole: list[tuple[Array, Array | None]] = [
        (np.eye(bath.size) if len(diagonal) == bath.size else basis, None)
    ]
    if (magnitude(rotated * (1 - np.eye(len(diagonal)))) > blur).any():
        return whole
    parts: list[tuple[Array, Array | None]] = []
    left = np.ones(len(diagonal), dtype=bool)
    while left.any():
        first = int(np.argmax(left))
        ratios = (diagonal @ diagonal[first].conj()).real / np.sum(np.abs(diagonal[first]) ** 2)
        alike = left & (np.abs(diagonal - ratios[:, None] * diagonal[first]) <= blur).all(axis=1)
        parts.append((basis[:, [first]], (basis * ratios * alike) @ dagger(basis)))
        left &= ~alike
    return whole if shared_poles and len(parts) > 1 else parts
