"""Families of spectral shapes. Each maps z to the matrix of their transforms ∫ dω shape(ω) / (z − ω)."""

from dataclasses import dataclass

import numpy as np

from ..numerics.arrays import Array
from ..numerics.hilbert import PiecewiseLinear, hat_transforms
from ..numerics.matrices import local_maximum

_SPARSENESS = 1.25  # the ratio of two neighbours among sparse Matsubara frequencies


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
        return hat_transforms(self.nodes, z)

    def needed_for(self, weights: Array) -> Array:
        """The nodes that have weight, and their neighbours: the others can be left out."""
        return np.flatnonzero(local_maximum(np.asarray(weights.reshape(len(self.nodes), -1).any(axis=1))))


@dataclass(frozen=True, eq=False)
class Bands:
    """Semicircles times the first `terms` Chebyshev polynomials of the second kind; flat bands for none."""

    centres: Array
    half_widths: Array
    terms: int

    def __call__(self, z: Array) -> Array:
        x = (z[:, None] - self.centres) / self.half_widths
        if not self.terms:
            return np.asarray(np.arctanh(1 / x) / self.half_widths)
        u = 1 / (x + np.sqrt(x - 1) * np.sqrt(x + 1))
        return np.hstack([2 * u ** (k + 1) / self.half_widths for k in range(self.terms)])


Shapes = Levels | LorentzianPeak | Hats | Bands


def sinh_grid(core: float, reach: float, step: float) -> Array:
    """Points from −reach to reach, even within `core` of zero and logarithmic beyond."""
    count = int(np.arcsinh(reach / core) / step) + 1
    return core * np.sinh(step * np.arange(-count, count + 1))


def sparse_matsubara(beta: float, top: float) -> Array:
    """The first few Matsubara frequencies, and then ever fewer of them up to `top`."""
    last = max(top * beta / (2 * np.pi), 4) + 1
    numbers = np.unique(np.round(_SPARSENESS ** np.arange(np.emath.logn(_SPARSENESS, last))))
    return np.asarray((2 * numbers - 1) * np.pi / beta)


def superpose(shapes: Shapes, z: Array, weights: Array) -> Array:
    """Σ_k shapes(z)[k] · weights[k], a few points at a time so that memory stays small."""
    result = np.zeros((len(z), *weights.shape[1:]), dtype=complex)
    if not (len(z) and weights.any()):
        return result
    if isinstance(shapes, Hats):
        needed = shapes.needed_for(weights)
        shapes, weights = Hats(shapes.nodes[needed]), weights[needed]
        if weights.size == len(needed) and np.isrealobj(weights):
            return PiecewiseLinear(shapes.nodes, weights.ravel())(z).reshape(result.shape)
    columns, chunk = weights.reshape(len(weights), -1).astype(complex), max(1, 30_000 // len(weights))
    for first in range(0, len(z), chunk):
        result.reshape(len(z), -1)[first : first + chunk] = shapes(z[first : first + chunk]) @ columns
    return result
