"""What can be said of a model before any impurity is solved: about where μ and the spectrum lie."""

from functools import cached_property

import numpy as np
import scipy

from ..exceptions import InputError
from ..numerics.arrays import Array
from ..numerics.matrices import dagger
from .model import Model

MAX_FREQUENCIES = 200_001
_EMPTY = 40  # temperatures beyond the band, where no electron or hole is left


class FirstGuess:
    def __init__(self, model: Model) -> None:
        self.model, self.lattice, self.full_shift = model, model.lattice, model.full_shift
        self.is_symmetric = model.particle_hole_symmetric
        self.is_mu_fixed = model.mu is not None or self.is_symmetric
        # A bound on how far the interaction spreads the spectrum.
        self.spread = sum(abs(value) for m, value in model.interaction if m) / self.lattice.n_orbitals

    @property
    def window(self) -> float:
        """How far both Hubbard bands reach from the Fermi level, with the tails of particle-hole pairs."""
        bottom, top = self.lattice.band_edges
        low, high = bottom + (self.full_shift - self.spread) / 2, top + (self.full_shift + self.spread) / 2
        if self.is_mu_fixed:
            reach = max(high - self.mu, self.mu - low)
        else:
            reach = high - low + max(0.0, abs(self._free_mu - self.lattice.centre) - (top - bottom) / 2)
        return reach + 3 * self.lattice.scale

    @cached_property
    def _free_mu(self) -> float:
        """μ of the lattice without interaction, at the target filling."""
        beta, (bottom, top) = self.model.beta, self.lattice.band_edges
        margin = _EMPTY / beta + self.lattice.scale
        count = int(min(beta * (top - bottom + margin), MAX_FREQUENCIES))
        iw = 1j * np.pi * (2 * np.arange(count) + 1) / beta

        def excess(mu: float) -> float:
            G = self.lattice.local((iw + mu)[:, None, None] * np.eye(self.lattice.n_orbitals))
            return 2 * np.trace(occupations(G, iw)).real - self.model.target_filling

        if excess(bottom - margin) * excess(top + margin) > 0:
            raise InputError("The filling is too close to an empty or a full band to fix μ; give mu instead.")
        return scipy.optimize.brentq(excess, bottom - margin, top + margin, xtol=np.spacing(margin))

    @cached_property
    def mu(self) -> float:
        model, lattice, filling = self.model, self.lattice, self.model.target_filling
        if filling is None:
            return float(model.mu or 0.0)
        if self.is_symmetric:
            return lattice.centre + self.full_shift / 2
        share, shift = filling / (2 * lattice.n_orbitals), self.full_shift
        if share == 0.5 or shift < 0 or (lattice.n_orbitals > 1 and not lattice.is_shell):
            return self._free_mu + shift * share
        if lattice.n_orbitals > 1:
            # From Hartree's shift towards that of an atom, (n − 1/2) times the mean repulsion of a pair.
            pair = shift / (2 * lattice.n_orbitals - 1)
            carriers = min(1, filling, 2 * lattice.n_orbitals - filling)
            return self._free_mu + shift * share - carriers * (0.5 - share) * pair**2 / (pair + lattice.scale)
        # Away from half filling the carriers avoid each other, and the shift saturates with U.
        screened = shift / (1 + shift / (3 * lattice.scale))
        return self._free_mu + (screened * share if share < 0.5 else shift - screened * (1 - share))

    @property
    def band_mu(self) -> float:
        """μ of the metal without interaction that has about the same filling."""
        if self.model.target_filling is not None:
            return self.lattice.centre if self.is_symmetric else self._free_mu
        # Undo roughly the Hartree shift, and beyond a full or an empty band exactly.
        offset = self.mu - self.lattice.centre - self.full_shift / 2
        share = np.clip(offset / (abs(self.full_shift) + 2 * self.lattice.scale), -0.5, 0.5)
        return float(self.lattice.centre + offset - self.full_shift * share)


def matsubara_sum(values: Array, iw: Array) -> Array:
    """T Σₙ over both signs of ωₙ, paired, for a function whose Hermitian part falls as 1/ω²."""
    temperature, even = iw[0].imag / np.pi, values + dagger(values)
    beyond = iw[-1].imag ** 2 * (0.5 / (2 * temperature) ** 2 - np.sum(1 / iw.imag**2))
    return np.asarray(temperature * (even.sum(axis=0) + beyond * even[-1]))


def occupations(G_iw: Array, iw: Array) -> Array:
    return np.eye(G_iw.shape[-1]) / 2 + matsubara_sum(G_iw, iw)
