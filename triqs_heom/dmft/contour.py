"""Where baths are compared: on a contour through iω₀ that lies below all other Matsubara frequencies.

There Δ is smooth, and yet shows all that the impurity can feel of it. Every difference is measured for each
orbital against that orbital's own size, so a wide band hides nothing of a narrow one.
"""

import numpy as np

from ..numerics.arrays import Array
from ..numerics.rescaling import Rescaling
from ..spectra.self_energy import RESOLVED
from .cell import Blocks

FINEST = 1e-2  # a misfit on the contour that is worth doubling a stretch of the spectrum


class Contour:
    def __init__(self, w: Array, omega_0: float) -> None:
        x = omega_0 * np.sinh(np.linspace(-1, 1, 41) * np.arcsinh(w[-1] / omega_0))
        self.z = x + 1j * np.hypot(omega_0, 0.7 * x)
        self._rescaling = Rescaling(w, self.z, omega_0)

    def transform(self, bath: Blocks) -> Blocks:
        return [*map(self._rescaling.transform, bath)]

    def rescaled(self, bath: Blocks, delta: Blocks, resolution: float = FINEST) -> Blocks:
        """The bath times the smooth factor that gives it about this Δ on the contour."""
        weights = [np.eye(unit.shape[-1]) / (resolution * unit) for unit in units(delta)]
        return [*map(self._rescaling, bath, delta, weights)]


def units(function: Blocks) -> Blocks:
    """For each element, the geometric mean of the largest values in its two orbitals, if these have any."""
    sizes = [abs(block.diagonal(0, 1, 2)).max(axis=0) for block in function]
    largest = max(size.max() for size in sizes)
    roots = [np.sqrt(np.where(size > RESOLVED * largest, size, largest)) for size in sizes]
    return [np.broadcast_to(np.outer(root, root), x.shape) for root, x in zip(roots, function, strict=True)]


def relative_distance(function: Blocks, reference: Blocks) -> float:
    """That of the worst orbital."""
    triples = zip(function, reference, units(reference), strict=True)
    return max(float(abs((x - y) / unit).max()) for x, y, unit in triples)
