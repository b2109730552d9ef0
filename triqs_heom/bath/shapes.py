"""Families of spectral shapes. Each maps z to the matrix of their transforms ∫ dω shape(ω) / (z − ω)."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array


@dataclass(frozen=True, eq=False)
class Levels:
    """Sharp levels of weight one."""

    energies: Array

    def __call__(self, z: Array) -> Array:
        return 1 / (z[:, None] - self.energies)


@dataclass(frozen=True, eq=False)
class LorentzianPeak:
    """One peak with −Im Δ = 1 at its centre."""

    centre: float
    width: float

    def __call__(self, z: Array) -> Array:
        return self.width / (z[:, None] - self.centre + 1j * self.width)


@dataclass(frozen=True, eq=False)
class Hats:
    """The functions that are one at one node and fall linearly to zero at its neighbours."""

    nodes: Array

    def __call__(self, z: Array) -> Array:
        steps = np.diff(self.nodes)
        u = steps / (z[:, None] - self.nodes[:-1])
        # Over one interval the rising flank gives −ln(1 − u)/u − 1, which cancels badly for small u.
        rising = u * (1 / 2 + u * (1 / 3 + u * (1 / 4 + u * (1 / 5 + u / 6))))
        point, interval = np.nonzero(np.abs(u) > 0.01)
        logarithm = np.log((z[point] - self.nodes[interval]) / (z[point] - self.nodes[interval + 1]))
        rising[point, interval] = logarithm / u[point, interval] - 1
        transforms = np.zeros((len(z), len(self.nodes)), dtype=complex)
        transforms[:, :-1] = u * (1 + rising) - rising
        transforms[:, 1:] += rising
        return transforms


Shapes = Levels | LorentzianPeak | Hats


def superpose(shapes: Shapes, z: Array, weights: Array) -> Array:
    """Σ_k shapes(z)[k] · weights[k], a few points at a time so that memory stays small."""
    result = np.zeros((len(z), *weights.shape[1:]), dtype=complex)
    if weights.any():
        weights = weights.astype(complex)
        chunk = max(1, 30_000 // len(weights))
        for first in range(0, len(z), chunk):
            result[first : first + chunk] = np.tensordot(shapes(z[first : first + chunk]), weights, 1)
    return result
