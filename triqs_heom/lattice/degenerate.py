"""Several equal orbitals with one band each, which only the interaction couples."""

from numbers import Integral
from typing import Any

import numpy as np

from ..exceptions import InputError
from ..numerics.arrays import Array
from .lattices import Lattice, SingleBand, lattice_from

MAX_ORBITALS = 5


class Degenerate(Lattice):
    """`n_orbitals` copies of `band`, as in `Degenerate(Bethe(), 3)`."""

    name, is_smooth, is_shell = "degenerate", True, True

    def __init__(self, band: SingleBand | dict[str, Any], n_orbitals: int) -> None:
        single = lattice_from(band) if isinstance(band, dict) else band
        if not isinstance(single, SingleBand):
            raise InputError(
                "Only a single band, such as Bethe() or a density of states, can be given orbitals."
            )
        if not isinstance(n_orbitals, Integral) or not 1 <= n_orbitals <= MAX_ORBITALS:
            raise InputError(f"The number of orbitals must be from 1 to {MAX_ORBITALS}, not {n_orbitals}.")
        self.band: SingleBand = single
        self.title = f"{single.title}, {n_orbitals} orbitals"
        self.levels = single.centre * np.eye(n_orbitals)
        self.variance, self.band_edges = single.variance, single.band_edges

    def description(self) -> dict[str, Any]:
        return {"name": self.name, "band": self.band.description(), "n_orbitals": self.n_orbitals}

    def symmetrized(self, matrices: Array) -> Array:
        return matrices.diagonal(0, -2, -1).mean(axis=-1)[..., None, None] * np.eye(self.n_orbitals)

    def local(self, zeta: Array) -> Array:
        if self._is_scalar(zeta):
            return self.band.local(zeta[:, :1, :1]) * np.eye(self.n_orbitals)
        values, vectors = np.linalg.eig(zeta)
        G = self.band.hilbert(values.ravel()).reshape(values.shape)
        return (vectors * G[:, None, :]) @ np.linalg.inv(vectors)

    def local_staggered(self, zeta: Array, zeta_other: Array) -> Array:
        if not (self._is_scalar(zeta) and self._is_scalar(zeta_other)):
            raise InputError("Néel order of equal orbitals needs an h_int that treats them alike.")
        return self.band.local_staggered(zeta[:, :1, :1], zeta_other[:, :1, :1]) * np.eye(self.n_orbitals)
