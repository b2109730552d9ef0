"""Oscillators that couple to the impurity's densities."""

from dataclasses import dataclass, field

import numpy as np
import scipy

from ..numerics.arrays import Array
from .polynomial import Polynomial, add, normal_ordered, quadratic

_FAINT = 1e-6  # the weight of a side band that is left out of an estimate of the spectrum


@dataclass(frozen=True, eq=False)
class Phonons:
    """H = Σₖ (couplings[k] · n − offsets[k]) (bₖ + bₖ†) + frequencies[k] bₖ† bₖ.

    If they stand for a continuum, `missing` has frequencies and, for each of the impurity's modes, the
    weights g² that would turn these lines into it.
    """

    frequencies: Array  # (K,)
    couplings: Array  # (K, N)
    offsets: Array  # (K,)
    missing: tuple[tuple[Array, Array], ...] = field(default=())

    def __add__(self, other: "Phonons") -> "Phonons":
        names = "frequencies", "couplings", "offsets"
        frequencies, couplings, offsets = (
            np.concatenate([getattr(self, name), getattr(other, name)]) for name in names
        )
        return Phonons(frequencies, couplings, offsets, self.missing + other.missing)

    def forces(self, occupations: Array) -> Array:
        """The factor of b + b† for each oscillator, along the last axis."""
        return np.asarray(occupations @ self.couplings.T - self.offsets)

    def mean_field(self, fillings: Array) -> Array:
        """By how much the mean displacement shifts each level in a stationary state."""
        return np.asarray(-2 * self.forces(fillings) / self.frequencies @ self.couplings)

    @property
    def screening(self) -> Polynomial:
        """−Σₖ force²/Ω without its constant: what is left of oscillators that follow the charge at once."""
        scaled = self.couplings / self.frequencies[:, None]
        pairs: Polynomial = {
            ((True, a), (False, a), (True, b), (False, b)): -x
            for (a, b), x in np.ndenumerate(self.couplings.T @ scaled)
        }
        return normal_ordered(add(pairs, quadratic(np.diag(2 * self.offsets @ scaled))))

    def side_bands(self, energies: Array, weights: Array, beta: float) -> tuple[Array, Array]:
        """Roughly what becomes of lines at these distances from the Fermi level, and of their weights."""
        for frequency, couplings in zip(self.frequencies, self.couplings, strict=True):
            mean = (abs(couplings).max() / frequency) ** 2 / np.tanh(beta * frequency / 2)
            quanta = np.arange(np.ceil(mean + 6 * mean**0.5 + 5))
            shares = np.exp(scipy.special.xlogy(quanta, mean) - mean - scipy.special.gammaln(quanta + 1))
            energies = (energies[:, None] + np.copysign(frequency * quanta, energies[:, None])).ravel()
            weights = np.outer(weights, shares).ravel()
            energies, weights = (x[weights > _FAINT * weights.max()] for x in (energies, weights))
        return energies, weights
