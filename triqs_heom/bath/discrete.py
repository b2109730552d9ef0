"""Recognize data on the imaginary axis that are a few sharp levels, to within their own error.

The Pick matrix P[i, j] = −(Δ(z_i) − Δ(z_j)†)/(z_i − z_j*) of a bath is F F† with F[i, k] = V_k/(z_i − ε_k).
So it is positive, and its rank counts the levels. Errors in the data give it eigenvalues of either sign.
A continuum also has only a few eigenvalues above those errors, since they fall quickly. Levels are
therefore believed only if bands in their place would have shown one eigenvalue more than the data do.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..numerics.arrays import NOTICEABLE, ROUND_OFF, TINY, Array
from ..numerics.matrices import dagger, magnitude, real_part, unpack

_MOST_LEVELS = 16  # more than can be diagonalized, or than double precision can tell from a continuum
_NOISE = 3.0  # eigenvalues up to this multiple of the most negative one are put down to errors in the data
_SMOOTH_MARGIN = 1e4  # by this factor bands must exceed a positive remainder, as a Fourier transform leaves
_EXACT = 1e-7  # an error of G that is not worth a further level


@dataclass(frozen=True, eq=False)
class Samples:
    """Δ(iω), constant included, at ascending positive frequencies, with the least error that it has."""

    omega: Array
    delta: Array
    error: Array

    def thinned(self) -> "Samples":
        """The first few points, and others spread evenly in ln ω."""
        wanted = np.append(self.omega[:12], np.geomspace(self.omega[0], self.omega[-1], 24))
        kept = np.unique(np.searchsorted(self.omega, wanted).clip(max=len(self.omega) - 1))
        return Samples(self.omega[kept], self.delta[kept], self.error[kept])


@dataclass(frozen=True, eq=False)
class DiscreteBath:
    """Δ(z) = constant + Σ_k hoppings[:, k] hoppings[:, k]† / (z − energies[k])."""

    energies: Array  # (K,)
    hoppings: Array  # (n, K)
    constant: Array  # (n, n)

    @property
    def weights(self) -> Array:
        return np.einsum("ik,jk->kij", self.hoppings, self.hoppings.conj())

    def at(self, omega: Array) -> Array:
        return self.constant + np.tensordot(1 / (1j * omega[:, None] - self.energies), self.weights, 1)

    def error(self, samples: Samples) -> float:
        """The largest change δG = G δΔ G that the misfit can cause, in units of 1/ω₀, the bound on G."""
        misfit = magnitude(self.at(samples.omega) - samples.delta)
        return float(np.max(misfit * samples.omega[0] / samples.omega**2))

    def as_bands(self) -> "DiscreteBath":
        """Each level split in two, to be about as wide as its share of a continuum would be."""
        strengths = np.linalg.norm(self.hoppings, axis=0)
        overlap = np.abs(dagger(self.hoppings) @ self.hoppings) / np.outer(strengths, strengths)
        is_neighbour = (overlap > 0.5) & ~np.eye(len(overlap), dtype=bool)
        spacing = np.where(is_neighbour, np.abs(self.energies[:, None] - self.energies), np.inf).min(axis=1)
        # The bands of a lattice are about as wide as its hopping, so far closer levels are no continuum.
        hopping = np.linalg.norm(self.hoppings, 2)
        width = np.minimum(spacing / 5 if np.ptp(self.energies) > hopping / 4 else np.inf, hopping / 2)
        energies = np.append(self.energies - width, self.energies + width)
        return DiscreteBath(energies, np.tile(self.hoppings, 2) / 2**0.5, self.constant)


def pick_matrix(omega: Array, delta: Array, error: Array) -> Array:
    """The Pick matrix at z = iω, scaled so that `error` in Δ is an error of about one in every element."""
    weight = np.sqrt(omega / error)
    scale = 1j * np.outer(weight, weight) / (omega[:, None] + omega)
    blocks = (delta[:, None] - dagger(delta)) * scale[:, :, None, None]
    return np.asarray(blocks.transpose(0, 2, 1, 3).reshape(len(omega) * delta.shape[1], -1))


class _Pick:
    """The eigenvalues of the Pick matrix, in descending order, under one guess at how the errors vary."""

    def __init__(self, samples: Samples, profile: Array) -> None:
        self.omega, self.size = samples.omega, samples.delta.shape[1]
        self.error = profile * (samples.error / profile).max()
        # Where errors grow faster than ω, they would spill into the elements of lower frequencies.
        self.scale = self.error * np.maximum(1, self.error / self.error[0] * self.omega[0] / self.omega)
        values, vectors = np.linalg.eigh(pick_matrix(self.omega, samples.delta, self.scale))
        self.values, self.vectors = values[::-1], vectors[:, ::-1]
        self.noise = _NOISE * max(1.0, -values[0])
        self.signal = int(np.sum(values > self.noise))

    def _eigenvalues(self, delta: Array) -> Array:
        return np.linalg.eigvalsh(pick_matrix(self.omega, delta, self.scale))[::-1]

    def of_bands(self, levels: DiscreteBath) -> float:
        """The eigenvalue that bands in the place of the levels would add."""
        return float(self._eigenvalues(levels.as_bands().at(self.omega))[len(levels.energies)])

    def candidates(self) -> Iterator[DiscreteBath]:
        """Rough levels for each rank at which the eigenvalues end in a cliff."""
        omega, size = np.repeat(self.omega, self.size)[:, None], self.size
        identities = np.tile(np.eye(size), (len(self.omega), 1))
        constants = np.sqrt(omega / np.repeat(self.scale, size)[:, None]) * identities
        for rank in range(1, min(self.signal, _MOST_LEVELS, len(self.values) - 2 * size) + 1):
            needed = self.noise if rank == self.signal else _SMOOTH_MARGIN * self.values[rank]
            if self.values[rank - 1] < needed:
                continue
            # In any basis of the levels, F = (F H + V)/z.
            factor = self.vectors[:, :rank] * np.sqrt(self.values[:rank])
            design = np.hstack([factor, constants]) / (1j * omega)
            norms = np.linalg.norm(design, axis=0)
            solution = np.linalg.lstsq(design / norms, factor, rcond=None)[0] / norms[:, None]
            energies, states = np.linalg.eigh(real_part(solution[:rank]))
            levels = DiscreteBath(energies, solution[rank:] @ states, np.zeros((size, size)))
            if self.of_bands(levels) > needed:
                yield levels

    def allows(self, levels: DiscreteBath, delta: Array) -> bool:
        """Whether the levels leave only noise of the data, or far less than bands would."""
        left = np.abs(self._eigenvalues(delta - levels.at(self.omega))).max()
        return bool(left < _NOISE * max(self.noise, self.of_bands(levels) / _SMOOTH_MARGIN))


def find_levels(samples: Samples) -> DiscreteBath | None:
    """The levels that the samples show, which may be none at all; None for a continuum."""
    few, size = samples.thinned(), samples.delta.shape[1]
    # The true errors may exceed the stated ones. Two guesses are tried: a multiple of them, and a constant.
    picks = [_Pick(few, profile) for profile in (few.error, np.ones(len(few.omega)))]
    atom = DiscreteBath(np.zeros(0), np.zeros((size, 0)), real_part(few.delta[0]))
    if not any(pick.signal for pick in picks):  # an isolated atom, unless the data are just too noisy
        return atom if atom.error(few) < NOTICEABLE else None
    found = []
    for pick in picks:
        for rough in pick.candidates():
            levels = _polished(rough, few, pick.error)
            # The levels must fit the points that the thinning left out about as well.
            is_typical = levels.error(samples) < 30 * levels.error(few) + _EXACT
            if is_typical and all(other.allows(levels, few.delta) for other in picks):
                found.append(levels)
    return min(found, key=lambda x: (max(x.error(few), _EXACT), len(x.energies)), default=None)


def _polished(levels: DiscreteBath, samples: Samples, error: Array) -> DiscreteBath:
    """Least squares in the energies, the hoppings and the constant. Hoppings that can be real are."""
    (size, count), omega = levels.hoppings.shape, samples.omega
    hoppings = levels.hoppings * np.exp(-0.5j * np.angle(np.sum(levels.hoppings**2, axis=0)))
    levels = replace(levels, constant=real_part(samples.delta - levels.at(omega))[np.argmin(error)])
    misfit = magnitude(levels.at(omega) - samples.delta) / error
    real = DiscreteBath(levels.energies, hoppings.real, levels.constant.real)
    asymmetry = magnitude(samples.delta - samples.delta.swapaxes(1, 2)) / error
    is_real = (magnitude(real.at(omega) - samples.delta) / error).max() < 2 * misfit.max()
    is_real &= asymmetry.max() < _NOISE * misfit.min() + 1
    start, constants = (real, unpack(np.eye(size**2)).real) if is_real else (levels, unpack(np.eye(size**2)))
    units = np.eye(size) if is_real else np.vstack([np.eye(size), 1j * np.eye(size)])

    def moved(step: Array) -> DiscreteBath:
        by_energy, by_hopping, by_constant = np.split(step, [count, count * (1 + len(units))])
        hoppings = start.hoppings + units.T @ by_hopping.reshape(len(units), count)
        constant = start.constant + np.tensordot(by_constant, constants, 1)
        return DiscreteBath(start.energies + by_energy, hoppings, constant)

    def weighted(delta: Array) -> Array:
        return (delta / error[:, None, None]).reshape(*delta.shape[:-3], -1).view(float)

    def slopes(bath: DiscreteBath) -> Array:
        poles = (1 / (1j * omega - bath.energies[:, None]))[:, :, None, None]
        outer = 2 * real_part(np.einsum("ui,jk->ukij", units, bath.hoppings.conj()))
        by_hopping = (poles * outer[:, :, None]).reshape(-1, *samples.delta.shape)
        by_constant = np.repeat(constants[:, None], len(omega), axis=1)
        return weighted(np.concatenate([poles**2 * bath.weights[:, None], by_hopping, by_constant])).T

    step = np.zeros(count * (1 + len(units)) + size**2)
    best, least = start, np.inf
    for _ in range(10):  # Gauss–Newton, whose first steps may go uphill in so curved a valley
        trial = moved(step)
        residuals = weighted(samples.delta - trial.at(omega))
        cost = float(residuals @ residuals)
        if not np.isfinite(cost) or abs(cost - least) <= 0.01 * cost:
            break
        if cost < least:
            best, least = trial, cost
        jacobian = slopes(trial)
        norms = np.linalg.norm(jacobian, axis=0) + TINY
        step = step + np.linalg.lstsq(jacobian / norms, residuals, rcond=ROUND_OFF)[0] / norms
    order = np.argsort(best.energies)
    return DiscreteBath(best.energies[order], best.hoppings[:, order], best.constant)
