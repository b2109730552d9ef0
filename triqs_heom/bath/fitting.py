"""Fit a hybridization with as few exponentials as its tolerance allows."""

from dataclasses import dataclass, field

import numpy as np

from ..arrays import Array
from .exponentials import Exponentials
from .factors import Factors
from .growth import MOST_POLES, Stage, search, seeds, settle
from .hybridization import Hybridization
from .matrices import dagger, imaginary_part, magnitude, real_part
from .target import Target


@dataclass(frozen=True, eq=False)
class _Channel:
    """The fit of one independent part of the bath, as a later fit needs it for a start."""

    stage: Stage
    unit: float
    tolerance: float
    orbitals: Array


@dataclass(frozen=True, eq=False)
class BathFit:
    """Exponentials, and estimates of the relative error that they cause in G."""

    exponentials: Exponentials
    error: float  # on the Matsubara axis, from Δ, from the distribution function and from `noise`
    error_real: float  # at 0.2 |ω| above the real axis; 0 if the data do not fix Δ there
    noise: float  # the part of `error` that the data leave open, and that no further pole removes
    channels: tuple[_Channel, ...] = field(default=(), repr=False)


def fit(
    hybridization: Hybridization,
    window: tuple[float, float],
    *,
    tolerance: float,
    n_poles: int | None = None,
    start: BathFit | None = None,
) -> BathFit:
    """The fewest poles that meet `tolerance`, or `n_poles` of them; `error` says what was reached.

    The greater and the lesser spectrum of the result are positive, and in thermal proportion throughout
    `window`, the energies at which the impurity has weight. `start` is an earlier fit of a similar bath.
    """
    if not (np.isfinite(window).all() and window[0] <= window[1]):
        raise ValueError(f"The window {window} is no range of energies: give finite (lo, hi) with lo ≤ hi.")
    if not (np.isfinite(tolerance) and tolerance > 0):
        raise ValueError(f"tolerance = {tolerance} cannot be met: give a finite number > 0.")
    if n_poles is not None and (n_poles != int(n_poles) or not 1 <= n_poles <= MOST_POLES):
        raise ValueError(f"n_poles = {n_poles} is out of range: give an integer from 1 to {MOST_POLES}.")
    size = hybridization.size
    poles, residues = [np.zeros(0, dtype=complex)], [np.zeros((2, 0, size, size), dtype=complex)]
    if hybridization.is_zero:
        return BathFit(Exponentials(poles[0], *residues[0]), 0.0, 0.0, 0.0)

    parts = _independent_parts(hybridization, shared_poles=n_poles is not None)
    earlier = start.channels if start is not None and len(start.channels) == len(parts) else ()
    channels, noise = [], 0.0
    for index, (orbitals, coupling) in enumerate(parts):
        target = Target(hybridization.projected(orbitals), window, tolerance)
        stage = _resume(target, earlier[index], orbitals, n_poles) if earlier else None
        stage = stage or search(target, seeds(target), n_poles)
        channels.append(_Channel(stage, target.unit, target.tolerance, orbitals))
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


def _resume(target: Target, earlier: _Channel, orbitals: Array, n_poles: int | None) -> Stage | None:
    """Refine an earlier fit, with more poles if need be; None if a fresh start is better."""
    before, factors = earlier.stage, earlier.stage.factors
    if earlier.orbitals.shape != orbitals.shape or before.count > (n_poles or MOST_POLES):
        return None
    if target.symmetric and factors.mirror is None:
        return None
    ratio, amplitudes = earlier.unit / target.unit, factors.amplitudes
    if target.size > 1:
        left, _, right = np.linalg.svd(dagger(orbitals) @ earlier.orbitals)
        amplitudes = left @ right @ amplitudes
    mirror = factors.mirror if target.symmetric else None
    factors = Factors(ratio * factors.poles, ratio * amplitudes, mirror).symmetrized()
    stage = settle(target, factors, before.level, final=True)
    if not 1 / 8 < stage.errors.excess / stage.level < 8:
        stage = settle(target, stage.factors, stage.errors.excess / 2, final=True)
    if n_poles:
        if stage.errors.excess > 3 * max(before.errors.excess, target.tolerance):
            return None
        return stage if stage.count == n_poles else search(target, [stage], n_poles)
    if stage.errors.excess < target.tolerance / 20 and stage.count > 2:
        return None
    if before.errors.excess > earlier.tolerance and stage.errors.excess < 1.5 * before.errors.excess:
        return stage  # more poles did not help last time
    if stage.errors.excess > 30 * max(before.errors.excess, target.tolerance):
        return None
    stage = search(target, [stage], None)
    return stage if stage.errors.excess <= target.tolerance else None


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
    basis = basis[:, (np.linalg.norm(delta @ basis, axis=1) > blur[:, None]).any(axis=0)]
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
