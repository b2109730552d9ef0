"""Fit a hybridization with as few exponentials as its tolerance allows."""

import time
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from ..arrays import Array
from .exponentials import Exponentials
from .factors import Factors
from .growth import MOST_POLES, Stage, search, seeds, settle
from .hybridization import Hybridization
from .lorentzian import from_lorentzian
from .matrices import dagger, imaginary_part, magnitude, real_part
from .misfit import misfit_of
from .refine import refine
from .target import Target


@dataclass(frozen=True, eq=False)
class _Channel:
    """The fit of one independent part of the bath, as a later fit needs it for a start."""

    stage: Stage
    bath: Hybridization
    guide: Hybridization | None
    orbitals: Array
    unit: float
    height: float
    tolerance: float
    optimum: float  # the error when it was last minimized
    searched: tuple[float, float]  # the tolerance and the error when fewer poles were last tried


@dataclass(frozen=True, eq=False)
class BathFit:
    """Exponentials, and estimates of the relative error that they cause in G."""

    exponentials: Exponentials
    error: float  # on the Matsubara axis, from Δ, from the distribution function and from `noise`
    error_real: (
        float  # on a contour near the real axis; for imaginary-axis data, against a smooth continuation
    )
    noise: float  # the part of `error` that the data leave open, and that no further pole removes
    channels: tuple[_Channel, ...] = field(default=(), repr=False)
    usual_poles: int = 0  # for the caller: how many a fit without `start` last needed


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
    `bias` is how far the Fermi levels of other reservoirs may lie from this one's.
    """
    if not (np.isfinite(window).all() and window[0] <= window[1]):
        raise ValueError(f"The window {window} is no range of energies: give finite (lo, hi) with lo ≤ hi.")
    if not (np.isfinite(tolerance) and tolerance > 0):
        raise ValueError(f"tolerance = {tolerance} cannot be met: give a finite number > 0.")
    if n_poles is not None and (n_poles != int(n_poles) or not 1 <= n_poles <= MOST_POLES):
        raise ValueError(f"n_poles = {n_poles} is out of range: give an integer from 1 to {MOST_POLES}.")
    if np.isfinite(seconds):
        _compile()
    size, deadline = hybridization.size, time.monotonic() + seconds
    poles, residues = [np.zeros(0, dtype=complex)], [np.zeros((2, 0, size, size), dtype=complex)]
    if hybridization.is_zero:
        return BathFit(Exponentials(poles[0], *residues[0]), 0.0, 0.0, 0.0)

    parts = _independent_parts(hybridization, shared_poles=n_poles is not None)
    earlier = start.channels if start is not None and len(start.channels) == len(parts) else ()
    channels: list[_Channel] = []
    noise = 0.0
    for index, (orbitals, coupling) in enumerate(parts):
        before = earlier[index] if earlier else None
        # A given number of poles is spent on the data, not on a guess at the real axis.
        for guided in (True, False) if n_poles is None else (False,):
            target = Target(hybridization.projected(orbitals), window, tolerance, guided, deadline, bias)
            resumed = _resume(target, before, orbitals, n_poles) if before else None
            channel = resumed or _record(target, search(target, seeds(target, n_poles), n_poles), orbitals)
            stage = channel.stage
            if time.monotonic() > deadline:
                break
            if target.guide in (None, target.bath) or stage.errors.matsubara <= max(
                tolerance, 3 * target.noise
            ):
                break
        channels.append(channel)
        noise = max(noise, target.noise)
        own = stage.factors.residues * target.unit * target.height
        own = (own + np.swapaxes(own, 2, 3)) / 2 if target.real else own
        if stage.factors.mirror is not None:
            own = (own + own[::-1, stage.factors.mirror].conj()) / 2
        poles.append(hybridization.mu + target.unit * stage.factors.poles)
        residues.append(orbitals @ own @ dagger(orbitals) if coupling is None else own * coupling)
    return BathFit(
        Exponentials(np.concatenate(poles), *np.concatenate(residues, axis=1)),
        max(noise, *(channel.stage.errors.matsubara for channel in channels)),
        max(channel.stage.errors.real for channel in channels),
        noise,
        tuple(channels),
    )


@cache
def _compile() -> None:
    """Lest a first run spend on its kernels the time that was meant for adding poles."""
    fit(from_lorentzian(np.eye(1), 1.0, 1.0), (-1, 1), tolerance=0.1)


def _record(target: Target, stage: Stage, orbitals: Array) -> _Channel:
    bath = replace(target.bath, errors=target.bath.errors[:, :0].copy(), samples=None)
    guide = bath if bath.on_real_axis else target.guide
    excess, tolerance = stage.errors.excess, target.tolerance
    return _Channel(
        stage, bath, guide, orbitals, target.unit, target.height, tolerance, excess, (tolerance, excess)
    )


def _resume(target: Target, earlier: _Channel, orbitals: Array, n_poles: int | None) -> _Channel | None:
    """Carry an earlier fit over, with more poles if need be; None if a fresh start is better."""
    before, factors = earlier.stage, earlier.stage.factors
    if earlier.orbitals.shape != orbitals.shape or before.count > (n_poles or MOST_POLES):
        return None
    if target.symmetric and factors.mirror is None:
        return None
    left, _, right = np.linalg.svd(dagger(orbitals) @ earlier.orbitals)
    rotation = left @ right if target.size > 1 else np.eye(1)
    ratio = earlier.unit / target.unit
    mirror = factors.mirror if target.symmetric else None
    factors = Factors(ratio * factors.poles, ratio * rotation @ factors.amplitudes, mirror).symmetrized()
    # Where more poles were barred or did not help, the error reached then is all that can be asked.
    missed = earlier.optimum > earlier.tolerance and target.tolerance > earlier.tolerance / 2
    enough = 1.3 * earlier.optimum if n_poles else max(target.tolerance, 1.3 * earlier.optimum * missed)

    def oversized(stage: Stage) -> bool:
        tolerance, excess = earlier.searched
        room = target.tolerance / stage.errors.excess
        return n_poles is None and room > 10 and room > 4 * tolerance / excess

    if before.count == (n_poles or before.count):
        stage = _follow(target, earlier, factors, rotation, enough)
        if stage is not None and not oversized(stage):
            return replace(
                _record(target, stage, orbitals), optimum=earlier.optimum, searched=earlier.searched
            )
    stage = settle(target, factors, before.level, final=True)
    if not 1 / 8 < stage.errors.excess / stage.level < 8:
        stage = settle(target, stage.factors, stage.errors.excess / 2, final=True)
    if oversized(stage) or stage.errors.excess > (3 if n_poles else 30) * max(earlier.optimum, enough):
        return None
    if stage.count < n_poles if n_poles else stage.errors.excess > enough:
        stage = search(target, [stage], n_poles)
        if n_poles is None and stage.errors.excess > enough:
            return None
    return replace(_record(target, stage, orbitals), searched=earlier.searched)


def _follow(
    target: Target, earlier: _Channel, factors: Factors, rotation: Array, enough: float
) -> Stage | None:
    """Follow a small change of the bath, and keep the earlier misfit instead of minimizing it further.

    The minimum lies in a long, flat valley. Creeping along it would change the fit when the bath has not
    changed, and a self-consistency loop would never settle.
    """
    if abs(earlier.bath.beta / target.bath.beta - 1) > 1e-10:
        return None
    if (earlier.guide is None) != (target.guide is None):
        return None
    former = copy(target)
    values = target.values(earlier.bath, earlier.guide, target.unit * target.z)
    former.delta = rotation @ values @ dagger(rotation) / target.height
    if (magnitude(former.delta - target.delta) * target.weight).max() > 10 * earlier.optimum:
        return None
    factors = replace(factors, amplitudes=factors.amplitudes * np.sqrt(earlier.height / target.height))
    level = earlier.stage.level
    factors = refine(target, factors, level, 10, 0.0, goal=misfit_of(former, factors, level).residuals)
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
