"""G and Σ as an engine gives them."""

from dataclasses import dataclass

import numpy as np

from ..bath.modes import BathModes, total_propagators
from ..engines import Propagator
from ..model import Scales
from ..numerics.arrays import Array
from ..numerics.matrices import inverse, quotient, real_part
from .self_energy import RESOLVED

_FAR = 1e4  # windows, for the tail of Σ


@dataclass(frozen=True, eq=False)
class Raw:
    """An engine's own functions of Im z ≥ 0, in the baths that it solved."""

    levels: Array
    baths: list[BathModes]
    propagator: Propagator
    is_restricted: bool

    def green(self, z: Array) -> Array:
        return self.propagator(z + 0j)[0]

    def hybridization(self, z: Array) -> Array:
        return np.asarray(total_propagators(self.baths, z + 0j, len(self.levels)).sum(0))

    def self_energy(self, z: Array) -> Array:
        """Σ = G⁻¹F, which is what the symmetric estimator comes to in this hierarchy."""
        green, f = self.propagator(z + 0j)
        if self.is_restricted:  # projected operators do not obey the equation of motion behind F
            free = z[:, None, None] * np.eye(len(self.levels)) - self.levels - self.hybridization(z)
            return free - inverse(green)
        return quotient(green, f)

    def tail(self, scales: Scales) -> tuple[Array, Array]:
        """Σ_H, and the diagonal of M in Σ → Σ_H + M/z, which is kept above zero."""
        far = _FAR * np.ptp(scales.window)
        (sigma,) = self.self_energy(np.array([1j * far]))
        return real_part(sigma), abs(far * sigma.diagonal().imag) + (RESOLVED * scales.width) ** 2
