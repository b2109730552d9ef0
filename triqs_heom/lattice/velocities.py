"""The transport functions of a single band, per site and spin.

    Φ(ε) = Σₖ vₓ² δ(ε − εₖ),    Φ_H(ε) = Σₖ (vₓ² ε_yy − vₓ v_y ε_xy) δ(ε − εₖ).

By parts they are the sums of ε_xx and of ε_xx ε_yy − ε_xy² over all states below ε, which need no δ function.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from ..numerics.arrays import Array

Bonds = tuple[tuple[float, tuple[int, ...], tuple[float, float]], ...]  # hopping, lattice vector, its x and y

_NODES = 501  # which are dense at the band edges
_POINTS = 1_000_003  # of a lattice rule over the zone, whose steps are the powers of the next number
_STEP = 292_962


class TransportFunctions(NamedTuple):
    energies: Array
    longitudinal: Array
    hall: Array | None = None


def _nodes(bottom: float, top: float) -> Array:
    return (bottom + top - (top - bottom) * np.cos(np.linspace(0, np.pi, _NODES))) / 2


def of_bethe_lattice() -> TransportFunctions:
    """It has no lengths. The usual choice keeps the sum rule of a hypercubic lattice, and has Φ(0) = 1."""
    energies = _nodes(-1, 1)
    return TransportFunctions(energies, (1 - energies**2) ** 1.5)


@cache
def of_bonds(bonds: Bonds, edges: tuple[float, float]) -> TransportFunctions:
    """For εₖ = −Σ 2t cos(k·R), with one of each pair of opposite bonds."""
    turns, band, curvatures = np.arange(_POINTS), np.zeros(_POINTS), np.zeros((3, _POINTS))
    for hopping, steps, (x, y) in bonds:
        stride = sum(step * _STEP**axis for axis, step in enumerate(steps)) % _POINTS
        wave = 2 * hopping * np.cos(2 * np.pi / _POINTS * (turns * stride % _POINTS))
        band -= wave
        curvatures += np.outer([x * x, y * y, x * y], wave)
    (xx, yy, xy), energies = curvatures, _nodes(*edges)
    above = np.searchsorted(energies, band).clip(1, _NODES - 1)
    sums = [np.cumsum(np.bincount(above, x, _NODES)) / _POINTS for x in ((xx + yy) / 2, xx * yy - xy**2)]
    return TransportFunctions(energies, sums[0].clip(0), sums[1])
